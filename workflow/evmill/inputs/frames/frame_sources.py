"""What each kind of source says of its own frames, and their stored pixels. Libraries are imported as needed."""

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
from evmill.inputs.sniff import IMAGE_SUFFIXES, VIDEO_SUFFIXES, is_bag, sniff
from evmill.parts import Located, Parts, files_of, paths_of

_OTHER_CLOCK_US = 10 * 10**6


@dataclass
class OwnFrames:
    t_us: list[int] = field(default_factory=list)
    exposure_us: list[int] = field(default_factory=list)
    sizes: list[Size | None] = field(default_factory=list)
    """None for a damaged frame, and (0, 0) where all have one size."""
    recorded_us: list[int] = field(default_factory=list)
    """When a bag's recorder got each."""
    cut: str = ""
    """What ended the list early."""


def frame_kind(path: Located) -> str:
    """Gives `images` for a series of image files, and else what `sniff` gives."""
    if is_bag(path):
        return "ros"
    first = paths_of(path)[0]
    if first.is_dir():
        return "video" if not files_of(first, IMAGE_SUFFIXES) and files_of(first, VIDEO_SUFFIXES) else "images"
    return "images" if isinstance(path, Parts) and first.suffix.lower() in IMAGE_SUFFIXES else sniff(path)


def own_frames(path: Located, kind: str, stream: str | None, notes: Notes) -> OwnFrames:
    own = OwnFrames()
    try:
        if kind == "ros":
            _list_bag(path, stream, own)
            return own
        for part in files_of(path, VIDEO_SUFFIXES):
            _list_part(part, kind, stream, own, notes)
    except CutFileError as error:
        own.cut = str(error)
    return own


def _list_part(path: Path, kind: str, stream: str | None, own: OwnFrames, notes: Notes) -> None:
    match kind:
        case "video":
            _list_video(path, stream, own, notes)
        case "aedat4":
            from evmill.inputs.events import aedat4

            for t_us, exposure_us, pixels in aedat4.read_frames(path, stream):
                own.t_us.append(t_us)
                own.exposure_us.append(exposure_us)
                own.sizes.append(None if pixels is None else (pixels.shape[1], pixels.shape[0]))
        case "hdf5":
            from evmill.inputs.events import hdf5

            own.t_us += hdf5.frame_times(path, stream).tolist()
            own.sizes = [(0, 0)] * len(own.t_us)
        case _:
            held = "is a single image" if kind == "image" else f"holds {kind} data, not frames"
            raise EvmillError(f"{path} {held}. Point `frames: {{path: ...}}` at a folder of images, or a video.")


def _list_bag(path: Located, stream: str | None, own: OwnFrames) -> None:
    from evmill.inputs.frames import bag_frames

    for t_us, recorded_us, size in bag_frames.list_images(path, stream):
        own.t_us.append(t_us)
        own.recorded_us.append(recorded_us)
        own.sizes.append(size)


def check_bag_clock(path: Located, t_us: Array, recorded_us: Array, notes: Notes) -> None:
    """Some drivers stamp with the camera's uptime."""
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
    """Gives pixels, or the bytes of an encoded image; None for a damaged frame."""
    kind = frame_kind(path)
    if kind == "ros":
        from evmill.inputs.frames import bag_frames

        return bag_frames.read_frames(path, stream, wanted)
    chosen, parts = set(wanted), files_of(path, VIDEO_SUFFIXES)
    first = 0
    frames: Iterator[Callable[[], Array | None]]
    if may_seek and wanted and kind == "video" and len(parts) == 1:
        from evmill.inputs.frames import video

        first = wanted[0]
        frames = video.lazy_frames(parts[0], stream, is_upright, first)
    else:
        frames = chain.from_iterable(_lazy_frames(part, kind, stream, is_upright) for part in parts)
    return (pixels() for index, pixels in enumerate(frames, first) if index in chosen)


def _lazy_frames(path: Path, kind: str, stream: str | None, is_upright: bool) -> Iterator[Callable[[], Array | None]]:
    if kind == "video":
        from evmill.inputs.frames import video

        return video.lazy_frames(path, stream, is_upright)
    if kind == "hdf5":
        from evmill.inputs.events import hdf5

        return hdf5.lazy_frames(path, stream)
    from evmill.inputs.events import aedat4

    return (partial(itemgetter(2), frame) for frame in aedat4.read_frames(path, stream))


def _list_video(path: Path, stream: str | None, own: OwnFrames, notes: Notes) -> None:
    """A further part follows one period after the last frame so far."""
    from evmill.inputs.frames import video

    frames = video.list_frames(path, stream)
    start_us = int(frames.t_us[0]) if len(frames.t_us) else 0
    next_us = own.t_us[-1] + frames.period_us if own.t_us else 0
    own.t_us += (frames.t_us - start_us + next_us).tolist()
    own.sizes += frames.sizes
    if start_us:
        notes.remark(f"{path}: its first frame lies at {start_us / 1e6:.3f} s on the container's clock.")
    notes.drop(path, frames.lost, "frames", "the packet does not decode")
    if missing := video.missing_bytes(path):
        raise CutFileError(f"it lacks its last {missing:,} bytes")
