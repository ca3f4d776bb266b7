"""Trains TUMTraf EMOT's detector on one of the fixed-window image sequences, and scores it with its tracker."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from evmill.arrays import Array
from evmill.artifacts.dataset import Baseline
from evmill.baselines.data import Crops, as_input, blanked, labelled_runs
from evmill.baselines.emot import EmotDetector
from evmill.baselines.event_inputs import COUNT_LEVELS, counts_on_grid
from evmill.baselines.results import SURE, scores_of, write_predictions
from evmill.baselines.training import Training, train
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.geometry.boxes import clip, from_corners
from evmill.labels.table import BOX, box_table, join, named
from evmill.labels.tracking import track_emot
from evmill.outputs.exports.view import Choice, ExportView, Run

_SCHEDULES = {"small": (1200, 8, 224, 4e-3), "paper": (60_000, 16, 416, 5e-4)}
"""Steps, batch, side of the crops, and learning rate."""


def run(dataset: Dataset, params: dict[str, Any], out: Baseline, task: Task) -> None:
    choice = Choice("emot", labels="moving", window_ms=params["window_ms"])
    training, test = (labelled_runs(dataset, choice, split, ("event",)) for split in ("train", params["split"]))
    steps, batch, side, rate = _SCHEDULES[params["size"]]
    torch.manual_seed(params["seed"])
    model = EmotDetector(params["size"], len(dataset.classes), params["mcd"])
    crops = Crops(training, _polarities, dataset.classes, 1, batch, side, params["seed"], speck=COUNT_LEVELS[1])
    schedule = Training(params["steps"] or steps, rate, params["device"], params["workers"])
    train(model, crops, schedule, task.scratch / "state.pt", task.progress)
    torch.save(model.state_dict(), out.weights.path)
    predictions = [(view, part, _tracked(params, model, view, part, dataset.classes)) for view, part in test]
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions, with_tracks=True))


def _polarities(view: ExportView, row: int) -> Array:
    """The paper's polarity count image of one window."""
    length_us = round((view.choice.window_ms or 0) * 1000)
    start_us = int(view.frames["t_us"].iloc[row]) - length_us // 2
    return blanked(counts_on_grid(view.sequence, start_us, start_us + length_us), view, row)


def _tracked(
    params: dict[str, Any], model: EmotDetector, view: ExportView, part: Run, classes: list[str]
) -> pd.DataFrame:
    found = []
    for row in part.frames.index:
        inputs = as_input(_polarities(view, row)[None, None]).to(params["device"])
        spans, scores, numbers = (tensor.cpu().numpy() for tensor in model.detect(inputs))
        found.append((clip(from_corners(spans.astype(np.float64)), view.size), scores, numbers))
    patience = round(500 / params["window_ms"])
    ids = track_emot(((boxes, scores) for boxes, scores, _ in found), patience, SURE, params["motion_cues"])
    return join(
        [
            box_table(
                frame=[frame] * len(boxes),
                track_id=own,
                label=[classes[n] for n in numbers],
                confidence=scores,
                **named(BOX, boxes),
            )
            for frame, (boxes, scores, numbers), own in zip(part.frames["frame"], found, ids, strict=True)
        ]
    )
