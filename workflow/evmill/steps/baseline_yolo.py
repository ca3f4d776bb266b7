"""Trains and scores an Ultralytics detector on the event images or on the blends."""

import shutil

import cv2
import numpy as np

from evmill.baselines.data import labelled_runs
from evmill.baselines.results import scores_of, write_predictions
from evmill.baselines.training import check_device
from evmill.baselines.yolo import input_size, train_yolo
from evmill.dataset.reader import Dataset, LocalStore
from evmill.exports.view import Choice
from evmill.labels.table import BOX, box_table, join, named
from evmill.labels.yolo import Network
from evmill.steps.job import Job
from evmill.storage.json_files import write_json


def run(job: Job) -> None:
    params, dataset = job.params, Dataset(LocalStore(job.inputs["dataset"].parent))
    choice, cameras = (
        Choice("yolo", params["images"], params["labels"]),
        ("event", "frame")[: 1 + (params["images"] == "fused")],
    )
    training, test = (labelled_runs(dataset, choice, split, cameras) for split in ("train", "test"))
    check_device(params["device"])
    trained = train_yolo(
        training, dataset.classes, params, job.files.get("weights"), job.scratch, job.threads, job.progress
    )
    shutil.copyfile(trained, job.out / "weights.pt")
    network = Network(
        job.out / "weights.pt", ("detect",), job.threads, params["device"], input_size(training, params["size"])
    )
    predictions = []
    for view, part in test:
        pictures = (cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR) for data in view.images(part.frames))
        tables = [
            box_table(frame=[frame] * len(boxes), label=names, confidence=scores, **named(BOX, boxes))
            for frame, (boxes, scores, names) in zip(part.frames["frame"], network.detect(pictures, 8), strict=True)
        ]
        predictions.append((view, part, join(tables)))
    write_predictions(job.out / "predictions", predictions)
    write_json(job.out / "scores.json", scores_of(predictions))
