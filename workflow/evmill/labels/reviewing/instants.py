"""Recognises the picture that a person saw, so that a correction stays with it whatever its number becomes."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.geometry.warp import resized_mask
from evmill.inputs.boxes.corrections_file import Correction, SeenPicture

EVENT_REACH_US = 10_000
"""A reviewer sees the events from this long before a sample until this long after it."""

_THUMBNAIL = (12, 9)
_ALIKE_LEVELS = 6
_SAME_INSTANT_US = 500
_SEARCH_FRAMES = 12


@dataclass
class FramePictures:
    """A recording's raw frames. `read` gives the BGR pixels of rising frame numbers."""

    frames: Array
    t_us: Array
    files: Sequence[str]
    read: Callable[[list[int]], Iterator[Array]]
    known: dict[int, SeenPicture] = field(default_factory=dict)
    """The frames that have been read."""

    def seen(self, frames: Iterable[int]) -> dict[int, SeenPicture]:
        wanted = set(frames)
        unread = sorted(frame for frame in wanted if frame not in self.known)
        for frame, pixels in zip(unread, self.read(unread) if unread else (), strict=True):
            row = int(np.searchsorted(self.frames, frame))
            self.known[frame] = _seen(int(self.t_us[row]), str(self.files[row]), pixels)
        return {frame: self.known[frame] for frame in wanted}

    def find(self, corrections: Mapping[int, SeenPicture], stated: Mapping[int, int]) -> dict[int, int]:
        """For each key, the frame that shows what was seen, if one does. `stated` is the number that it had."""
        at_time = dict(zip(self.t_us.tolist(), self.frames.tolist(), strict=True))
        by_file = {file: frame for file, frame in zip(self.files, self.frames.tolist(), strict=True) if file}
        timed = {key: at_time[seen.t_us] for key, seen in corrections.items() if seen.t_us in at_time}
        now = self.seen(timed.values())
        found = {key: frame for key, frame in timed.items() if now[frame] == corrections[key]}
        nearby = {
            key: self._around([stated[key], timed.get(key), by_file.get(seen.file)])
            for key, seen in corrections.items()
            if key not in found
        }
        self.seen(frame for frames in nearby.values() for frame in frames)  # in one pass, since a video is slow to open
        for key, frames in nearby.items():
            if (frame := _recognised(corrections[key], stated[key], self.seen(frames))) is not None:
                found[key] = frame
        return found

    def _around(self, guesses: list[int | None]) -> list[int]:
        rows = np.searchsorted(self.frames, [guess for guess in guesses if guess is not None]).tolist()
        spans = [self.frames[max(row - _SEARCH_FRAMES, 0) : row + _SEARCH_FRAMES + 1] for row in rows]
        return list(np.unique(np.concatenate(spans)).tolist())


@dataclass
class EventPictures:
    """The events around each sample. `window` gives them unfiltered, so that a new filter changes nothing."""

    frames: Array
    t_us: Array
    size: Size
    window: Callable[[int, int], Events]
    visible: Array | None = None
    """The camera's mask. What lies under it is not compared, since the reviewer may have seen it."""

    def seen(self, frames: Iterable[int]) -> dict[int, SeenPicture]:
        return {frame: self._at(int(self.t_us[np.searchsorted(self.frames, frame)])) for frame in frames}

    def find(self, corrections: Mapping[int, SeenPicture], stated: Mapping[int, int]) -> dict[int, int]:
        found = {}
        for key, seen in corrections.items():
            row = int(np.abs(self.t_us - seen.t_us).argmin())
            if abs(self.t_us[row] - seen.t_us) <= _SAME_INSTANT_US and self._shows(seen):
                found[key] = int(self.frames[row])
        return found

    def _shows(self, seen: SeenPicture) -> bool:
        return _is_alike(seen, self._at(seen.t_us), resized_mask(self.visible, _THUMBNAIL).ravel())

    def _at(self, t_us: int) -> SeenPicture:
        events = self.window(t_us - EVENT_REACH_US, t_us + EVENT_REACH_US)
        fired = np.zeros(self.size[::-1], np.uint8)
        fired[events.y, events.x] = 255
        return _seen(t_us, "", fired)


