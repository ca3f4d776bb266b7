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
from evmill.inputs.frames.frame_sources import OwnFrames, check_bag_clock, frame_kind, own_frames
from evmill.inputs.frames.pixel_values import Levels
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.inputs.text.file_times import TimedFiles, TimeSource, timed_files
from evmill.inputs.text.timestamps import TimeList, check_rising, read_times
from evmill.parts import Located, folder_of, names_of
from evmill.threads import in_threads

_MOST_DROPPED_SHARE = 0.1
_KEEP = "set `frames: {keep_good_part: true}` in sequence.yaml"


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
    frame: Array
    """Index in the raw recording."""
    t_us: Array
    """Mid-exposure, on the frame camera's clock."""
    exposure_us: Array
    """0 where it was not recorded."""
    files: list[str]
    """Empty strings unless the frames are a folder."""

    def __getitem__(self, rows: Array) -> "FrameList":
        return FrameList(self.frame[rows], self.t_us[rows], self.exposure_us[rows], [self.files[row] for row in rows])


def list_frames(path: Located, options: FrameOptions, notes: Notes, threads: int = 1) -> FrameList:
    """Lists the usable frames. One that is dropped keeps its number, so the others keep theirs."""
    kind = frame_kind(path)
    if kind == "images":
        frames, folder = list_images(path, options, notes), folder_of(path)
        pictures = list(in_threads(lambda name: images.examine((folder / name).read_bytes()), frames.files, threads))
        return _sound(path, frames, _shown_sizes(path, pictures, options, notes), options, notes)
    own = own_frames(path, kind, options.stream, notes)
    listed = _listed_times(options, notes)
    if own.cut and not (listed and len(listed.t_us) == len(own.t_us)):
        fault = f"{path} is cut or damaged after {len(own.t_us):,} good frames: {own.cut}."
        if not options.keep_good_part:
            raise EvmillError(f"{fault} Copy it again, or {_KEEP}.")
        notes.omitted(f"{fault} The good part is kept.")
    files = [""] * len(own.t_us)
    _need_frames(path, files)
    if timed := timed_files(path, files, listed, options, "frames", notes):
        frames = _at_mid_exposure(path, timed.rows, timed.times, timed.names, options, notes)
        return _sound(path, frames, [own.sizes[index] for index in frames.frame], options, notes)
    if kind == "video":
        notes.holds(f"{path} has no timestamp file, so its frame times are the video's own, from 0.")
    return _by_own_times(path, own, options, notes)


def list_images(path: Located, options: FrameOptions, notes: Notes) -> FrameList:
    """Lists a series of image files with their times, without opening them."""
    names = names_of(path, IMAGE_SUFFIXES)
    _need_frames(path, names)
    timed: TimedFiles | None
    if options.event_files:
        timed = timed_by_event_files(path, names, *options.event_files, notes)
    else:
        timed = timed_files(path, names, _listed_times(options, notes), options, "frames", notes)
    if timed is None:
        raise NoTimesError(
            f"{path}: its {len(names):,} frames have no times. In sequence.yaml, name a file with one time a line, "
            "`frames: {timestamps: frames.txt}`, or give a steady rate, `frames: {rate_hz: 25}`."
        )
    if not options.timestamps:
        check_rising(path, timed.times.t_us[timed.rows])
    return _at_mid_exposure(path, timed.rows, timed.times, timed.names, options, notes)


def _listed_times(options: FrameOptions, notes: Notes) -> TimeList | None:
    """A few times may repeat or stray. They cost their frames once the list is paired with them."""
    times = options.listed("frames", notes)
    if times and _are_many(len(times.t_us) - len(rising_rows(times.t_us)), len(times.t_us)):
        return options.listed("frames", notes, must_rise=True)  # refuses, and names the line
    return times


def _need_frames(path: Located, files: list[str]) -> None:
    if not files:
        raise EvmillError(f"{path} holds no frames. Point `frames: {{path: ...}}` at the images or the video.")


def _by_own_times(path: Located, own: OwnFrames, options: FrameOptions, notes: Notes) -> FrameList:
    rows = _sound_rows(path, own.sizes, [f"frame {index}" for index in range(len(own.sizes))], options, notes)
    t_us = np.array(own.t_us, np.int64)
    if own.recorded_us:
        recorded_us = np.array(own.recorded_us, np.int64)[rows]
        stamps_us = recorded_us if options.times == "recorded" else t_us[rows]
        kept, kept_us = usable_times(path, stamps_us, recorded_us, "frames", notes)
        t_us[rows[kept]] = kept_us
        check_bag_clock(path, kept_us, recorded_us[kept], notes)
    else:
        kept = rising_rows(t_us[rows])
        if _are_many(len(rows) - len(kept), len(rows)) and not options.keep_good_part:
            raise EvmillError(
                f"{path}: the times of {len(rows) - len(kept):,} of its {len(rows):,} frames repeat or fall. Give "
                f"`frames: {{timestamps: ...}}` or `frames: {{rate_hz: ...}}`, or {_KEEP} to drop those."
            )
        notes.drop(path, len(rows) - len(kept), "frames", "the time repeats or lies out of order")
    exposure_us = np.array(own.exposure_us, np.int64) if any(own.exposure_us) else None
    return _at_mid_exposure(path, rows[kept], TimeList(t_us, exposure_us), [""] * len(kept), options, notes)


