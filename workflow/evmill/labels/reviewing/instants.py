"""Recognises the picture that a person saw, so that a correction stays with it whatever its frame number becomes."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.geometry.warp import resized_mask
from evmill.inputs.boxes.corrections_file import Correction, SeenPicture
from evmill.threads import read_ahead

EVENT_REACH_US = 10_000
"""A reviewer sees the events from this long before a sample until this long after it."""

_THUMBNAIL_SIZE = (12, 9)
"""The width and height in pixels of the grey copy that a correction keeps. It is small, since each line holds one."""
_ALIKE_LEVELS = 6
"""Pictures are alike if no pixel of their thumbnails differs by more grey levels, which allows for a new encoding."""
_SAME_INSTANT_US = 500
"""A correction of events goes to a sample this near to its time. Farther off, the objects may have moved."""
_SEARCH_FRAMES = 12
"""A picture is looked for this many frames around each guess of its place. Each of those has to be decoded."""


@dataclass
class FramePictures:
    """A recording's raw frames, as pictures that can be recognised."""

    frames: Array
    t_us: Array
    files: Sequence[str]
    read: Callable[[list[int]], Iterator[Array]]
    """Gives the BGR pixels of rising frame numbers."""
    known: dict[int, SeenPicture] = field(default_factory=dict)
    """The frames that have been read."""

    def seen(self, frames: Iterable[int]) -> dict[int, SeenPicture]:
        """Gives what identifies each of these frames. Those that are not yet known are read in one pass."""
        wanted = set(frames)
        unread = sorted(frame for frame in wanted if frame not in self.known)
        if unread:
            decoded = read_ahead(iter(self.read(unread)), threads=2)
            for frame, pixels in zip(unread, decoded, strict=True):
                row = int(np.searchsorted(self.frames, frame))
                self.known[frame] = _identify(int(self.t_us[row]), str(self.files[row]), pixels)
        return {frame: self.known[frame] for frame in wanted}

    def find(self, reviewed: Mapping[int, SeenPicture], old_frames: Mapping[int, int]) -> dict[int, int]:
        """Gives the frame that shows each reviewed picture, if one does. `old_frames` has the numbers they had."""
        frames = self.frames.tolist()
        frame_at = dict(zip(self.t_us.tolist(), frames, strict=True))
        frame_of_file = {file: frame for file, frame in zip(self.files, frames, strict=True) if file}
        at_same_time = {key: frame_at[seen.t_us] for key, seen in reviewed.items() if seen.t_us in frame_at}
        current = self.seen(at_same_time.values())
        found = {key: frame for key, frame in at_same_time.items() if current[frame] == reviewed[key]}

        candidates = {}
        for key, seen in reviewed.items():
            if key not in found:
                guesses = [old_frames[key], at_same_time.get(key), frame_of_file.get(seen.file)]
                candidates[key] = self._frames_around(guesses)
        self.seen(set().union(*candidates.values()))  # in one pass, since a video is slow to open

        for key, nearby in candidates.items():
            frame = _recognise(reviewed[key], old_frames[key], self.seen(nearby))
            if frame is not None:
                found[key] = frame
        return found

    def _frames_around(self, guesses: list[int | None]) -> list[int]:
        """Gives the frames within `_SEARCH_FRAMES` of any of the guesses, in order."""
        nearby = set()
        for guess in guesses:
            if guess is not None:
                row = int(np.searchsorted(self.frames, guess))
                first = max(row - _SEARCH_FRAMES, 0)
                nearby.update(self.frames[first : row + _SEARCH_FRAMES + 1].tolist())
        return sorted(nearby)


@dataclass
class EventPictures:
    """The pixels that fired around each sample, as pictures that can be recognised."""

    frames: Array
    t_us: Array
    size: Size
    window: Callable[[int, int], Events]
    """Gives the events between two times in µs. They are unfiltered, so that a new filter changes nothing."""
    visible: Array | None = None
    """The camera's mask. What lies under it is not compared, since the reviewer may have seen it."""

    def seen(self, frames: Iterable[int]) -> dict[int, SeenPicture]:
        """Gives what identifies the picture of each of these samples."""
        pictures = {}
        for frame in frames:
            row = np.searchsorted(self.frames, frame)
            pictures[frame] = self._picture_at(int(self.t_us[row]))
        return pictures

    def find(self, reviewed: Mapping[int, SeenPicture], old_frames: Mapping[int, int]) -> dict[int, int]:
        """Gives the sample at the time of each reviewed picture, if the events there are still alike."""
        found = {}
        for key, seen in reviewed.items():
            row = int(np.abs(self.t_us - seen.t_us).argmin())
            if abs(self.t_us[row] - seen.t_us) <= _SAME_INSTANT_US and self._still_shows(seen):
                found[key] = int(self.frames[row])
        return found

    def _still_shows(self, seen: SeenPicture) -> bool:
        is_compared = resized_mask(self.visible, _THUMBNAIL_SIZE).ravel()
        return _is_alike(seen, self._picture_at(seen.t_us), is_compared)

    def _picture_at(self, t_us: int) -> SeenPicture:
        events = self.window(t_us - EVENT_REACH_US, t_us + EVENT_REACH_US)
        fired = np.zeros(self.size[::-1], np.uint8)
        fired[events.y, events.x] = 255
        return _identify(t_us, "", fired)


