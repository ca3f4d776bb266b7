"""Frames from a folder of images, a video, or the recording that also holds the events."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import cv2
import numpy as np
from isal import isal_zlib

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.warp import resized_mask
from evmill.inputs.bags.stamps import rising_rows, usable_times
from evmill.inputs.frames import images
from evmill.inputs.frames.frame_sources import OwnFrames, check_bag_clock, frame_kind, own_frames, stored_frames
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.inputs.text.timestamps import TimeList, natural_order, read_times, times_from_names
from evmill.layout import is_junk
from evmill.threads import in_threads

_MOST_DROPPED_SHARE = 0.1
_KEEP = "set `frames: {keep_good_part: true}` in sequence.yaml"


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
    readout_us: int | None = None
    stamp: str = "middle"
    stream: str | None = None
    bit_depth: int | None = None
    keep_good_part: bool = False
    orientation: str | None = None
    times: str = "stamped"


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


def image_names(folder: Path) -> list[str]:
    return natural_order(
        [f.name for f in folder.iterdir() if f.suffix.lower() in IMAGE_SUFFIXES and not is_junk(f.name)]
    )


def list_frames(path: Path, options: FrameOptions, notes: Notes, threads: int = 1) -> FrameList:
    """Lists the usable frames. One that is dropped keeps its number, so the others keep theirs."""
    kind = frame_kind(path)
    if kind == "folder":
        frames = list_folder(path, options, notes)
        pictures = list(in_threads(lambda name: images.examine((path / name).read_bytes()), frames.files, threads))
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
    if times := listed or _at_rate(path, len(files), options, notes):
        frames = _paired(path, files, times, options, notes)
        return _sound(path, frames, [own.sizes[index] for index in frames.frame], options, notes)
    if kind == "video":
        notes.holds(f"{path} has no timestamp file, so its frame times are the video's own, from 0.")
    return _by_own_times(path, own, options, notes)


def list_folder(path: Path, options: FrameOptions, notes: Notes) -> FrameList:
    """A folder's images with their times, without opening them."""
    listed = _listed_times(options, notes)
    files = image_names(path)
    _need_frames(path, files)
    if listed and listed.files:
        return _listed_by_name(path, files, listed, options, notes)
    if times := listed or _at_rate(path, len(files), options, notes):
        return _paired(path, files, times, options, notes)
    t_us = times_from_names(path, files, "frames", options.time_unit, notes)
    if t_us is None:
        raise NoTimesError(
            f"{path}: its {len(files):,} frames have no times. In sequence.yaml, name a file with one time a line, "
            "`frames: {timestamps: frames.txt}`, or give a steady rate, `frames: {rate_hz: 25}`."
        )
    return _paired(path, files, TimeList(t_us), options, notes)


def _listed_times(options: FrameOptions, notes: Notes) -> TimeList | None:
    """A few times may repeat or stray. They cost their frames once the list is paired with them."""
    if options.timestamps is None:
        return None
    times = read_times(options.timestamps, "frames", options.time_unit, notes, must_rise=False)
    if _are_many(len(times.t_us) - len(rising_rows(times.t_us)), len(times.t_us)):
        return read_times(options.timestamps, "frames", options.time_unit, notes)  # refuses, and names the line
    return times


def _need_frames(path: Path, files: list[str]) -> None:
    if not files:
        raise EvmillError(f"{path} holds no frames. Point `frames: {{path: ...}}` at the images or the video.")


def _at_rate(path: Path, count: int, options: FrameOptions, notes: Notes) -> TimeList | None:
    if not options.rate_hz:
        return None
    notes.remark(f"{path}: frame times count from 0 at {options.rate_hz:g} Hz.")
    return TimeList(np.rint(np.arange(count) * 1e6 / options.rate_hz).astype(np.int64))


def _paired(path: Path, files: list[str], times: TimeList, options: FrameOptions, notes: Notes) -> FrameList:
    count = min(len(files), len(times.t_us))
    if len(files) != len(times.t_us):
        fault = f"{path} has {len(files):,} frames, but {options.timestamps} has {len(times.t_us):,} times."
        if not options.keep_good_part:
            raise EvmillError(f"{fault} Give one time per frame. If only the end of either is missing, {_KEEP}.")
        notes.omitted(f"{fault} The first {count:,} are kept.")
    return _at_mid_exposure(path, np.arange(count), times, files[:count], options, notes)