def _shown_sizes(
    path: Located, pictures: list[images.Picture | None], options: FrameOptions, notes: Notes
) -> list[Size | None]:
    if options.orientation == "stored":
        return [picture.size if picture else None for picture in pictures]
    turns = Counter(picture.orientation for picture in pictures if picture)
    if options.orientation is None and len(turns) > 1:
        raise EvmillError(
            f"{path}: its frames' EXIF orientation differs ({', '.join(map(str, sorted(turns)))}). Set "
            "`frames: {orientation: stored}` for the sensor's own pixels, or `upright` for what viewers show."
        )
    why = "turned upright by the EXIF orientation, as viewers do; `frames: {orientation: stored}` keeps the sensor's"
    notes.repair(path, turns.total() - turns[1], "frames", why, quiet=options.orientation == "upright")
    return [picture.shown_size if picture else None for picture in pictures]


def _sound(
    path: Located, frames: FrameList, sizes: list[Size | None], options: FrameOptions, notes: Notes
) -> FrameList:
    names = [name or f"frame {index}" for index, name in zip(frames.frame, frames.files, strict=True)]
    return frames[_sound_rows(path, sizes, names, options, notes)]


def _sound_rows(
    path: Located, sizes: list[Size | None], names: list[str], options: FrameOptions, notes: Notes
) -> Array:
    """The frames that are whole and have the usual size."""
    counts = Counter(filter(None, sizes))
    usual = max(counts, key=counts.__getitem__, default=(0, 0))
    damaged = [name for name, size in zip(names, sizes, strict=True) if size is None]
    odd = [name for name, size in zip(names, sizes, strict=True) if size not in (None, usual)]
    faults = {"is cut, damaged or no image": damaged, f"is not {usual[0]}x{usual[1]} like the others": odd}
    is_refused = not counts or (_are_many(len(damaged) + len(odd), len(sizes)) and not options.keep_good_part)
    for fault, faulty in faults.items():
        if faulty and is_refused:
            raise EvmillError(
                f"{path}: {faulty[0]} {fault}; in all, {len(damaged) + len(odd):,} of its {len(sizes):,} frames are "
                f"unusable. Copy them again, or {_KEEP} to drop them."
            )
        if faulty:
            notes.drop(path, len(faulty), "frames", f"{faulty[0]}{', for one,' if faulty[1:] else ''} {fault}")
    check_frame_size(path, usual)
    return np.array([row for row, size in enumerate(sizes) if size == usual], np.int64)


def check_frame_size(path: Located, size: Size) -> None:
    if size[0] * size[1] > MAX_FRAME_PIXELS:
        raise EvmillError(f"{path}: frames of {size[0]}x{size[1]} are past the limit of {MAX_FRAME_PIXELS:,} pixels.")


def _are_many(dropped: int, total: int) -> bool:
    return dropped > max(_MOST_DROPPED_SHARE * total, 1) or 2 * dropped >= total


def _at_mid_exposure(
    path: Located, rows: Array, times: TimeList, files: list[str], options: FrameOptions, notes: Notes
) -> FrameList:
    exposure_us = times.exposure_us
    if options.exposures:
        exposure_us = read_times(options.exposures, "frames", options.time_unit, notes).exposure_us
        if exposure_us is None or len(exposure_us) != len(times.t_us):
            raise EvmillError(f"{options.exposures}: expected {len(times.t_us):,} rows of exposure start and end.")
    if options.exposure_us is not None or exposure_us is None:
        exposure_us = np.full(len(times.t_us), options.exposure_us or 0, np.int64)
    if options.stamp != "middle" and not exposure_us[rows].all():
        raise EvmillError(f"{path}: times mark the exposure's {options.stamp}, so set `frames: {{exposure_us: ...}}`.")
    taking_us = exposure_us + abs(options.readout_us or 0)
    t_us = times.t_us + {"start": 1, "middle": 0, "end": -1}[options.stamp] * (taking_us // 2)
    frames = FrameList(rows, t_us[rows], exposure_us[rows], files)
    kept = rising_rows(frames.t_us)
    if len(kept) < len(rows):
        first = int(np.setdiff1d(rows, rows[kept])[0])
        why = f"the time repeats or lies out of order, first at frame {first}"
        notes.drop(options.timestamps or path, len(rows) - len(kept), "frames", why)
    return frames[kept]
