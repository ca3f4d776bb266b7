"""Imports a label file into a sequence: each image must be one of its frames, and each class one of the dataset's."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.records import BoxFile, FileBox, ImageKey, drain
from evmill.labels.importing.grid_table import grid_table
from evmill.labels.importing.numbering import Recorded, covered_frames, match_images, no_such_frame
from evmill.labels.importing.pixels import at_size, is_outside, likely_view, view_sizes
from evmill.labels.importing.timing import at_samples
from evmill.labels.table import BOX, named
from evmill.labels.tracking.tracks import with_track_ids

_TRACK_PATIENCE = 5
"""The labelled frames that a track may miss. An object that is hidden for longer gets a new id."""
_OCCLUDERS = {"occluder", "occluder on the ground", "occluder full"}
"""MOTChallenge's classes for posts and walls. They hide no unlabelled object, so they are no regions to ignore."""


@dataclass(frozen=True)
class ImportOptions:
    """The keys of `labels` in sequence.yaml that say how a file fits its sequence."""

    view: str | None = None
    ignore: Sequence[str] = ()
    size: Size | None = None
    first_frame: int | None = None
    time_offset_us: int | None = None
    gaps: str | None = None


@dataclass(frozen=True)
class Imported:
    """A label file's boxes on the grid, under the dataset's classes."""

    boxes: pd.DataFrame
    """The objects, each with a track. `stated_moving` is 1 or 0 where the file says whether one moves, or else NaN."""
    ignored: pd.DataFrame
    """The regions that are neither object nor background."""
    covered: Array
    """For each sample, whether the file labels it."""
    seen_by: str
    """The view that the boxes were drawn in."""


def import_labels(
    found: BoxFile,
    options: ImportOptions,
    recorded: Recorded,
    calibration: Calibration,
    lookup: Mapping[str, str],
    notes: Notes,
) -> Imported:
    """Brings a file's boxes to the sequence's samples and grid. `lookup` gives the dataset's class for a name.

    It empties `found` on the way, so that the boxes of a large file are in memory only once.
    """
    notes.merge(found.notes)
    sizes = view_sizes(calibration)
    view = options.view or likely_view(found, sizes, notes)
    found.boxes = at_size(found, sizes[view], options.size, notes)
    if found.is_timed:
        boxes, covered = at_samples(found, recorded, options.time_offset_us, options.gaps, notes)
    else:
        boxes, covered = _at_frames(found, recorded, options, notes)
    found.images.clear()

    boxes = _without_ignored_classes(found, boxes, options.ignore, lookup, notes)
    boxes = _inside_image(found, boxes, sizes[view], notes)
    boxes = _in_samples(found, boxes, recorded, notes)
    objects, regions = classified(found, drain(boxes), lookup, notes)
    objects = with_tracks(found, objects, covered, notes)

    count = len(objects) + len(regions)
    object_table = grid_table(objects, view, calibration, recorded)
    region_table = grid_table(regions, view, calibration, recorded)
    unplaced = count - len(object_table) - len(region_table)
    notes.drop(found.path, unplaced, "boxes", "the lens model has no place for them")
    return Imported(object_table, region_table, np.isin(recorded.samples, covered), view)


def classified(
    found: BoxFile, boxes: Iterable[FileBox], lookup: Mapping[str, str], notes: Notes
) -> tuple[list[FileBox], list[FileBox]]:
    """Splits boxes into objects and regions to ignore, and gives both the dataset's classes.

    A region of a class that the dataset lacks stands for any class. An object of such a class is an error, unless the
    file has a public dataset's classes: then it becomes a region.
    """
    if found.is_table_guessed:
        notes.stop(
            "classes",
            f"{found.path} names no classes, and datasets with this sensor number them differently. Set `classes` "
            "(--classes for a review) to their names, or to 1mpx or etram.",
        )

    objects = []
    regions = []
    unwanted = Counter[str]()
    for box in boxes:
        label = lookup.get(box.label.lower())
        if label is None and found.has_public_classes:
            unwanted[box.label] += 1
            regions.append(box._replace(label="", role="ignored"))
        elif box.role != "object":
            regions.append(box._replace(label=label or ""))
        elif label is None:
            raise _unknown_class(box, lookup)
        else:
            objects.append(box._replace(label=label))

    for name, count in sorted(unwanted.items()):
        why = "`labels.classes` in params.yaml lacks it, so they are regions to ignore"
        notes.leave_out(found.path, f"the boxes of {name}", why, count)
    if regions:
        notes.holds(f"{found.path}: {len(regions):,} crowd or ignore regions count as neither object nor background.")
    return objects, regions


