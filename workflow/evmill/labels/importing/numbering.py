"""Which frame each image of a label file is: by its instant, by its name, or by its number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.records import BoxFile, FileImage, ImageKey, frame_in_name, image_name

REVIEW_NAME = re.compile(r"evmill_(?P<view>frame|event)_(?P<frame>\d+)")
"""Of the images that go out for review. No raw file is named so, and CVAT takes it for no number."""
_MEND = "Set `first_frame` (--first-frame for a review) to the file's number for the recording's first frame."

Matches = dict[ImageKey, int]


@dataclass(frozen=True)
class Recorded:
    """What a label file is held against."""

    frames: Array
    """The numbers of the raw frames, samples or not."""
    files: Sequence[str]
    """Their files' names, or nothing."""
    samples: Array
    t_us: Array
    """Of the samples."""
    video: str | None = None
    """The stem of the file that holds the frames."""
    events_us: tuple[int, int] | None = None
    """When the events start and end, whatever is trimmed."""

    @cached_property
    def by_name(self) -> dict[str, int]:
        return {image_name(file): int(frame) for frame, file in zip(self.frames, self.files, strict=False) if file}

    @cached_property
    def by_number(self) -> dict[int, int]:
        """By the numbers that end the files' names, if each has its own."""
        pairs = {frame_in_name(name): frame for name, frame in self.by_name.items()}
        numbered = {number: frame for number, frame in pairs.items() if number is not None}
        return numbered if len(numbered) == len(self.by_name) else {}


def own_part(found: BoxFile, name: str, recorded: Recorded, notes: Notes) -> BoxFile:
    """Of a file with several videos or folders, the one that has the sequence's name, its frames or its instants."""
    parts = found.parts
    if len(parts) < 2:
        return found
    fitting = [part for part in parts if name in (part, part.rpartition("/")[2])]
    if len(fitting) != 1:
        known = [image for image in found.images.values() if image.name in recorded.by_name]
        fitting = sorted({image.part for image in known})
        if len(fitting) > 1 and len({image.name for image in known}) == len(known):
            return found  # they divide this sequence's frames among them
    if len(fitting) != 1:
        fitting = [part for part in parts if by_instant(found.only(part), recorded)]
    if len(fitting) != 1:
        raise EvmillError(
            f"{found.path} holds several videos or folders: {', '.join(parts[:10])}. Choose one with `part`."
        )
    why = f"{fitting[0]} is taken as this sequence"
    notes.leave_out(found.path, "the other videos or folders", why, len(parts) - 1, quiet=fitting[0] == name)
    return found.only(fitting[0])


def match_images(found: BoxFile, recorded: Recorded, first_frame: int | None, notes: Notes) -> Matches:
    """An image that the recording does not have gets a frame that it does not have, or none."""
    if not found.images:
        return {}
    if first_frame is not None:
        return {key: number - first_frame for key, number in _numbers(found).items()}
    reviewed = {key: REVIEW_NAME.fullmatch(image.name or "") for key, image in found.images.items()}
    if all(reviewed.values()):
        return {key: int(match["frame"]) for key, match in reviewed.items() if match}
    return by_instant(found, recorded) or _by_name(found, recorded) or _by_number(found, recorded, notes)


def by_instant(found: BoxFile, recorded: Recorded) -> Matches:
    """For an export of this very recording; otherwise nothing."""
    at = dict(zip(recorded.t_us.tolist(), recorded.samples.tolist(), strict=True))
    if all(image.t_us in at for image in found.images.values()):
        return {key: at[image.t_us] for key, image in found.images.items()}
    return {}


def _by_name(found: BoxFile, recorded: Recorded) -> Matches:
    names = {key: _known_name(image, recorded) for key, image in found.images.items()}
    matches = {key: recorded.by_name[name] for key, name in names.items() if name}
    if not matches or len(matches) == len(names) == len(recorded.by_name):
        return matches
    if _is_named_by_index(found):
        return {}
    strays = [image for key, image in found.images.items() if key not in matches]
    numbers = [_number(image) for image in found.images.values()]
    if strays and recorded.by_number and None not in numbers:
        named, frames = range(min(recorded.by_number), max(recorded.by_number) + 1), set(recorded.frames.tolist())
        counts_frames = any({(number or 0) - first for number in numbers} <= frames for first in (0, 1))
        if counts_frames and any(frame_in_name(image.name or "") not in named for image in strays):
            raise EvmillError(
                f"{strays[0].place}: no frame is named {strays[0].name}, though others have their labels' names. "
                f"The numbering may be shifted. {_MEND}"
            )
    return matches


