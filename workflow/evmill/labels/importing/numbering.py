"""Finds the frame that each image of a label file stands for: by its instant, by its name, or by its number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.records import BoxFile, FileImage, ImageKey, frame_in_name, image_name

REVIEW_NAME = re.compile(r"evmill_(?P<view>frame|event)_(?P<frame>\d+)")
"""The name of an image that is exported for review. No raw file is named so, and CVAT takes it for no number."""
_UPLOAD_HASH = re.compile(r"^[0-9a-f]{8}(-|__)")
"""The prefix that Label Studio puts before the name of an uploaded image."""
_REMEDY = "Set `first_frame` (--first-frame for a review) to the file's number for the recording's first frame."
_MIN_REGULAR_STEPS = 3
"""It takes this many steps between frames with boxes to show that only every n-th was labelled. Fewer may be chance."""

Matches = dict[ImageKey, int]
"""The frame of each image, by the image's key."""


@dataclass(frozen=True)
class Recorded:
    """The frames and samples of the sequence that a label file is matched to."""

    frames: Array
    """The numbers of the raw frames, samples or not."""
    files: Sequence[str]
    """The names of those frames' files. It is empty if they have none."""
    samples: Array
    """The numbers of the frames that are samples."""
    t_us: Array
    """The samples' times."""
    video: str | None = None
    """The stem of the file that holds the frames."""
    events_us: tuple[int, int] | None = None
    """When the events start and end, whatever is trimmed."""

    @cached_property
    def by_name(self) -> dict[str, int]:
        """The frames, by their files' names without folder and suffix."""
        frames = {}
        for frame, file in zip(self.frames, self.files, strict=False):
            if file:
                frames[image_name(file)] = int(frame)
        return frames

    @cached_property
    def by_number(self) -> dict[int, int]:
        """The frames, by the numbers that end their files' names. It is empty unless each has a number of its own."""
        frames = {}
        for name, frame in self.by_name.items():
            number = frame_in_name(name)
            if number is None or number in frames:
                return {}
            frames[number] = frame
        return frames


def own_part(found: BoxFile, name: str, recorded: Recorded, notes: Notes) -> BoxFile:
    """Picks the sequence's part from a file with several videos or folders.

    That is the one with the sequence's `name`, or else with its frames' names, or else with its instants.
    """
    parts = found.parts
    if len(parts) < 2:
        return found

    fitting = [part for part in parts if name in (part, part.rpartition("/")[2])]
    if len(fitting) != 1:
        known = [image for image in found.images.values() if image.name in recorded.by_name]
        fitting = sorted({image.part for image in known})
        known_names = {image.name for image in known}
        if len(fitting) > 1 and len(known_names) == len(known):
            return found  # the parts divide this sequence's frames among them
    if len(fitting) != 1:
        fitting = [part for part in parts if by_instant(found.only(part), recorded)]
    if len(fitting) != 1:
        raise EvmillError(
            f"{found.path} holds several videos or folders: {', '.join(parts[:10])}. Choose one with `part`."
        )

    chosen = fitting[0]
    why = f"{chosen} is taken as this sequence"
    notes.leave_out(found.path, "the other videos or folders", why, len(parts) - 1, quiet=chosen == name)
    return found.only(chosen)


def match_images(found: BoxFile, recorded: Recorded, first_frame: int | None, notes: Notes) -> Matches:
    """Gives the frame of each image. `first_frame` is the file's number for frame 0, if the user has stated it.

    An image that the recording does not have gets a frame that it does not have, or none.
    """
    if not found.images:
        return {}
    if first_frame is not None:
        return _counted_from(first_frame, _image_numbers(found))
    return (
        _by_review_name(found)
        or by_instant(found, recorded)
        or _by_name(found, recorded)
        or _by_number(found, recorded, notes)
    )


def by_instant(found: BoxFile, recorded: Recorded) -> Matches:
    """Matches the images of an export of this very recording by their times. Any other file gives nothing."""
    frame_at = dict(zip(recorded.t_us.tolist(), recorded.samples.tolist(), strict=True))
    if all(image.t_us in frame_at for image in found.images.values()):
        return {key: frame_at[image.t_us] for key, image in found.images.items()}
    return {}


