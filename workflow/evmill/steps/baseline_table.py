"""TUMTraf Event's Table VI: the RGB detector, the event detector, and early and late fusion, on all test objects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evmill.baselines.data import labelled_runs
from evmill.baselines.results import Predictions, scores_of, write_predictions
from evmill.dataset.reader import Dataset, LocalStore
from evmill.errors import EvmillError
from evmill.exports.view import Choice, Run, View
from evmill.formats.boxes.box_files import read_boxes
from evmill.geometry.boxes import areas, clip
from evmill.geometry.warp import grey
from evmill.labels.fusion import in_motion_mask
from evmill.labels.policy import Policy, Timeline, label_by_fusion
from evmill.labels.table import BOX, box_table, named, rows_by_frame
from evmill.steps._label_sources import LabelSources
from evmill.steps.job import Job
from evmill.storage.json_files import write_json

_TRAINED = {"EB": "event-yolo", "EF-1": "fused-yolo-moving", "EF-2": "fused-yolo"}


def run(job: Job) -> None:
    dataset, policy = Dataset(LocalStore(job.inputs["dataset"].parent)), Policy(**job.params["fusion"])
    methods: dict[str, Predictions] = {name: [] for name in ("RGB", *_TRAINED, "SLF", "STLF")}
    for view, part in labelled_runs(dataset, Choice("table"), "test", ("event", "frame")):
        found = {"RGB": _rgb(job, view, part)} | {
            name: _trained(job, role, view, part) for name, role in _TRAINED.items()
        }
        timeline = Timeline(
            part.frames["frame"].to_numpy(), part.frames["t_us"].to_numpy(), np.ones(len(part.frames), bool)
        )
        for name in ("SLF", "STLF"):
            found[name] = label_by_fusion(found["RGB"], found["EB"], timeline, replace(policy, fusion=name.lower()))
        for name, boxes in found.items():
            methods[name].append((view, part, boxes.assign(track_id=-1)))
    for name, predictions in methods.items():
        write_predictions(job.out / "predictions" / name, predictions)
    write_json(job.out / "scores.json", {name: scores_of(predictions) for name, predictions in methods.items()})
    job.notes.warn("Unless the test labels were reviewed, they come from the RGB detector, and so favour it.")


def _rgb(job: Job, view: View, part: Run) -> pd.DataFrame:
    source, sequence = job.part(f"{view.name}/"), view.sequence
    if "detections" not in source.inputs:
        raise EvmillError(f"{view.name} has no RGB detections to compare with. See `labels.detector` in params.yaml.")
    samples = {key: part.frames[key].to_numpy() for key in ("frame", "t_us")}
    boxes = LabelSources(source, samples, sequence.calibration).detected("detections")[0]
    boxes[BOX] = clip(boxes[BOX].to_numpy(), view.size)
    boxes = boxes[areas(boxes[BOX].to_numpy()) > 4].reset_index(drop=True)
    moving, rows_of = np.zeros(len(boxes), bool), rows_by_frame(boxes)
    for row, frame in part.frames["frame"].items():
        if frame in rows_of:
            pair = (grey(np.asarray(sequence[i].rgb)) for i in (row, row - 1 if row else len(sequence) > 1))
            moving[rows_of[frame]] = in_motion_mask(boxes[BOX].to_numpy()[rows_of[frame]], *pair)
    return boxes.assign(moving=moving)


def _trained(job: Job, role: str, view: View, part: Run) -> pd.DataFrame:
    frames = set(part.frames["frame"])
    found = [
        box
        for box in read_boxes(job.inputs[role] / "predictions" / view.name / "boxes.json").boxes
        if box.image in frames
    ]
    columns = {"frame": [box.image for box in found], "label": [box.label for box in found]}
    return box_table(
        **columns, confidence=[box.confidence for box in found], **named(BOX, np.array([box.box for box in found]))
    )