Pictures = FramePictures | EventPictures


@dataclass(frozen=True)
class Placed:
    by_frame: dict[int, Correction]
    """Under today's frame numbers."""
    unfit: list[tuple[Correction, str]]
    """Those that belong to no frame of today, each with the reason."""


def place_corrections(corrections: Sequence[Correction], pictures_of: Callable[[str], Pictures | None]) -> Placed:
    """`pictures_of` takes a view, and gives None if the sequence has no such camera."""
    frames: dict[int, int] = {}
    reasons: dict[int, str] = {}
    for view in sorted({correction.view for correction in corrections}):
        own = {key: correction for key, correction in enumerate(corrections) if correction.view == view}
        pictures = pictures_of(view)
        if pictures is None:
            reasons |= dict.fromkeys(own, f"the sequence has no {view} camera")
            continue
        tied = {key: correction.seen for key, correction in own.items() if correction.seen}
        frames |= pictures.find(tied, {key: own[key].frame for key in tied})
        present = set(pictures.frames.tolist())
        frames |= {key: own[key].frame for key in own if key not in tied and own[key].frame in present}
    by_frame: dict[int, Correction] = {}
    unfit = []
    # One that knows its picture goes before one that knows only a number.
    for key, correction in sorted(enumerate(corrections), key=lambda item: item[1].seen is None):
        if key not in frames:
            unfit.append((correction, reasons.get(key, "no sample shows what was reviewed")))
        elif frames[key] in by_frame:
            unfit.append((correction, "another line corrects the same frame"))
        else:
            by_frame[frames[key]] = correction
    return Placed(by_frame, unfit)


def describe(correction: Correction, reason: str) -> str:
    seen, details = correction.seen, ""
    if seen:
        details = f" ({seen.file + ', ' if seen.file else ''}at {seen.t_us / 1e6:.6f} s)"
    return f"frame {correction.frame}{details}: {reason}"


def _seen(t_us: int, file: str, pixels: Array) -> SeenPicture:
    grey = pixels if pixels.ndim == 2 else cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
    digest = hashlib.sha256(np.ascontiguousarray(pixels).data).hexdigest()[:16]
    thumbnail = cv2.resize(grey, _THUMBNAIL, interpolation=cv2.INTER_AREA).tobytes()
    return SeenPicture(t_us, file, (pixels.shape[1], pixels.shape[0]), digest, thumbnail)


def _recognised(seen: SeenPicture, stated: int, candidates: Mapping[int, SeenPicture]) -> int | None:
    """The same pixels under another time or name, or the same time and name with pixels that were encoded anew."""
    same = [frame for frame, other in candidates.items() if other.digest == seen.digest]
    if len(same) == 1:
        return same[0]
    if same:  # a still scene, in which only a name or a time tells frames apart
        named = [frame for frame in same if seen.file and candidates[frame].file == seen.file]
        timed = [frame for frame in same if candidates[frame].t_us == seen.t_us]
        if named and not timed:
            return named[0]
        return stated if stated in timed and not named else None
    alike = {
        frame: np.abs(_difference(seen, other)).sum() for frame, other in candidates.items() if _is_alike(seen, other)
    }
    for frame, distance in alike.items():
        other = candidates[frame]
        is_same_name = other.file.rpartition(".")[0] == seen.file.rpartition(".")[0]
        if other.t_us == seen.t_us and is_same_name and distance == min(alike.values()):
            return frame
    return None


def _is_alike(seen: SeenPicture, other: SeenPicture, compared: Array | bool = True) -> bool:
    is_comparable = seen.size == other.size and len(seen.thumbnail) == len(other.thumbnail)
    return is_comparable and bool(np.abs(_difference(seen, other) * compared).max() <= _ALIKE_LEVELS)


def _difference(seen: SeenPicture, other: SeenPicture) -> Array:
    return np.frombuffer(seen.thumbnail, np.uint8).astype(int) - np.frombuffer(other.thumbnail, np.uint8)
