"""Lists the frames of a series of images, a video, or the recording that also holds the events."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from evmill.arrays import MAX_FRAME_PIXELS, Array, Size
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.stamps import rising_rows, usable_times
from evmill.inputs.events.source import EventOptions
from evmill.inputs.frames import images
from evmill.inputs.frames.event_times import timed_by_event_files
from evmill.inputs.frames.frame_sources import ContainerFrames, check_bag_clock, container_frames, frame_kind
from evmill.inputs.frames.pixel_values import Levels
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.inputs.text.file_times import TimedFiles, TimeSource, timed_files
from evmill.inputs.text.timestamps import TimeList, check_rising, read_times
from evmill.parts import Located, folder_of, names_of
from evmill.threads import in_threads

_MOST_DROPPED_SHARE = 0.1
"""The share of the frames that may be dropped as glitches. More points to a bad copy or a wrong list of times."""
_TOWARDS_MID_EXPOSURE = {"start": 1, "middle": 0, "end": -1}
"""The direction in time from a frame's stamp to the middle of its exposure, by the `stamp` setting."""
_KEEP_HINT = "set `frames: {keep_good_part: true}` in sequence.yaml"


class NoTimesError(EvmillError):
    """Nothing says when the frames were taken."""


@dataclass(frozen=True, kw_only=True)
class FrameOptions(TimeSource):
    """The `frames` keys of sequence.yaml, which docs/recordings.md explains."""

    exposures: Located | None = None
    exposure_us: int | None = None
    readout_us: int | None = None
    stamp: str = "middle"
    stream: str | None = None
    bit_depth: int | None = None
    levels: Levels | None = None
    bayer: str | None = None
    orientation: str | None = None
    times: str = "stamped"
    event_files: tuple[Located, EventOptions] | None = None
    """With `times: event_files`, the events and how to read them."""


@dataclass(frozen=True)
class FrameList:
    """A table of a camera's usable frames, with one row for each."""

    frame: Array
    """Each frame's index in the raw recording."""
    t_us: Array
    """The middle of each exposure, on the frame camera's clock."""
    exposure_us: Array
    """The length of each exposure, or 0 where it was not recorded."""
    files: list[str]
    """The names of the image files. They are empty for the frames of a video or another container."""

    def __getitem__(self, rows: Array) -> "FrameList":
        files = [self.files[row] for row in rows]
        return FrameList(self.frame[rows], self.t_us[rows], self.exposure_us[rows], files)


def list_frames(path: Located, options: FrameOptions, notes: Notes, threads: int = 1) -> FrameList:
    """Lists the usable frames. One that is dropped keeps its number, so the others keep theirs."""
    kind = frame_kind(path)
    if kind != "images":
        return _list_container(path, kind, options, notes)

    frames = list_images(path, options, notes)
    folder = folder_of(path)

    def examine(name: str) -> images.Picture | None:
        return images.examine((folder / name).read_bytes())

    pictures = list(in_threads(examine, frames.files, threads))
    sizes = _sizes_as_read(path, pictures, options, notes)
    return _usable_frames(path, frames, sizes, options, notes)


def list_images(path: Located, options: FrameOptions, notes: Notes) -> FrameList:
    """Lists a series of image files with their times, without opening them."""
    names = names_of(path, IMAGE_SUFFIXES)
    _require_frames(path, names)

    timed: TimedFiles | None
    if options.event_files:
        events, event_options = options.event_files
        timed = timed_by_event_files(path, names, events, event_options, notes)
    else:
        listed = _listed_times(options, notes)
        timed = timed_files(path, names, listed, options, "frames", notes)
    if timed is None:
        raise NoTimesError(
            f"{path}: its {len(names):,} frames have no times. In sequence.yaml, name a file with one time a line, "
            "`frames: {timestamps: frames.txt}`, or give a steady rate, `frames: {rate_hz: 25}`."
        )

    if not options.timestamps:
        check_rising(path, timed.times.t_us[timed.rows])
    return _at_mid_exposure(path, timed, options, notes)


def check_frame_size(path: Located, size: Size) -> None:
    """Refuses frames with more pixels than evmill will hold in memory."""
    width, height = size
    if width * height > MAX_FRAME_PIXELS:
        raise EvmillError(f"{path}: frames of {width}x{height} are past the limit of {MAX_FRAME_PIXELS:,} pixels.")