def no_such_frame(found: BoxFile, key: ImageKey, frames: Array) -> EvmillError:
    """Makes the error for an image that is none of `frames`, with their numbers as the file would write them."""
    image = found.images[key]
    first = found.first_number or 0
    span = f"{frames[0] + first} to {frames[-1] + first}"
    return EvmillError(
        f"{image.place}: the sequence has no frame {image.name or image.number}; its frames run from {span}."
    )


def covered_frames(found: BoxFile, matches: Matches, frames: Array, gaps: str | None, notes: Notes) -> Array:
    """Gives those of `frames` that the file labels, so that no box in one means no object.

    `gaps` says whether the frames without boxes are `empty` or `unlabelled`. With None they are empty, unless the file
    seems to label only every n-th frame.
    """
    matched = list(matches.values())
    listed = np.intersect1d(matched, frames)
    if len(listed) and not found.lists_empty_images:
        listed = frames[(frames >= min(matched)) & (frames <= max(matched))]

    boxed = np.unique([matches[box.image] for box in found.boxes if box.image in matches])
    listed_and_boxed = np.intersect1d(listed, boxed).astype(np.int64)
    boxless = len(listed) - len(listed_and_boxed)
    if gaps is None and boxless and _is_sparse(found, boxed):
        notes.omitted(
            f"{found.path} has boxes in one frame of {np.median(np.diff(boxed)):g}, so the {boxless:,} "
            "other frames stay unlabelled. If they are empty, set `gaps: empty` (--frames for a review)."
        )
        return listed_and_boxed
    return listed_and_boxed if gaps == "unlabelled" else listed.astype(np.int64)


def _is_sparse(found: BoxFile, boxed: Array) -> bool:
    """Tells whether a file labels only every n-th frame, from the sorted frames that have boxes.

    A file that lists its empty images is doubted only if all its boxes lie on such a grid of frames.
    """
    steps = np.diff(boxed)
    if found.view or not len(steps):
        return False
    if found.lists_empty_images:
        return len(steps) >= _MIN_REGULAR_STEPS and bool(np.gcd.reduce(steps) > 1)
    if np.median(steps) <= 1:
        return False
    if len(steps) > 1:
        return True
    # Two frames alone are taken as sparse only if a track has two boxes in them.
    track_ids = [box.track_id for box in found.boxes if box.track_id >= 0]
    return len(set(track_ids)) < len(track_ids)


def _by_review_name(found: BoxFile) -> Matches:
    """Matches images that were exported for review, whose names hold their frames. Any other file gives nothing."""
    matches = {}
    for key, image in found.images.items():
        match = REVIEW_NAME.fullmatch(image.name or "")
        if match is None:
            return {}
        matches[key] = int(match["frame"])
    return matches


def _by_name(found: BoxFile, recorded: Recorded) -> Matches:
    """Matches the images that are named like the frames' files. It gives nothing if numbers are the better guide."""
    matches = {}
    for key, image in found.images.items():
        name = _frame_name(image, recorded)
        if name:
            matches[key] = recorded.by_name[name]
    is_one_to_one = len(matches) == len(found.images) == len(recorded.by_name)
    if not matches or is_one_to_one:
        return matches
    if _is_named_by_index(found):
        return {}

    strays = [image for key, image in found.images.items() if key not in matches]
    if strays and _may_be_shifted(found, strays, recorded):
        raise EvmillError(
            f"{strays[0].place}: no frame is named {strays[0].name}, though others have their labels' names. "
            f"The numbering may be shifted. {_REMEDY}"
        )
    return matches


def _frame_name(image: FileImage, recorded: Recorded) -> str | None:
    """Gives the name of the frame's file that an image is named after, if there is one."""
    name = image.name or ""
    for candidate in (name, _UPLOAD_HASH.sub("", name)):
        if candidate in recorded.by_name:
            return candidate
    return None


