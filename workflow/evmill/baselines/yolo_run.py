"""Trains and scores an Ultralytics detector on the event images or on the blends."""

from pathlib import Path
from typing import Any

import pandas as pd

from evmill.artifacts.dataset import Baseline
from evmill.baselines.data import CAMERAS, decoded, labelled_runs
from evmill.baselines.results import scores_of, write_predictions
from evmill.baselines.yolo import input_size, save_network, train_yolo
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.labels.detectors.yolo import UltralyticsNetwork
from evmill.labels.table import BOX, box_table, join, named
from evmill.outputs.exports.view import Choice, ExportView, Run

_DETECTION_BATCH = 8
"""The trained detector takes this many images at a time."""


def train_and_score(dataset: Dataset, options: dict[str, Any], weights: Path | None, out: Baseline, task: Task) -> None:
    """Writes the weights, the predictions and the scores. It starts from `weights`, if there are any.

    `options` are the settings under `baselines`, with the kinds of `images` and `labels` to learn from.
    """
    choice = Choice("yolo", options["images"], options["labels"])
    cameras = CAMERAS["both" if options["images"] == "fused" else "events"]
    training_runs = labelled_runs(dataset, choice, "train", cameras)
    scored_runs = labelled_runs(dataset, choice, options["split"], cameras)

    trained = train_yolo(training_runs, dataset.classes, options, weights, task.scratch, task.threads, task.progress)
    save_network(trained, out.weights.path)

    side_px = input_size(training_runs, options["size"])
    network = UltralyticsNetwork(out.weights.path, ("detect",), task.threads, options["device"], side_px)
    predictions = [(view, run, _detected_boxes(network, view, run)) for view, run in scored_runs]
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions))


def _detected_boxes(network: UltralyticsNetwork, view: ExportView, run: Run) -> pd.DataFrame:
    """Gives the table of what the network finds in the images of a run."""
    pictures = map(decoded, view.images(run.frames))
    detections = network.detect(pictures, _DETECTION_BATCH)
    tables = []
    for frame, (boxes, scores, names) in zip(run.frames["frame"], detections, strict=True):
        tables.append(box_table(frame=[frame] * len(boxes), label=names, confidence=scores, **named(BOX, boxes)))
    return join(tables)
