"""Holds a label file against a sequence: each image must be one of its frames, each class one of the dataset's."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.records import BoxFile, FileBox
from evmill.labels.grid import to_grid
from evmill.labels.importing.numbering import Recorded, covered_frames, match_images, no_such_frame
from evmill.labels.importing.pixels import at_size, is_outside, likely_view, view_sizes
from evmill.labels.importing.timing import at_samples
from evmill.labels.table import BOX, FRAME_BOX, box_table, named
from evmill.labels.tracks import with_track_ids

_PATIENCE = 5


@dataclass(frozen=True)
class ImportOptions:
    """The keys of `labels` in sequence.yaml that say how a file lies on its sequence."""

    view: str | None = None
    ignore: Sequence[str] = ()
    size: Size | None = None
    first_frame: int | None = None
    time_offset_us: int | None = None
    gaps: str | None = None


@dataclass(frozen=True)
class Imported:
    boxes: pd.DataFrame
    """On the grid, each with a track, and with `stated_moving`."""
    ignored: pd.DataFrame
    """Regions that are neither object nor background."""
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
    notes.merge(found.notes)
    sizes = view_sizes(calibration)
    view = options.view or likely_view(found, sizes, notes)
    found.boxes = at_size(found, sizes[view], options.size, notes)
    if found.is_timed:
        boxes, covered = at_samples(found, recorded, options.time_offset_us, options.gaps, notes)
    else:
        boxes, covered = _at_frames(found, recorded, options, notes)
    boxes = _inside(found, _without_classes(found, boxes, options.ignore, lookup, notes), sizes[view], notes)
    samples = set(recorded.samples.tolist())
    kept = [box for box in boxes if box.image in samples]
    notes.drop(found.path, len(boxes) - len(kept), "boxes", "their frames are no samples", quiet=True)
    objects, regions = classified(found, kept, lookup, notes)
    table = _on_grid(with_tracks(found, objects, covered, notes), view, calibration, recorded)
    ignored = _on_grid(regions, view, calibration, recorded)
    notes.drop(found.path, len(kept) - len(table) - len(ignored), "boxes", "the lens model has no place for them")
    return Imported(table, ignored, np.isin(recorded.samples, covered), view)


def dataset_class(box: FileBox, lookup: Mapping[str, str]) -> str:
    if box.label.lower() not in lookup:
        if box.label.lstrip("-").isdecimal():
            mend = "Name the file's class numbers with `classes`"
        else:
            mend = "Add it to `labels.classes` in params.yaml, or to the label file's `ignore`"
        raise EvmillError(
            f"{box.place}: the class {box.label} is none of {', '.join(dict.fromkeys(lookup.values()))}. {mend}."
        )
    return lookup[box.label.lower()]


def classified(
    found: BoxFile, boxes: list[FileBox], lookup: Mapping[str, str], notes: Notes
) -> tuple[list[FileBox], list[FileBox]]:
    """The objects and the regions to ignore, under the dataset's classes. A region of another class stands for any."""
    if found.is_table_guessed:
        notes.stop(
            "classes",
            f"{found.path} names no classes, and datasets with this sensor number them differently. Set `classes` "
            "(--classes for a review) to their names, or to 1mpx or etram.",
        )
    if found.has_public_classes:
        foreign = Counter(box.label for box in boxes if box.label.lower() not in lookup)
        for label, count in sorted(foreign.items()):
            why = "`labels.classes` in params.yaml lacks it, so they are regions to ignore"
            notes.leave_out(found.path, f"the boxes of {label}", why, count)
        boxes = [box._replace(role="ignored") if box.label in foreign else box for box in boxes]
    objects = [box._replace(label=dataset_class(box, lookup)) for box in boxes if box.role == "object"]
    regions = [box._replace(label=lookup.get(box.label.lower(), "")) for box in boxes if box.role != "object"]
    if regions:
        notes.holds(f"{found.path}: {len(regions):,} crowd or ignore regions count as neither object nor background.")
    return objects, regions


