"""Reads the submissions that go image by image: Ultralytics' text files, and lists of COCO results."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.class_tables import class_table
from evmill.inputs.boxes.records import EDGE, image_name, read_json_text
from evmill.inputs.boxes.yolo import read_yolo
from evmill.outputs.evaluation.scored_samples import SampleKey, ScoredSamples, Submission, SubmittedRow

_TO_EDGE = np.array([EDGE, EDGE, 0, 0])
"""Added to a box, this makes it count from the image's edge and not from the first pixel's centre."""
_UNIT_SIZE = (1, 1)
"""Read for an image of this size, YOLO's boxes stay shares of their image."""


def read_ultralytics_labels(scored: ScoredSamples, path: Path, texts: list[Path], notes: Notes) -> Submission:
    """Reads one text file an image. Ultralytics writes none for an image without a detection."""
    listed_classes = class_table(None, texts[0].parent).names.values()
    classes = list(listed_classes or scored.dataset.classes)
    try:
        box_file = read_yolo(path, classes, _UNIT_SIZE)
    except EvmillError as error:
        scored.faults += _faults_of_each(texts, classes) or [f"Malformed: {error}"]
        return scored.submission([], set())

    samples = {}
    for key, image in box_file.images.items():
        if sample := scored.sample_named(image.name or ""):
            samples[key] = sample
        else:
            scored.faults.append(f"Extra: {image.place} names no sample.")
    views = {view for view, _ in samples.values()}
    scored.note_missing_views(views, "If it has no detection, add an empty file for one of its images.")
    scored.note_dropped_boxes(box_file)

    rows: list[SubmittedRow] = []
    for box in box_file.boxes:
        if box.image in samples:
            view, frame = samples[box.image]
            scale = np.tile(scored.views[view].calibration.grid_size, 2)
            box_px = (np.array(box.box) + _TO_EDGE) * scale - _TO_EDGE
            rows.append((view, frame, box.track_id, box.label, *box_px, box.confidence))
    if len(rows) > 1 and all(box.confidence == 1 for box in box_file.boxes):
        notes.warn(f"{path} has no scores, so its boxes cannot be ranked. Predict with `save_conf=True`.")
    return scored.submission(rows, views)


def read_coco_results(scored: ScoredSamples, path: Path) -> Submission | None:
    """Reads a list of COCO results. Ultralytics names the images, and other tools give the COCO export's ids.

    It gives None for another JSON file, and for a list that may be the labels of a dataset's only sequence.
    """
    entries = read_json_text(path)
    if not isinstance(entries, list):
        return None
    images = [_image_of(entry) for entry in entries]
    named = [scored.sample_named(image_name(image)) if isinstance(image, str) else None for image in images]
    if len(scored.views) == 1 and not any(named) and not scored.split:
        return None
    has_ids = any(isinstance(image, int) for image in images)
    sample_of_id = _exported_image_ids(scored) if has_ids else {}

    rows = []
    for row, entry in enumerate(entries):
        image = images[row]
        sample = sample_of_id.get(image) if isinstance(image, int) else named[row]
        if fault := _fault_in(entry, len(scored.dataset.classes)):
            scored.faults.append(f"Malformed: entry {row + 1} {fault}.")
        elif sample is None:
            scored.faults.append(f"Extra: entry {row + 1} is of the image {str(image)[:60]}, which is no sample.")
        else:
            rows.append(_as_row(entry, sample, scored.dataset.classes))

    views = {view for view, *_ in rows}
    scored.note_missing_views(views, "If it has no detection, add one box with a score of 0.")
    return scored.submission(rows, views)


def _faults_of_each(texts: list[Path], classes: list[str]) -> list[str]:
    """Reads YOLO's files one by one, to name every file that is malformed and not only the first."""
    faults = []
    for file in texts:
        try:
            read_yolo(file, classes, _UNIT_SIZE)
        except EvmillError as error:
            faults.append(f"Malformed: {error}")
    return faults


def _image_of(entry: Any) -> Any:
    """Gives the name or the id of a COCO result's image, or None if it has neither."""
    if not isinstance(entry, dict):
        return None
    return entry.get("file_name", entry.get("image_id"))


def _as_row(entry: dict[str, Any], sample: SampleKey, classes: list[str]) -> SubmittedRow:
    """Converts a sound COCO result, whose classes count from 1."""
    label = classes[entry["category_id"] - 1]
    box_px = np.array(entry["bbox"]) - _TO_EDGE
    return (*sample, entry.get("track_id", -1), label, *box_px, entry["score"])


def _fault_in(entry: Any, class_count: int) -> str | None:
    """Says what is wrong with a COCO result, in words that follow `entry 7`. A sound one gives None."""
    if not isinstance(entry, dict) or not {"category_id", "bbox", "score"} <= entry.keys():
        return "needs `image_id`, `category_id`, `bbox` and `score`"

    category = entry["category_id"]
    if not isinstance(category, int) or not 1 <= category <= class_count:
        return f"has the class {str(category)[:20]}, where the dataset has 1 to {class_count}"

    box = entry["bbox"]
    has_four_values = isinstance(box, list) and len(box) == 4
    if not has_four_values or not all(map(_is_finite_number, [*box, entry["score"]])):
        return "needs four numbers as `bbox`, and one as `score`"
    if not isinstance(entry.get("track_id", -1), int):
        return "needs a whole number as `track_id`"
    if min(box[2:]) < 0:
        return "has a box with a negative width or height"
    return None


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _exported_image_ids(scored: ScoredSamples) -> dict[int, SampleKey]:
    """Gives the sample of each image id in the COCO export of the scored split."""
    problem = "The results have numbers for their images, which depend on the export."
    if scored.only_split is None:
        raise EvmillError(f"{problem} Give --split.")
    calibrations = [view.calibration for view in scored.views.values()]
    camera_sets = {(bool(each.frame_camera), bool(each.event_camera)) for each in calibrations}
    if len(camera_sets) > 1:
        raise EvmillError(f"{problem} The sequences' cameras differ, so add each `file_name`.")

    samples = []
    for name, view in sorted(scored.views.items()):
        is_exported = view.frames["labelled"] & (view.splits == scored.only_split)
        samples += [(name, frame) for frame in view.frames["frame"][is_exported].tolist()]
    return dict(enumerate(samples, 1))
