"""Scores a baseline's boxes against the dataset's labels, and stores them for scoring against any other truth."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.inputs.boxes.box_files import EDGE, read_boxes
from evmill.json_files import dump_json
from evmill.labels.table import BOX, box_table, join, named
from evmill.outputs.evaluation.boxes import box_scores
from evmill.outputs.evaluation.pairs import BoxPairing, by_tag
from evmill.outputs.evaluation.tracks import track_scores
from evmill.outputs.exports.view import ExportView, Run

Predictions = list[tuple[ExportView, Run, pd.DataFrame]]
"""Each run that was scored, with its view and the table of the boxes that were predicted in it."""

SURE_SCORE = 0.3
"""Precision, recall and tracking count the boxes from this score on. AP takes them all."""
ONE_CLASS = "object"
"""The class of every box, for a baseline that tells no classes apart."""

_FILE = "boxes.json"
_LEAST_SIDE_PX = 0.1
"""A stored box is at least this wide and high, so that one that was cut to the image's edge still has an area."""


def scores_of(predictions: Predictions, one_class: bool = False, with_tracks: bool = False) -> dict[str, Any]:
    """Gives the scores of all predictions, and of those of each tag. With `one_class`, classes are not compared."""
    pairs = []
    for view, run, boxes in predictions:
        truth = view.boxes[view.boxes["frame"].isin(run.frames["frame"])]
        if one_class:
            truth = truth.assign(label=ONE_CLASS)
            boxes = boxes.assign(label=ONE_CLASS)
        pairs.append(BoxPairing(truth, boxes, view.sequence.tags))
    return by_tag(lambda group: _group_scores(group, with_tracks), pairs)


def write_predictions(folder: Path, predictions: Predictions) -> None:
    """Writes each sequence's boxes to <sequence>/boxes.json in COCO's form, by the frame numbers of its samples."""
    tables_by_sequence: dict[str, list[pd.DataFrame]] = {}
    for view, run, boxes in predictions:
        tables_by_sequence.setdefault(view.name, []).append(_at_samples(view, run, boxes))

    for name, tables in tables_by_sequence.items():
        content = _as_coco(join(tables))
        (folder / name).mkdir(parents=True)
        (folder / name / _FILE).write_text(dump_json(content, None))


def read_predictions(folder: Path, view: ExportView, run: Run) -> pd.DataFrame:
    """Reads the boxes that `write_predictions` stored for the frames of a run, without their tracks."""
    frames = set(run.frames["frame"])
    stored = read_boxes(folder / view.name / _FILE).boxes
    in_run = [box for box in stored if box.image in frames]
    return box_table(
        frame=[box.image for box in in_run],
        label=[box.label for box in in_run],
        confidence=[box.confidence for box in in_run],
        **named(BOX, np.array([box.box for box in in_run])),
    )


def _group_scores(pairs: list[BoxPairing], with_tracks: bool) -> dict[str, Any]:
    """Scores some runs together."""
    sure_pairs = []
    for pair in pairs:
        is_sure = pair.result["confidence"] >= SURE_SCORE
        sure_pairs.append(BoxPairing(pair.truth, pair.result[is_sure]))

    scores = track_scores(sure_pairs) if with_tracks else {}
    rates = {key: value for key, value in box_scores(sure_pairs).items() if key in ("precision", "recall")}
    return scores | box_scores(pairs) | rates


def _at_samples(view: ExportView, run: Run, boxes: pd.DataFrame) -> pd.DataFrame:
    """Numbers a run's boxes by their samples' frames. Where the run has fixed windows, a sample takes its nearest."""
    sample_times_us = view.sequence.frames.set_index("frame")["t_us"]
    gaps_us = np.abs(run.frames["t_us"].to_numpy() - sample_times_us[run.frames["sample"]].to_numpy())
    nearest = run.frames.iloc[np.argsort(gaps_us, kind="stable")].drop_duplicates("sample")
    sample_of_frame = nearest.set_index("frame")["sample"]

    boxes = boxes[boxes["frame"].isin(sample_of_frame.index)]
    return boxes.assign(frame=boxes["frame"].map(sample_of_frame))


def _as_coco(table: pd.DataFrame) -> dict[str, Any]:
    """Gives a table of boxes as the content of a COCO file, which counts pixels from the image's edge."""
    labels = sorted(set(table["label"]))
    frames = sorted(set(table["frame"].tolist()))
    annotations = []
    for box in table.itertuples():
        width = max(box.w, _LEAST_SIDE_PX)
        height = max(box.h, _LEAST_SIDE_PX)
        annotation = {
            "image_id": box.frame,
            "category_id": labels.index(box.label),
            "track_id": box.track_id,
            "score": round(box.confidence, 4),
            "bbox": np.round([box.x + EDGE, box.y + EDGE, width, height], 2),
        }
        annotations.append(annotation)
    return {
        "images": [{"id": frame, "frame": frame} for frame in frames],
        "annotations": annotations,
        "categories": [{"id": number, "name": label} for number, label in enumerate(labels)],
    }
