"""Frames from a folder of images, a video, or the recording that also holds the events."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.formats.events.source import CutFileError
from evmill.formats.frames import images, video
from evmill.formats.sniff import IMAGE_SUFFIXES, is_bag_folder, is_junk, sniff
from evmill.formats.text.timestamps import TimeList, check_rising, natural_order, read_times, times_from_names


class NoTimesError(EvmillError):
    """Nothing says when the frames were taken."""


@dataclass(frozen=True)
class FrameOptions:
    """The `frames` keys of sequence.yaml, which docs/recordings.md explains."""

    timestamps: Path | None = None
    exposures: Path | None = None
    time_unit: str | None = None
    rate_hz: float | None = None
    exposure_us: int | None = None
    stamp: str = "middle"
    stream: str | None = None
    bit_depth: int | None = None
    keep_good_part: bool = False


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


def frame_kind(path: Path) -> str:
    return "folder" if path.is_dir() and not is_bag_folder(path) else sniff(path)


def holds_frames(path: Path) -> bool:
    """Whether an event recording has frames too."""
    match frame_kind(path):
        case "aedat4":
            from evmill.formats.events import aedat4

            try:
                return next(aedat4.read_frames(path, None), None) is not None
            except CutFileError:
                return False  # the events step reports the cut
        case "hdf5":
            from evmill.formats.events import hdf5

            return hdf5.has_frames(path)
        case "ros":
            from evmill.formats.bags import ros_bag

            return ros_bag.has_frames(path)
    return False


def list_frames(path: Path, options: FrameOptions, notes: Notes) -> FrameList:
    listed = read_times(options.timestamps, "frames", options.time_unit, notes) if options.timestamps else None
    kind = frame_kind(path)
    if kind == "folder":
        files = natural_order(
            [f.name for f in path.iterdir() if f.suffix.lower() in IMAGE_SUFFIXES and not is_junk(f.name)]
        )
        if listed and listed.files and files:
            return _listed_by_name(path, files, listed, options, notes)
        own = None
    else:
        own = _own_times(path, kind, options, notes)
        files = [""] * len(own.t_us)
    if not files:
        raise EvmillError(f"{path} holds no frames. Point `frames: {{path: ...}}` at the images or the video.")
    times = listed or _unlisted_times(path, kind, files, own, options, notes)
    count = min(len(files), len(times.t_us))
    if len(files) != len(times.t_us):
        fault = f"{path} has {len(files):,} frames, but {options.timestamps} has {len(times.t_us):,} times."
        if not options.keep_good_part:
            raise EvmillError(
                f"{fault} Give one time per frame. If only the end of either is missing, set "
                "`frames: {keep_good_part: true}` in sequence.yaml."
            )
        notes.warn(f"{fault} The first {count:,} are kept.")
    return _at_mid_exposure(path, np.arange(count), times, files[:count], options, notes)


def _own_times(path: Path, kind: str, options: FrameOptions, notes: Notes) -> TimeList:
    rows: list[tuple[int, int]] = []
    try:
        if kind == "video":
            t_us, announced = video.frame_times(path)
            rows = [(t, 0) for t in t_us.tolist()]
            # Containers estimate their length, so only a clear shortfall is a cut. A timestamp file checks exactly.
            if len(rows) < 0.98 * announced - 2 and not options.timestamps:
                raise CutFileError(f"it announces {announced:,}")
        elif kind == "aedat4":
            from evmill.formats.events import aedat4

            for t, exposure_us, _ in aedat4.read_frames(path, options.stream):
                rows.append((t, exposure_us))
        elif kind == "hdf5":
            from evmill.formats.events import hdf5

            rows = [(t, 0) for t in hdf5.frame_times(path, options.stream).tolist()]
        elif kind == "ros":
            from evmill.formats.bags import ros_bag

            for t in ros_bag.frame_times(path, options.stream):
                rows.append((t, 0))
    except CutFileError as error:
        fault = f"{path} is cut or damaged after {len(rows):,} good frames: {error}."
        if not options.keep_good_part:
            mend = "Copy it again, or set `frames: {keep_good_part: true}` in sequence.yaml."
            raise EvmillError(f"{fault} {mend}") from None
        notes.warn(f"{fault} The good part is kept.")
    t_us, exposures_us = np.array(rows, np.int64).reshape(-1, 2).T
    return TimeList(t_us, exposures_us if exposures_us.any() else None)


def _unlisted_times(
    path: Path, kind: str, files: list[str], own: TimeList | None, options: FrameOptions, notes: Notes
) -> TimeList:
    if options.rate_hz:
        notes.remark(f"{path}: frame times count from 0 at {options.rate_hz:g} Hz.")
        return TimeList(np.rint(np.arange(len(files)) * 1e6 / options.rate_hz).astype(np.int64))
    if own is not None:
        if kind == "video":
            notes.warn(f"{path} has no timestamp file, so its frame times are the video's own, from 0.")
        check_rising(path, own.t_us)
        return own
    t_us = times_from_names(path, files, "frames", options.time_unit, notes)
    if t_us is None:
        raise NoTimesError(
            f"{path}: its {len(files):,} frames have no times. In sequence.yaml, name a file with one time a line, "
            "`frames: {timestamps: frames.txt}`, or give a steady rate, `frames: {rate_hz: 25}`."
        )
    return TimeList(t_us)


def _listed_by_name(path: Path, files: list[str], listed: TimeList, options: FrameOptions, notes: Notes) -> FrameList:
    names, present = listed.files or [], set(files)
    rows = np.array([row for row, name in enumerate(names) if name in present], np.int64)
    if not len(rows):
        raise EvmillError(f"{options.timestamps} names files such as {names[0]}, and none is in {path}.")
    if len(rows) < len(names):
        notes.warn(f"{options.timestamps} lists {len(names):,} frames, of which {len(rows):,} are in {path}.")
    if unlisted := present - set(names):
        notes.warn(f"{path}: {len(unlisted):,} images, such as {min(unlisted)}, have no time and are left out.")
    return _at_mid_exposure(path, rows, listed, [names[row] for row in rows], options, notes)


def _at_mid_exposure(
    path: Path, rows: Array, times: TimeList, files: list[str], options: FrameOptions, notes: Notes
) -> FrameList:
    exposure_us = times.exposure_us
    if options.exposures:
        exposure_us = read_times(options.exposures, "frames", options.time_unit, notes).exposure_us
        if exposure_us is None or len(exposure_us) != len(times.t_us):
            raise EvmillError(f"{options.exposures}: expected {len(times.t_us):,} rows of exposure start and end.")
    if options.exposure_us is not None or exposure_us is None:
        exposure_us = np.full(len(times.t_us), options.exposure_us or 0, np.int64)
    if options.stamp != "middle" and not exposure_us.all():
        raise EvmillError(f"{path}: times mark the exposure's {options.stamp}, so set `frames: {{exposure_us: ...}}`.")
    t_us = times.t_us + {"start": 1, "middle": 0, "end": -1}[options.stamp] * (exposure_us // 2)
    return FrameList(rows, t_us[rows], exposure_us[rows], files)


class FrameReader:
    """Decodes frames to 8-bit BGR, and holds them to one size."""

    def __init__(self, path: Path, options: FrameOptions, frames: FrameList, size: Size | None = None) -> None:
        self.path, self.frames, self.size = path, frames, size
        self._options = options
        self._files = dict(zip(frames.frame.tolist(), frames.files, strict=True))

    def read(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Array]:
        """The frames with these rising indices. A JPEG comes halved `halvings` times, which is faster."""
        return (decode() for decode in self.decoders(wanted, halvings))

    def decoders(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Callable[[], Array]]:
        """For each frame of `read`, a call that gives it, and that may run in another thread."""
        return (partial(self._as_bgr, index, data, halvings) for index, data in self._fetched(wanted))

    def read_as_stored(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Array]:
        return (self._decoded(index, data, halvings) for index, data in self._fetched(wanted))

    def _as_bgr(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        pixels = self._decoded(index, data, halvings)
        if pixels.dtype == np.uint16:
            pixels = np.minimum(pixels >> ((self._options.bit_depth or 16) - 8), 255).astype(np.uint8)
        channels = 1 if pixels.ndim == 2 else pixels.shape[2]
        return cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR) if channels == 1 else np.ascontiguousarray(pixels[..., :3])

    def _decoded(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        shift = halvings if isinstance(data, bytes) and images.suffix_of(data) == ".jpg" else 0
        pixels = images.decode(data, shift) if isinstance(data, bytes) else data
        place = self.path / self._files[index] if self._files[index] else f"{self.path}, frame {index}"
        if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
            raise EvmillError(
                f"{place} is cut, damaged or no 8- or 16-bit image. Replace it, or remove it and its time."
            )
        self.size = self.size or (pixels.shape[1], pixels.shape[0])
        if pixels.shape[1::-1] != tuple(-(-side >> shift) for side in self.size):
            raise EvmillError(
                f"{place} is not {self.size[0]}x{self.size[1]} like the first frame. Remove it and its time."
            )
        return pixels

    def _fetched(self, wanted: Sequence[int] | Array) -> Iterator[tuple[int, Array | bytes | None]]:
        indices = [int(index) for index in wanted]
        stored = self._stored(indices)
        return ((index, next(stored, None)) for index in indices)

    def _stored(self, wanted: list[int]) -> Iterator[Array | bytes | None]:
        match frame_kind(self.path):
            case "folder":
                yield from ((self.path / self._files[index]).read_bytes() for index in wanted)
            case "video":
                yield from video.read_frames(self.path, wanted)
            case "aedat4":
                from evmill.formats.events import aedat4

                chosen, frames = set(wanted), aedat4.read_frames(self.path, self._options.stream)
                yield from (pixels for index, (_, _, pixels) in enumerate(frames) if index in chosen)
            case "hdf5":
                from evmill.formats.events import hdf5

                yield from hdf5.read_frames(self.path, self._options.stream, wanted)
            case "ros":
                from evmill.formats.bags import ros_bag

                yield from ros_bag.read_frames(self.path, self._options.stream, wanted)