def with_tracks(found: BoxFile, boxes: list[FileBox], covered: Array, notes: Notes) -> list[FileBox]:
    """The file's own ids stay. Boxes that have none, or repeat one within a frame, are tracked."""
    seen, loose = set(), []
    for row, box in enumerate(boxes):
        if box.track_id < 0 or (box.image, box.track_id) in seen:
            loose.append(row)
        seen.add((box.image, box.track_id))
    repeated = [boxes[row] for row in loose if boxes[row].track_id >= 0]
    if repeated:
        why = f"a frame has one id twice, first at {repeated[0].place}, so the second got a track of its own"
        notes.repair(found.path, len(repeated), "track ids", why)
    if not loose:
        return boxes
    places = np.array([boxes[row].box for row in loose])
    table = box_table(frame=[boxes[row].image for row in loose], **named(BOX, places))
    ids = with_track_ids(table, np.union1d(covered, table["frame"]), "emot", _PATIENCE, 0)["track_id"].tolist()
    first, tracked = max(box.track_id for box in boxes) + 1, list(boxes)
    for row, number in zip(loose, ids, strict=True):
        tracked[row] = boxes[row]._replace(track_id=first + number)
    return tracked


def _at_frames(found: BoxFile, recorded: Recorded, options: ImportOptions, notes: Notes) -> tuple[list[FileBox], Array]:
    matches, frames = match_images(found, recorded, options.first_frame, notes), set(recorded.frames.tolist())
    strays = [key for key in found.images if matches.get(key) not in frames]
    if strays and len(strays) == len(found.images):
        raise no_such_frame(found, strays[0], recorded.frames)
    boxes = [box._replace(image=matches[box.image]) for box in found.boxes if matches.get(box.image) in frames]
    if lost := len(found.boxes) - len(boxes):
        why = f"the sequence does not have their frames, first at {found.images[strays[0]].place}"
        notes.drop(found.path, lost, "boxes", why)
    covered = covered_frames(found, matches, recorded.frames, options.gaps, notes)
    if unlabelled := len(np.setdiff1d(recorded.samples, covered)):
        notes.remark(f"{found.path} says nothing of {unlabelled:,} samples, which stay unlabelled.")
    return boxes, covered


def _without_classes(
    found: BoxFile, boxes: list[FileBox], ignore: Sequence[str], lookup: Mapping[str, str], notes: Notes
) -> list[FileBox]:
    """MOTChallenge's occluders are posts and walls, which hide no unlabelled object."""
    unwanted = {name.lower() for name in ignore} | {"occluder", "occluder on the ground", "occluder full"}
    unwanted -= set(lookup)
    for label, count in sorted(Counter(box.label for box in boxes if box.label.lower() in unwanted).items()):
        notes.leave_out(found.path, f"the boxes of {label}", "that class is ignored", count)
    return [box for box in boxes if box.label.lower() not in unwanted]


def _inside(found: BoxFile, boxes: list[FileBox], size: Size, notes: Notes) -> list[FileBox]:
    inside = [box for box in boxes if not is_outside(box, size)]
    why = f"they lie outside the {size[0]}x{size[1]} image; if many do, check `view` and `size`"
    notes.drop(found.path, len(boxes) - len(inside), "boxes", why)
    return inside


def _share(box: FileBox, name: str) -> float:
    """Gives an attribute that is a share from 0 to 1. Whole numbers may be levels, as KITTI's are."""
    value = box.attributes.get(name)
    return value if isinstance(value, float) and 0 <= value <= 1 else np.nan


def _attributes(box: FileBox) -> str:
    shares = {name for name in ("truncation", "occlusion") if not np.isnan(_share(box, name))}
    others = {name: value for name, value in box.attributes.items() if name not in shares}
    return json.dumps(others, sort_keys=True, ensure_ascii=False) if others else ""


def _on_grid(boxes: list[FileBox], view: str, calibration: Calibration, recorded: Recorded) -> pd.DataFrame:
    own = np.array([box.box for box in boxes], np.float64).reshape(-1, 4)
    on_grid = to_grid(calibration, view, own)
    frames = np.array([box.image for box in boxes], np.int64)
    table = box_table(
        frame=frames,
        t_us=recorded.t_us[np.searchsorted(recorded.samples, frames)],
        track_id=[box.track_id for box in boxes],
        label=[box.label for box in boxes],
        confidence=[box.confidence for box in boxes],
        source="imported",
        truncation=[_share(box, "truncation") for box in boxes],
        occlusion=[_share(box, "occlusion") for box in boxes],
        attributes=[_attributes(box) for box in boxes],
        **named(BOX, on_grid),
        **(named(FRAME_BOX, own) if view == "frame" else {}),
    )
    table["stated_moving"] = np.array([np.nan if box.moving is None else box.moving for box in boxes], np.float64)
    return table[np.isfinite(on_grid).all(axis=1)].sort_values("frame", kind="stable", ignore_index=True)