def _list_container(path: Located, kind: str, options: FrameOptions, notes: Notes) -> FrameList:
    """Lists the usable frames of a video, a bag, or an AEDAT 4 or HDF5 file. Stated times win over the file's."""
    stored = container_frames(path, kind, options.stream, notes)
    listed = _listed_times(options, notes)

    has_all_listed_frames = listed is not None and len(listed.t_us) == len(stored.t_us)
    if stored.cut and not has_all_listed_frames:
        fault = f"{path} is cut or damaged after {len(stored.t_us):,} good frames: {stored.cut}."
        if not options.keep_good_part:
            raise EvmillError(f"{fault} Copy it again, or {_KEEP_HINT}.")
        notes.omitted(f"{fault} The good part is kept.")

    names = [""] * len(stored.t_us)
    _require_frames(path, names)
    timed = timed_files(path, names, listed, options, "frames", notes)
    if timed:
        frames = _at_mid_exposure(path, timed, options, notes)
        sizes = [stored.sizes[index] for index in frames.frame]
        return _usable_frames(path, frames, sizes, options, notes)

    if kind == "video":
        notes.holds(f"{path} has no timestamp file, so its frame times are the video's own, from 0.")
    timed = _timed_by_container(path, stored, options, notes)
    return _at_mid_exposure(path, timed, options, notes)


def _listed_times(options: FrameOptions, notes: Notes) -> TimeList | None:
    """Reads the file of timestamps, if one is named.

    A few times may repeat or stray. They cost their frames once the list is paired with them.
    """
    times = options.listed("frames", notes)
    if times is None:
        return None
    strays = len(times.t_us) - len(rising_rows(times.t_us))
    if _are_too_many(strays, len(times.t_us)):
        return options.listed("frames", notes, must_rise=True)  # refuses, and names the line
    return times


def _require_frames(path: Located, names: list[str]) -> None:
    if not names:
        raise EvmillError(f"{path} holds no frames. Point `frames: {{path: ...}}` at the images or the video.")


def _timed_by_container(path: Located, stored: ContainerFrames, options: FrameOptions, notes: Notes) -> TimedFiles:
    """Gives a container's usable frames with the times that it records for them."""
    names = [f"frame {index}" for index in range(len(stored.sizes))]
    rows = _usable_rows(path, stored.sizes, names, options, notes)
    t_us = np.array(stored.t_us, np.int64)

    is_bag = bool(stored.recorded_us)
    if is_bag:
        recorded_us = np.array(stored.recorded_us, np.int64)[rows]
        stamps_us = recorded_us if options.times == "recorded" else t_us[rows]
        kept, kept_us = usable_times(path, stamps_us, recorded_us, "frames", notes)
        t_us[rows[kept]] = kept_us
        check_bag_clock(path, kept_us, recorded_us[kept], notes)
    else:
        kept = _checked_rising_rows(path, t_us[rows], options, notes)

    exposure_us = np.array(stored.exposure_us, np.int64) if any(stored.exposure_us) else None
    return TimedFiles([""] * len(kept), rows[kept], TimeList(t_us, exposure_us))


def _checked_rising_rows(path: Located, t_us: Array, options: FrameOptions, notes: Notes) -> Array:
    """Gives the rows whose times rise, and refuses if that leaves too many out."""
    kept = rising_rows(t_us)
    dropped = len(t_us) - len(kept)
    if _are_too_many(dropped, len(t_us)) and not options.keep_good_part:
        raise EvmillError(
            f"{path}: the times of {dropped:,} of its {len(t_us):,} frames repeat or fall. Give "
            f"`frames: {{timestamps: ...}}` or `frames: {{rate_hz: ...}}`, or {_KEEP_HINT} to drop those."
        )
    notes.drop(path, dropped, "frames", "the time repeats or lies out of order")
    return kept


def _sizes_as_read(
    path: Located, pictures: list[images.Picture | None], options: FrameOptions, notes: Notes
) -> list[Size | None]:
    """Gives each image's size after any turn by its EXIF orientation, or None for a damaged image."""
    if options.orientation == "stored":
        return [picture.size if picture else None for picture in pictures]

    orientations = Counter(picture.orientation for picture in pictures if picture)
    if options.orientation is None and len(orientations) > 1:
        numbers = ", ".join(map(str, sorted(orientations)))
        raise EvmillError(
            f"{path}: its frames' EXIF orientation differs ({numbers}). Set "
            "`frames: {orientation: stored}` for the sensor's own pixels, or `upright` for what viewers show."
        )

    turned = orientations.total() - orientations[images.NO_TURN]
    why = "turned upright by the EXIF orientation, as viewers do; `frames: {orientation: stored}` keeps the sensor's"
    notes.repair(path, turned, "frames", why, quiet=options.orientation == "upright")
    return [picture.shown_size if picture else None for picture in pictures]