def with_tracks(found: BoxFile, boxes: list[FileBox], covered: Array, notes: Notes) -> list[FileBox]:
    """Gives the boxes, each with a track id. `covered` are the frames that count as labelled.

    The file's own ids stay. Boxes that have none, or repeat one within a frame, go through a tracker.
    """
    loose_rows = _rows_without_track(boxes)
    if not loose_rows:
        return boxes
    loose = [boxes[row] for row in loose_rows]
    repeated = [box for box in loose if box.track_id >= 0]
    if repeated:
        why = f"a frame has one id twice, first at {repeated[0].place}, so the second got a track of its own"
        notes.repair(found.path, len(repeated), "track ids", why)

    first_free = max(box.track_id for box in boxes) + 1
    track_ids = first_free + _track(loose, covered)
    tracked = list(boxes)
    for row, track_id in zip(loose_rows, track_ids, strict=True):
        tracked[row] = boxes[row]._replace(track_id=int(track_id))
    return tracked


def _rows_without_track(boxes: list[FileBox]) -> list[int]:
    """Gives the rows of the boxes that have no track id, or one that an earlier box of their frame has."""
    ids_by_frame = defaultdict[ImageKey, set[int]](set)
    rows = []
    for row, box in enumerate(boxes):
        taken = ids_by_frame[box.image]
        if box.track_id < 0 or box.track_id in taken:
            rows.append(row)
        taken.add(box.track_id)
    return rows


def _track(boxes: list[FileBox], covered: Array) -> Array:
    """Links boxes into tracks, and gives each one's track as a number from 0."""
    frames = np.array([box.image for box in boxes], np.int64)
    places = np.array([box.box for box in boxes], np.float64)
    table = pd.DataFrame({"frame": frames, **named(BOX, places), "confidence": 1.0})
    tracked = with_track_ids(table, np.union1d(covered, frames), "emot", _TRACK_PATIENCE, 0)
    return np.asarray(tracked["track_id"])


def _unknown_class(box: FileBox, lookup: Mapping[str, str]) -> EvmillError:
    """Makes the error for an object whose class the dataset lacks."""
    if box.label.lstrip("-").isdecimal():
        remedy = "Name the file's class numbers with `classes`"
    else:
        remedy = "Add it to `labels.classes` in params.yaml, or to the label file's `ignore`"
    classes = ", ".join(dict.fromkeys(lookup.values()))
    return EvmillError(f"{box.place}: the class {box.label} is none of {classes}. {remedy}.")


def _at_frames(found: BoxFile, recorded: Recorded, options: ImportOptions, notes: Notes) -> tuple[list[FileBox], Array]:
    """Takes the boxes out of `found`, and gives them with a frame for `image`, and the frames that are labelled."""
    matches = match_images(found, recorded, options.first_frame, notes)
    frames = set(recorded.frames.tolist())
    strays = [key for key in found.images if matches.get(key) not in frames]
    if strays and len(strays) == len(found.images):
        raise no_such_frame(found, strays[0], recorded.frames)
    lost = sum(matches.get(box.image) not in frames for box in found.boxes)
    if lost:
        why = f"the sequence does not have their frames, first at {found.images[strays[0]].place}"
        notes.drop(found.path, lost, "boxes", why)

    covered = covered_frames(found, matches, recorded.frames, options.gaps, notes)
    unlabelled = len(np.setdiff1d(recorded.samples, covered))
    if unlabelled:
        notes.remark(f"{found.path} says nothing of {unlabelled:,} samples, which stay unlabelled.")

    boxes = []
    for box in drain(found.boxes):
        if matches.get(box.image) in frames:
            boxes.append(box._replace(image=matches[box.image]))
    return boxes, covered


def _without_ignored_classes(
    found: BoxFile, boxes: list[FileBox], ignore: Sequence[str], lookup: Mapping[str, str], notes: Notes
) -> list[FileBox]:
    """Leaves out the boxes of the classes in `ignore` and of occluders, unless the dataset has such a class."""
    unwanted = {name.lower() for name in ignore} | _OCCLUDERS
    unwanted -= set(lookup)
    counts = Counter(box.label for box in boxes if box.label.lower() in unwanted)
    for label, count in sorted(counts.items()):
        notes.leave_out(found.path, f"the boxes of {label}", "that class is ignored", count)
    return [box for box in boxes if box.label not in counts]


def _inside_image(found: BoxFile, boxes: list[FileBox], size: Size, notes: Notes) -> list[FileBox]:
    """Drops the boxes that lie wholly outside the image."""
    inside = [box for box in boxes if not is_outside(box, size)]
    why = f"they lie outside the {size[0]}x{size[1]} image; if many do, check `view` and `size`"
    notes.drop(found.path, len(boxes) - len(inside), "boxes", why)
    return inside


def _in_samples(found: BoxFile, boxes: list[FileBox], recorded: Recorded, notes: Notes) -> list[FileBox]:
    """Drops the boxes of the frames that are no samples."""
    samples = set(recorded.samples.tolist())
    kept = [box for box in boxes if box.image in samples]
    notes.drop(found.path, len(boxes) - len(kept), "boxes", "their frames are no samples", quiet=True)
    return kept