def _by_own_times(path: Path, own: OwnFrames, options: FrameOptions, notes: Notes) -> FrameList:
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
    path: Path, pictures: list[images.Picture | None], options: FrameOptions, notes: Notes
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


def _sound(path: Path, frames: FrameList, sizes: list[Size | None], options: FrameOptions, notes: Notes) -> FrameList:
    names = [name or f"frame {index}" for index, name in zip(frames.frame, frames.files, strict=True)]
    return frames[_sound_rows(path, sizes, names, options, notes)]


def _sound_rows(path: Path, sizes: list[Size | None], names: list[str], options: FrameOptions, notes: Notes) -> Array:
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
    return np.array([row for row, size in enumerate(sizes) if size == usual], np.int64)


def _are_many(dropped: int, total: int) -> bool:
    return dropped > max(_MOST_DROPPED_SHARE * total, 1) or 2 * dropped >= total


def _listed_by_name(path: Path, files: list[str], listed: TimeList, options: FrameOptions, notes: Notes) -> FrameList:
    names, present = listed.files or [], set(files)
    rows = np.array([row for row, name in enumerate(names) if name in present], np.int64)
    if not len(rows):
        raise EvmillError(f"{options.timestamps} names files such as {names[0]}, and none is in {path}.")
    if len(rows) < len(names):
        notes.omitted(f"{options.timestamps} lists {len(names):,} frames, of which {len(rows):,} are in {path}.")
    if unlisted := present - set(names):
        notes.drop(path, len(unlisted), "images", f"{options.timestamps} has no time for such as {min(unlisted)}")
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


class FrameReader:
    """Decodes frames to 8-bit BGR, and holds them to one size. Pixels that are not `visible` turn black."""

    def __init__(
        self,
        path: Path,
        options: FrameOptions,
        frames: FrameList,
        size: Size | None = None,
        visible: Array | None = None,
    ) -> None:
        self._visible = None if visible is None else cache(lambda size: resized_mask(visible, size)[..., None])
        self.path, self.frames, self.size = path, frames, size
        self._options, self._is_upright = options, options.orientation != "stored"
        self._files = dict(zip(frames.frame.tolist(), frames.files, strict=True))

    def read(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Array]:
        """The frames with these rising indices. A JPEG comes halved `halvings` times, which is faster."""
        return (decode() for decode in self.decoders(wanted, halvings))

    def decoders(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Callable[[], Array]]:
        """For each frame of `read`, a call that gives it, and that may run in another thread."""
        return (partial(self._as_bgr, index, data, halvings) for index, data in self._fetched(wanted))

    def marked_decoders(self, wanted: Array, halvings: int = 0) -> Iterator[Callable[[], tuple[Array, int]]]:
        """Like `decoders`, with a hash by which each frame is known again in another sequence, whatever its mask."""

        def decode(index: int, data: Array | bytes | None) -> tuple[Array, int]:
            is_jpeg = isinstance(data, bytes) and images.suffix_of(data) == ".jpg"
            pixels = self._unmasked(index, data, halvings)
            content = data if isinstance(data, bytes) and is_jpeg else pixels.data
            return self._masked(pixels), isal_zlib.crc32(content) << 31 ^ isal_zlib.adler32(content)

        return (partial(decode, index, data) for index, data in self._fetched(wanted))

    def read_as_stored(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Array]:
        return (self._decoded(index, data, halvings) for index, data in self._fetched(wanted))

    def _as_bgr(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        return self._masked(self._unmasked(index, data, halvings))

    def _masked(self, bgr: Array) -> Array:
        return bgr if self._visible is None else bgr * self._visible(bgr.shape[1::-1])

    def _unmasked(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        pixels = self._decoded(index, data, halvings)
        if pixels.dtype == np.uint16:
            pixels = np.minimum(pixels >> ((self._options.bit_depth or 16) - 8), 255).astype(np.uint8)
        channels = 1 if pixels.ndim == 2 else pixels.shape[2]
        return cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR) if channels == 1 else np.ascontiguousarray(pixels[..., :3])

    def _decoded(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        shift = halvings if isinstance(data, bytes) and images.suffix_of(data) == ".jpg" else 0
        pixels = images.decode(data, shift) if isinstance(data, bytes) else data
        if isinstance(data, bytes) and pixels is not None and self._files[index] and self._is_upright:
            pixels = images.upright(pixels, images.orientation_of(data))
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
        if frame_kind(self.path) == "folder":
            return ((self.path / self._files[index]).read_bytes() for index in wanted)
        return stored_frames(self.path, self._options.stream, wanted, self._is_upright)