def _usable_frames(
    path: Located, frames: FrameList, sizes: list[Size | None], options: FrameOptions, notes: Notes
) -> FrameList:
    """Drops the frames that are damaged or of an odd size."""
    names = [name or f"frame {index}" for index, name in zip(frames.frame, frames.files, strict=True)]
    return frames[_usable_rows(path, sizes, names, options, notes)]


def _usable_rows(
    path: Located, sizes: list[Size | None], names: list[str], options: FrameOptions, notes: Notes
) -> Array:
    """Gives the rows of the frames that are whole and have the commonest size, and refuses if too many are not."""
    size_counts = Counter(size for size in sizes if size is not None)
    usual_size = max(size_counts, key=size_counts.__getitem__, default=(0, 0))

    usable_rows = []
    damaged = []
    odd_sized = []
    for row, (name, size) in enumerate(zip(names, sizes, strict=True)):
        if size is None:
            damaged.append(name)
        elif size != usual_size:
            odd_sized.append(name)
        else:
            usable_rows.append(row)

    unusable = len(damaged) + len(odd_sized)
    is_refused = not usable_rows or (_are_too_many(unusable, len(sizes)) and not options.keep_good_part)
    names_by_fault = {
        "is cut, damaged or no image": damaged,
        f"is not {usual_size[0]}x{usual_size[1]} like the others": odd_sized,
    }
    for fault, faulty in names_by_fault.items():
        if not faulty:
            continue
        if is_refused:
            raise EvmillError(
                f"{path}: {faulty[0]} {fault}; in all, {unusable:,} of its {len(sizes):,} frames are "
                f"unusable. Copy them again, or {_KEEP_HINT} to drop them."
            )
        example = f"{faulty[0]}, for one," if len(faulty) > 1 else faulty[0]
        notes.drop(path, len(faulty), "frames", f"{example} {fault}")

    check_frame_size(path, usual_size)
    return np.array(usable_rows, np.int64)


def _are_too_many(dropped: int, total: int) -> bool:
    """Tells whether dropped frames are more than glitches. A single one is allowed, unless it is half of all."""
    allowed = max(_MOST_DROPPED_SHARE * total, 1)
    return dropped > allowed or 2 * dropped >= total


def _at_mid_exposure(path: Located, timed: TimedFiles, options: FrameOptions, notes: Notes) -> FrameList:
    """Moves each frame's time to the middle of its exposure, and drops the frames whose times then do not rise."""
    rows = timed.rows
    exposure_us = _exposures_us(timed.times, options, notes)
    if options.stamp != "middle" and not exposure_us[rows].all():
        raise EvmillError(f"{path}: times mark the exposure's {options.stamp}, so set `frames: {{exposure_us: ...}}`.")

    # With a rolling shutter, the last row ends its exposure one readout after the first.
    capture_us = exposure_us + abs(options.readout_us or 0)
    t_us = timed.times.t_us + _TOWARDS_MID_EXPOSURE[options.stamp] * (capture_us // 2)
    frames = FrameList(rows, t_us[rows], exposure_us[rows], timed.names)

    kept = rising_rows(frames.t_us)
    if len(kept) < len(rows):
        first_dropped = int(np.setdiff1d(rows, rows[kept])[0])
        why = f"the time repeats or lies out of order, first at frame {first_dropped}"
        notes.drop(options.timestamps or path, len(rows) - len(kept), "frames", why)
    return frames[kept]


def _exposures_us(times: TimeList, options: FrameOptions, notes: Notes) -> Array:
    """Gives an exposure for each time: the stated one, or else that of the `exposures` file, of the times, or 0."""
    count = len(times.t_us)
    exposure_us = times.exposure_us
    if options.exposures:
        exposure_us = read_times(options.exposures, "frames", options.time_unit, notes).exposure_us
        if exposure_us is None or len(exposure_us) != count:
            raise EvmillError(f"{options.exposures}: expected {count:,} rows of exposure start and end.")

    if options.exposure_us is not None or exposure_us is None:
        return np.full(count, options.exposure_us or 0, np.int64)
    return exposure_us
