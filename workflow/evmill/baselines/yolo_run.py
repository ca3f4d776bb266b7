"""Trains and scores an Ultralytics detector on the event images or on the blends."""

import shutil
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.artifacts.dataset import Baseline
from evmill.baselines.data import labelled_runs
from evmill.baselines.results import scores_of, write_predictions
from evmill.baselines.yolo import input_size, train_yolo
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.labels.detectors.yolo import Network
from evmill.labels.table import BOX, box_table, join, named
from evmill.outputs.exports.view import Choice


def run(dataset: Dataset, params: dict[str, Any], weights: Path | None, out: Baseline, task: Task) -> None:
    choice = Choice("yolo", params["images"], params["labels"])
    cameras = ("event", "frame") if params["images"] == "fused" else ("event",)
    training, test = (labelled_runs(dataset, choice, split, cameras) for split in ("train", params["split"]))
    trained = train_yolo(training, dataset.classes, params, weights, task.scratch, task.threads, task.progress)
    shutil.copyfile(trained, out.weights.path)
    network = Network(
        out.weights.path, ("detect",), task.threads, params["device"], input_size(training, params["size"])
    )
    predictions = []
    for view, part in test:
        pictures = (cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR) for data in view.images(part.frames))
        tables = [
            box_table(frame=[frame] * len(boxes), label=names, confidence=scores, **named(BOX, boxes))
            for frame, (boxes, scores, names) in zip(part.frames["frame"], network.detect(pictures, 8), strict=True)
        ]
        predictions.append((view, part, join(tables)))
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions))
