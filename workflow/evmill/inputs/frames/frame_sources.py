"""Lists and reads the frames inside a container: a video, a ROS bag, or an AEDAT 4 or HDF5 file.

Each format's library is imported only when a file needs it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.inputs.containers.streams import CutFileError
from evmill.inputs.frames.video_length import missing_bytes
from evmill.inputs.sniff import IMAGE_SUFFIXES, VIDEO_SUFFIXES, is_bag, sniff
from evmill.parts import Located, Parts, files_of, paths_of

_OTHER_CLOCK_US = 10 * 10**6
"""A message's stamp this far from its time of recording is on another clock. No driver's delay is so long."""

LazyFrames = Iterator[Callable[[], Array | None]]
"""A call for each frame that gives its pixels, so that the frames that nobody wants are not converted."""


@dataclass
class ContainerFrames:
    """The facts that a container records about its frames. A list that the format does not have stays empty."""

    t_us: list[int] = field(default_factory=list)
    exposure_us: list[int] = field(default_factory=list)
    sizes: list[Size | None] = field(default_factory=list)
    """None marks a damaged frame. They are all (0, 0) in HDF5, whose frames can only have one size."""
    recorded_us: list[int] = field(default_factory=list)
    """The time at which a bag's recorder received each frame."""
    cut: str = ""
    """The fault that ended the list early, if there was one."""


def frame_kind(path: Located) -> str:
    """Gives `images` for a series of image files, and otherwise the format as `sniff` names it."""
    if is_bag(path):
        return "ros"

    first = paths_of(path)[0]
    if first.is_dir():
        has_only_videos = not files_of(first, IMAGE_SUFFIXES) and files_of(first, VIDEO_SUFFIXES)
        return "video" if has_only_videos else "images"
    if isinstance(path, Parts) and first.suffix.lower() in IMAGE_SUFFIXES:
        return "images"
    return sniff(path)


def container_frames(path: Located, kind: str, stream: str | None, notes: Notes) -> ContainerFrames:
    """Lists the frames of a container's parts, up to the place where a file is cut."""
    frames = ContainerFrames()
    try:
        if kind == "ros":
            _add_bag(path, stream, frames)
        else:
            for part in files_of(path, VIDEO_SUFFIXES):
                _add_part(part, kind, stream, frames, notes)
    except CutFileError as error:
        frames.cut = str(error)
    return frames


def check_bag_clock(path: Located, t_us: Array, recorded_us: Array, notes: Notes) -> None:
    """Warns if a bag's events are on its clock and its images are not. Some drivers stamp with the camera's uptime."""
    from evmill.inputs.frames import bag_frames

    delay_us = int(np.median(recorded_us - t_us))
    if abs(delay_us) < _OTHER_CLOCK_US:
        return

    event_delay_us = bag_frames.event_delay_us(path)
    if event_delay_us is not None and abs(event_delay_us) < _OTHER_CLOCK_US:
        notes.unchecked(
            f"{path}: its images' stamps lie {abs(delay_us) / 1e6:,.0f} s from the clock of the bag and its events. "
            "Unless `sync` ties them, set `frames: {times: recorded}` to use the time of recording."
        )


def stored_frames(
    path: Located, stream: str | None, wanted: list[int], is_upright: bool, may_seek: bool = False
) -> Iterator[Array | bytes | None]:
    """Gives each wanted frame of a container as pixels or as an encoded image, or None if it is damaged."""
    kind = frame_kind(path)
    if kind == "ros":
        from evmill.inputs.frames import bag_frames

        return bag_frames.read_frames(path, stream, wanted)

    parts = files_of(path, VIDEO_SUFFIXES)
    frames: LazyFrames
    if may_seek and wanted and kind == "video" and len(parts) == 1:
        from evmill.inputs.frames import video

        first_index = wanted[0]
        frames = video.lazy_frames(parts[0], stream, is_upright, first_index)
    else:
        first_index = 0
        frames = chain.from_iterable(_lazy_frames(part, kind, stream, is_upright) for part in parts)

    indices = set(wanted)
    return (pixels() for index, pixels in enumerate(frames, first_index) if index in indices)


def _add_part(path: Path, kind: str, stream: str | None, frames: ContainerFrames, notes: Notes) -> None:
    """Adds one file's frames to the list, and refuses a format that holds none."""
    match kind:
        case "video":
            _add_video(path, stream, frames, notes)
        case "aedat4":
            _add_aedat4(path, stream, frames)
        case "hdf5":
            _add_hdf5(path, stream, frames)
        case _:
            fault = "is a single image" if kind == "image" else f"holds {kind} data, not frames"
            raise EvmillError(f"{path} {fault}. Point `frames: {{path: ...}}` at a folder of images, or a video.")


def _add_bag(path: Located, stream: str | None, frames: ContainerFrames) -> None:
    from evmill.inputs.frames import bag_frames

    for image in bag_frames.list_images(path, stream):
        frames.t_us.append(image.stamp_us)
        frames.recorded_us.append(image.recorded_us)
        frames.sizes.append(image.size)


def _add_aedat4(path: Path, stream: str | None, frames: ContainerFrames) -> None:
    from evmill.inputs.events import aedat4

    for t_us, exposure_us, pixels in aedat4.read_frames(path, stream):
        frames.t_us.append(t_us)
        frames.exposure_us.append(exposure_us)
        frames.sizes.append(None if pixels is None else (pixels.shape[1], pixels.shape[0]))


def _add_hdf5(path: Path, stream: str | None, frames: ContainerFrames) -> None:
    from evmill.inputs.events import hdf5

    frames.t_us += hdf5.frame_times(path, stream).tolist()
    frames.sizes = [(0, 0)] * len(frames.t_us)


def _add_video(path: Path, stream: str | None, frames: ContainerFrames, notes: Notes) -> None:
    """Adds a video's frames. The first part starts at 0, and a further one a period after the last frame so far."""
    from evmill.inputs.frames import video

    part = video.list_frames(path, stream)
    own_start_us = int(part.t_us[0]) if len(part.t_us) else 0
    start_us = frames.t_us[-1] + part.period_us if frames.t_us else 0
    frames.t_us += (part.t_us - own_start_us + start_us).tolist()
    frames.sizes += part.sizes

    if own_start_us:
        notes.remark(f"{path}: its first frame lies at {own_start_us / 1e6:.3f} s on the container's clock.")
    notes.drop(path, part.lost, "frames", "the packet does not decode")
    if missing := missing_bytes(path):
        raise CutFileError(f"it lacks its last {missing:,} bytes")


def _lazy_frames(path: Path, kind: str, stream: str | None, is_upright: bool) -> LazyFrames:
    """Gives a call for the pixels of each frame of one video, HDF5 or AEDAT 4 file."""
    if kind == "video":
        from evmill.inputs.frames import video

        return video.lazy_frames(path, stream, is_upright)
    if kind == "hdf5":
        from evmill.inputs.events import hdf5

        return hdf5.lazy_frames(path, stream)
    from evmill.inputs.events import aedat4

    pixels_of = itemgetter(2)  # after the time and the exposure
    return (partial(pixels_of, frame) for frame in aedat4.read_frames(path, stream))