def _known_name(image: FileImage, recorded: Recorded) -> str | None:
    """Label Studio puts a hash before the name of an upload."""
    names = (image.name or "", re.sub(r"^[0-9a-f]{8}(-|__)", "", image.name or ""))
    return next((name for name in names if name in recorded.by_name), None)


def _is_named_by_index(found: BoxFile) -> bool:
    """evmill names exported images by their frames' numbers, which may be other frames' names."""
    if found.view is None and not (found.format == "coco" and found.first_number == 0):
        return False
    numbers = [_number(image) for image in found.images.values()]
    return None not in numbers and [image.name for image in found.images.values()] == [f"{n:06d}" for n in numbers]


def _by_number(found: BoxFile, recorded: Recorded, notes: Notes) -> Matches:
    numbers = _numbers(found)
    values, frames = set(numbers.values()), set(recorded.frames.tolist())
    rule = 0 if found.view and found.first_number is None else found.first_number
    lowest = found.images[min(numbers, key=numbers.__getitem__)]
    if found.view and len(values) != len(frames) and any(image.t_us for image in found.images.values()):
        notes.stop(
            "numbering",
            f"{found.path} was exported from other instants, so its numbers may mean other frames. {_MEND}",
        )
    fits_rule = rule is not None and {value - rule for value in values} <= frames
    if 0 in values:
        first, cause = 0, "it has a frame 0" if rule == 1 else None
    elif fits_rule:
        first, cause = rule or 0, None
    elif values <= set(recorded.by_number):
        notes.holds(f"{lowest.place}: its numbering is taken as that of the frames' own names. {_MEND}")
        return {key: recorded.by_number[number] for key, number in numbers.items()}
    elif rule != 1 and max(values) == max(frames) + 1:
        first, cause = 1, "its last number is one past the last frame"
    elif rule is not None:
        first, cause = rule, None
    elif recorded.video and lowest.name == f"{recorded.video}_{min(values)}":
        first, cause = 1, "Ultralytics names a video's labels so"
    else:
        notes.stop("numbering", f"{lowest.place}: nothing tells whether its frames count from 0 or from 1. {_MEND}")
        first, cause = 0, None
    if cause:
        notes.holds(f"{lowest.place}: frames are counted from {first}, since {cause}. {_MEND}")
    return {key: number - first for key, number in numbers.items()}


def _number(image: FileImage) -> int | None:
    return frame_in_name(image.name or "") if image.number is None else image.number


def _numbers(found: BoxFile) -> Matches:
    numbers: Matches = {}
    places: dict[int, str] = {}
    for key, image in found.images.items():
        if (number := _number(image)) is None:
            raise EvmillError(f"{image.place}: no frame is named {image.name}, and the name ends in no frame's number.")
        if number in places:
            raise EvmillError(
                f"{image.place} and {places[number]}: two images stand for one frame. Give one sequence's labels."
            )
        numbers[key], places[number] = number, image.place
    return numbers


def no_such_frame(found: BoxFile, key: ImageKey, frames: Array) -> EvmillError:
    image, first = found.images[key], found.first_number or 0
    shown, span = image.name or image.number, f"{frames[0] + first} to {frames[-1] + first}"
    return EvmillError(f"{image.place}: the sequence has no frame {shown}; its frames run from {span}.")


def covered_frames(found: BoxFile, matches: Matches, frames: Array, gaps: str | None, notes: Notes) -> Array:
    """The frames in which no box means no object. `gaps` says so for those between the file's boxes."""
    listed = np.intersect1d(list(matches.values()), frames)
    if len(listed) and not found.lists_empty_images:
        listed = frames[(frames >= min(matches.values())) & (frames <= max(matches.values()))]
    boxed = np.unique([matches[box.image] for box in found.boxes if box.image in matches])
    kept = np.intersect1d(listed, boxed).astype(np.int64)
    if gaps is None and len(kept) < len(listed) and _is_sparse(found, boxed):
        notes.omitted(
            f"{found.path} has boxes in one frame of {np.median(np.diff(boxed)):g}, so the {len(listed) - len(kept):,} "
            "other frames stay unlabelled. If they are empty, set `gaps: empty` (--frames for a review)."
        )
        return kept
    return kept if gaps == "unlabelled" else listed.astype(np.int64)


def _is_sparse(found: BoxFile, boxed: Array) -> bool:
    """A file that lists its empty images is doubted only if its boxes keep a strict beat."""
    steps = np.diff(boxed)
    if found.view or not len(steps):
        return False
    if found.lists_empty_images:
        return len(steps) >= 3 and bool(np.gcd.reduce(steps) > 1)
    tracks = [box.track_id for box in found.boxes if box.track_id >= 0]
    return bool(np.median(steps) > 1) and (len(steps) > 1 or len(set(tracks)) < len(tracks))