def _is_named_by_index(found: BoxFile) -> bool:
    """Tells whether the images are named by their frames' numbers, as in an export. Those may be other files' names."""
    may_be_export = found.view is not None or (found.format == "coco" and found.first_number == 0)
    if not may_be_export:
        return False
    for image in found.images.values():
        number = _image_number(image)
        if number is None or image.name != f"{number:06d}":
            return False
    return True


def _may_be_shifted(found: BoxFile, strays: list[FileImage], recorded: Recorded) -> bool:
    """Tells whether the images' names may count the frames, and so match the frames' files only by chance.

    That is so if all their numbers are frames when counted from 0 or 1, and one of the `strays`, which match no file,
    lies outside the range of the files' numbers.
    """
    numbers = set()
    for image in found.images.values():
        number = _image_number(image)
        if number is None:
            return False
        numbers.add(number)
    if not recorded.by_number:
        return False

    frames = set(recorded.frames.tolist())
    if not _are_frames(numbers, 0, frames) and not _are_frames(numbers, 1, frames):
        return False
    file_numbers = range(min(recorded.by_number), max(recorded.by_number) + 1)
    return any(frame_in_name(image.name or "") not in file_numbers for image in strays)


def _by_number(found: BoxFile, recorded: Recorded, notes: Notes) -> Matches:
    """Matches the images by their numbers, which count the frames from 0 or 1, or are those in the frames' names."""
    numbers = _image_numbers(found)
    used = set(numbers.values())
    frames = set(recorded.frames.tolist())
    lowest = found.images[min(numbers, key=numbers.__getitem__)]
    has_times = any(image.t_us for image in found.images.values())
    if found.view and has_times and len(used) != len(frames):
        notes.stop(
            "numbering",
            f"{found.path} was exported from other instants, so its numbers may mean other frames. {_REMEDY}",
        )

    usual_first = found.first_number
    if usual_first is None and found.view:
        usual_first = 0

    def deduced(first: int, cause: str) -> Matches:
        notes.holds(f"{lowest.place}: frames are counted from {first}, since {cause}. {_REMEDY}")
        return _counted_from(first, numbers)

    if 0 in used:
        return deduced(0, "it has a frame 0") if usual_first == 1 else numbers
    if usual_first is not None and _are_frames(used, usual_first, frames):
        return _counted_from(usual_first, numbers)
    if used <= set(recorded.by_number):
        notes.holds(f"{lowest.place}: its numbering is taken as that of the frames' own names. {_REMEDY}")
        return {key: recorded.by_number[number] for key, number in numbers.items()}
    if usual_first != 1 and max(used) == max(frames) + 1:
        return deduced(1, "its last number is one past the last frame")
    if usual_first is not None:
        return _counted_from(usual_first, numbers)
    if recorded.video and lowest.name == f"{recorded.video}_{min(used)}":
        return deduced(1, "Ultralytics names a video's labels so")
    notes.stop("numbering", f"{lowest.place}: nothing tells whether its frames count from 0 or from 1. {_REMEDY}")
    return numbers


def _are_frames(numbers: set[int], first: int, frames: set[int]) -> bool:
    """Tells whether all numbers are among the frames, if `first` stands for frame 0."""
    return all(number - first in frames for number in numbers)


def _counted_from(first: int, numbers: dict[ImageKey, int]) -> Matches:
    """Turns the images' numbers into frames, where `first` stands for frame 0."""
    return {key: number - first for key, number in numbers.items()}


def _image_number(image: FileImage) -> int | None:
    """Gives the number that the file states for an image, or else the one that ends its name."""
    return frame_in_name(image.name or "") if image.number is None else image.number


def _image_numbers(found: BoxFile) -> dict[ImageKey, int]:
    """Gives each image's number. An image without one, or two images with the same, are an error."""
    numbers = {}
    places: dict[int, str] = {}
    for key, image in found.images.items():
        number = _image_number(image)
        if number is None:
            raise EvmillError(f"{image.place}: no frame is named {image.name}, and the name ends in no frame's number.")
        if number in places:
            raise EvmillError(
                f"{image.place} and {places[number]}: two images stand for one frame. Give one sequence's labels."
            )
        numbers[key] = number
        places[number] = image.place
    return numbers