Pictures = FramePictures | EventPictures


@dataclass(frozen=True)
class Placed:
    """Corrections, matched to the frames that a sequence has now."""

    by_frame: dict[int, Correction]
    """The corrections that fit, by the number that their frame has now."""
    unfit: list[tuple[Correction, str]]
    """The corrections that fit no frame, each with the reason."""


def place_corrections(corrections: Sequence[Correction], pictures_of: Callable[[str], Pictures | None]) -> Placed:
    """Finds each correction's frame. `pictures_of` takes a view, and gives None if the sequence has no such camera."""
    frames: dict[int, int] = {}
    missing_views = set()
    for view in sorted({correction.view for correction in corrections}):
        pictures = pictures_of(view)
        if pictures is None:
            missing_views.add(view)
            continue
        of_view = {index: correction for index, correction in enumerate(corrections) if correction.view == view}
        frames |= _find_frames(of_view, pictures)

    by_frame: dict[int, Correction] = {}
    unfit = []
    # One that knows its picture goes before one that knows only a number.
    for index in sorted(range(len(corrections)), key=lambda index: corrections[index].seen is None):
        correction = corrections[index]
        if correction.view in missing_views:
            unfit.append((correction, f"the sequence has no {correction.view} camera"))
        elif index not in frames:
            unfit.append((correction, "no sample shows what was reviewed"))
        elif frames[index] in by_frame:
            unfit.append((correction, "another line corrects the same frame"))
        else:
            by_frame[frames[index]] = correction
    return Placed(by_frame, unfit)


def describe_unfit(correction: Correction, reason: str) -> str:
    """Names a correction that fits no frame, with its reason, for a message."""
    seen = correction.seen
    if seen is None:
        return f"frame {correction.frame}: {reason}"
    file = f"{seen.file}, " if seen.file else ""
    return f"frame {correction.frame} ({file}at {seen.t_us / 1e6:.6f} s): {reason}"


def _find_frames(corrections: Mapping[int, Correction], pictures: Pictures) -> dict[int, int]:
    """Gives the frame of each correction that has one: by its picture, or by its number if it knows no picture."""
    present = set(pictures.frames.tolist())
    reviewed = {}
    old_frames = {}
    by_number = {}
    for key, correction in corrections.items():
        if correction.seen:
            reviewed[key] = correction.seen
            old_frames[key] = correction.frame
        elif correction.frame in present:
            by_number[key] = correction.frame
    return pictures.find(reviewed, old_frames) | by_number


def _identify(t_us: int, file: str, pixels: Array) -> SeenPicture:
    """Gives the hash and the thumbnail of a grey or BGR picture, with its time and file."""
    grey = pixels if pixels.ndim == 2 else cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
    digest = hashlib.sha256(np.ascontiguousarray(pixels).data).hexdigest()[:16]
    thumbnail = cv2.resize(grey, _THUMBNAIL_SIZE, interpolation=cv2.INTER_AREA).tobytes()
    height, width = pixels.shape[:2]
    return SeenPicture(t_us, file, (width, height), digest, thumbnail)


def _recognise(seen: SeenPicture, old_frame: int, candidates: Mapping[int, SeenPicture]) -> int | None:
    """Gives the candidate frame that shows a picture, if one does beyond doubt.

    It has the same pixels under any time or name, or the same time and name with pixels that were encoded anew.
    """
    identical = {frame: other for frame, other in candidates.items() if other.digest == seen.digest}
    if len(identical) == 1:
        return next(iter(identical))
    if identical:
        return _recognise_in_still_scene(seen, old_frame, identical)

    distances = {}
    for frame, other in candidates.items():
        if _is_alike(seen, other):
            distances[frame] = np.abs(_thumbnail_difference(seen, other)).sum()
    for frame, distance in distances.items():
        other = candidates[frame]
        has_same_stem = other.file.rpartition(".")[0] == seen.file.rpartition(".")[0]
        if other.t_us == seen.t_us and has_same_stem and distance == min(distances.values()):
            return frame
    return None


def _recognise_in_still_scene(seen: SeenPicture, old_frame: int, identical: Mapping[int, SeenPicture]) -> int | None:
    """Chooses among frames with the same pixels: by name if no time fits, or by time and number if no name does."""
    same_name = [frame for frame, other in identical.items() if seen.file and other.file == seen.file]
    same_time = [frame for frame, other in identical.items() if other.t_us == seen.t_us]
    if same_name and not same_time:
        return same_name[0]
    if old_frame in same_time and not same_name:
        return old_frame
    return None


def _is_alike(seen: SeenPicture, other: SeenPicture, is_compared: Array | bool = True) -> bool:
    """Tells whether two pictures have one size and nearly the same thumbnail, in the pixels that are compared."""
    if seen.size != other.size or len(seen.thumbnail) != len(other.thumbnail):
        return False
    differences = np.abs(_thumbnail_difference(seen, other) * is_compared)
    return bool(differences.max() <= _ALIKE_LEVELS)


def _thumbnail_difference(seen: SeenPicture, other: SeenPicture) -> Array:
    return np.frombuffer(seen.thumbnail, np.uint8).astype(int) - np.frombuffer(other.thumbnail, np.uint8)
