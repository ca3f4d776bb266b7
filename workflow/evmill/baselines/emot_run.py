"""Trains TUMTraf EMOT's detector on one of the fixed-window image sequences, and scores it with its tracker."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from evmill.arrays import Array
from evmill.artifacts.dataset import Baseline
from evmill.baselines.crops import Crops
from evmill.baselines.data import CAMERAS, as_input, blanked, labelled_runs
from evmill.baselines.emot import EmotDetector
from evmill.baselines.event_inputs import COUNT_LEVELS, counts_on_grid
from evmill.baselines.results import SURE_SCORE, scores_of, write_predictions
from evmill.baselines.training import Schedule, Training, train
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.geometry.boxes import clip, from_corners
from evmill.labels.table import BOX, box_table, join, named
from evmill.labels.tracking.trackers import track_emot
from evmill.outputs.exports.view import Choice, ExportView, Run

_SCHEDULES = {
    "small": Schedule(steps=1200, batch=8, side_px=224, rate=4e-3),
    "paper": Schedule(steps=60_000, batch=16, side_px=416, rate=5e-4),
}
"""The training of each size."""
_PATIENCE_MS = 500
"""The tracker waits this long for a lost object."""


class _WindowDetections(NamedTuple):
    """The objects that the detector found in one window."""

    boxes: Array
    scores: Array
    class_numbers: Array


def train_and_score(dataset: Dataset, options: dict[str, Any], out: Baseline, task: Task) -> None:
    """Writes the weights, the predictions and the scores. `options` are the settings under `baselines`."""
    choice = Choice("emot", labels="moving", window_ms=options["window_ms"])
    training_runs = labelled_runs(dataset, choice, "train", CAMERAS["events"])
    scored_runs = labelled_runs(dataset, choice, options["split"], CAMERAS["events"])

    schedule = _SCHEDULES[options["size"]]
    torch.manual_seed(options["seed"])
    model = EmotDetector(options["size"], len(dataset.classes), options["mcd"])
    crops = Crops(
        training_runs,
        polarity_counts,
        dataset.classes,
        clip_frames=1,
        batch=schedule.batch,
        side_px=schedule.side_px,
        seed=options["seed"],
        noise_level=COUNT_LEVELS[1],
    )
    train(model, crops, Training.of(schedule, options), task.scratch / "state.pt", task.progress)
    torch.save(model.state_dict(), out.weights.path)

    predictions = []
    for view, run in scored_runs:
        predictions.append((view, run, _tracked_boxes(model, view, run, dataset.classes, options)))
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions, with_tracks=True))


def polarity_counts(view: ExportView, row: int) -> Array:
    """Gives the paper's polarity count image of one window, as bytes of shape (rows, columns, 2)."""
    length_us = round((view.choice.window_ms or 0) * 1000)
    start_us = int(view.frames["t_us"].iloc[row]) - length_us // 2
    counts = counts_on_grid(view.sequence, start_us, start_us + length_us)
    return blanked(counts, view, row)


def _tracked_boxes(
    model: EmotDetector, view: ExportView, run: Run, classes: list[str], options: dict[str, Any]
) -> pd.DataFrame:
    """Detects the objects in each window of a run, and links them into tracks."""
    windows = [_detect(model, view, row, options["device"]) for row in run.frames.index]
    boxes_and_scores = [(window.boxes, window.scores) for window in windows]
    patience = round(_PATIENCE_MS / options["window_ms"])
    ids_by_window = track_emot(boxes_and_scores, patience, SURE_SCORE, options["motion_cues"])

    tables = []
    for frame, window, ids in zip(run.frames["frame"], windows, ids_by_window, strict=True):
        table = box_table(
            frame=[frame] * len(ids),
            track_id=ids,
            label=[classes[number] for number in window.class_numbers],
            confidence=window.scores,
            **named(BOX, window.boxes),
        )
        tables.append(table)
    return join(tables)


def _detect(model: EmotDetector, view: ExportView, row: int, device: str) -> _WindowDetections:
    """Runs the detector on one window."""
    inputs = as_input(polarity_counts(view, row)[None, None]).to(device)
    spans, scores, class_numbers = (tensor.cpu().numpy() for tensor in model.detect(inputs))
    boxes = clip(from_corners(spans.astype(np.float64)), view.size)
    return _WindowDetections(boxes, scores, class_numbers)
