"""Scores a baseline's boxes against the dataset's labels, and stores them for scoring against any other truth."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.inputs.boxes.box_files import EDGE
from evmill.json_files import dump_json
from evmill.labels.table import join
from evmill.outputs.evaluation.boxes import box_scores
from evmill.outputs.evaluation.pairs import BoxPairing, by_tag
from evmill.outputs.evaluation.tracks import track_scores
from evmill.outputs.exports.view import ExportView, Run

Predictions = list[tuple[ExportView, Run, pd.DataFrame]]

SURE = 0.3
"""Precision, recall and tracking count the boxes above this score; AP takes them all."""


def scores_of(predictions: Predictions, one_class: bool = False, with_tracks: bool = False) -> dict[str, Any]:
    pairs = []
    for view, run, boxes in predictions:
        tables = view.boxes[view.boxes["frame"].isin(run.frames["frame"])], boxes
        truth, result = (table.assign(label="object") if one_class else table for table in tables)
        pairs.append(BoxPairing(truth, result, view.sequence.tags))

    def score(group: list[BoxPairing]) -> dict[str, Any]:
        sure = [BoxPairing(pair.truth, pair.result[pair.result["confidence"] >= SURE]) for pair in group]
        rates = {key: value for key, value in box_scores(sure).items() if key in ("precision", "recall")}
        return (track_scores(sure) if with_tracks else {}) | box_scores(group) | rates

    return by_tag(score, pairs)


def write_predictions(folder: Path, predictions: Predictions) -> None:
    """<sequence>/boxes.json in COCO's form, by sample. Of fixed windows, each sample takes its nearest."""
    found: dict[str, list[pd.DataFrame]] = {}
    for view, run, boxes in predictions:
        times_us = view.sequence.frames.set_index("frame")["t_us"]
        nearest = run.frames.assign(
            gap=np.abs(run.frames["t_us"].to_numpy() - times_us[run.frames["sample"]].to_numpy())
        )
        nearest = nearest.sort_values("gap", kind="stable").drop_duplicates("sample").set_index("frame")["sample"]
        boxes = boxes[boxes["frame"].isin(nearest.index)]
        found.setdefault(view.name, []).append(boxes.assign(frame=boxes["frame"].map(nearest)))
    for name, parts in found.items():
        table = join(parts)
        labels, frames = sorted(set(table["label"])), sorted(set(table["frame"].tolist()))
        annotations = [
            {
                "image_id": box.frame,
                "category_id": labels.index(box.label),
                "track_id": box.track_id,
                "score": round(box.confidence, 4),
            }
            | {"bbox": np.round([box.x + EDGE, box.y + EDGE, max(box.w, 0.1), max(box.h, 0.1)], 2)}
            for box in table.itertuples()
        ]
        content = {"images": [{"id": frame, "frame": frame} for frame in frames], "annotations": annotations}
        content["categories"] = [{"id": number, "name": label} for number, label in enumerate(labels)]
        (folder / name).mkdir(parents=True)
        (folder / name / "boxes.json").write_text(dump_json(content, None))
