"""TUMTraf Event's Table VI: the RGB detector, the event detector, and early and late fusion, on all test objects."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
import pandas as pd

from evmill.artifacts.dataset import Baseline, DatasetIndex
from evmill.artifacts.labels import Detections
from evmill.config.labels import LabelSection
from evmill.dataset.reader import open_built
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.errors import EvmillError
from evmill.geometry.boxes import areas, clip
from evmill.geometry.warp import grey
from evmill.inputs.boxes.box_files import read_boxes
from evmill.labels.fusion import in_motion_mask
from evmill.labels.policy import Policy, Timeline, label_by_fusion
from evmill.labels.table import BOX, box_table, named, rows_by_frame
from evmill.outputs.exports.view import Choice, ExportView, Run
from evmill.steps.baselines.training import YOLO, trains
from evmill.steps.labels.sources import LabelSources
from evmill.steps.scopes import BaselineRun

_TRAINED = {"EB": "event-yolo", "EF-1": "fused-yolo-moving", "EF-2": "fused-yolo"}


_FUSION_KEYS = {"event_confidence", "fusion_confidence", "fusion_distance_px", "fusion_event_weight", "fusion_trust"}


class BaselineTableSettings(StepSettings):
    split: str
    fusion: dict[str, float]
    classes: list[tuple[str, list[str]]]

    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        labels = run.params.labels
        if run.name != "table":
            return None
        return cls(
            split=run.params.baselines.split,
            fusion=labels.model_dump(include=_FUSION_KEYS),
            classes=list(labels.classes.items()),
        )

    @property
    def runs_network(self) -> bool:
        return True


@trains
def baseline_table(
    index: DatasetIndex,
    trained: Annotated[
        dict[str, Baseline], At(lambda run: [other for other in run.dataset.baselines if other.name in YOLO])
    ],
    detections: Annotated[dict[str, Detections], At(lambda run: run.dataset.views)],
    settings: BaselineTableSettings,
    out: Baseline,
    task: Task,
) -> None:
    from evmill.baselines.data import labelled_runs
    from evmill.baselines.results import Predictions, scores_of, write_predictions

    policy = Policy.of(LabelSection.model_validate(settings.fusion | {"tracker": "emot"}))
    methods: dict[str, Predictions] = {name: [] for name in ("RGB", *_TRAINED, "SLF", "STLF")}
    for view, part in labelled_runs(open_built(index), Choice("table"), settings.split, ("event", "frame")):
        found = {"RGB": _rgb(detections.get(view.name), view, part, settings, task)}
        found |= {name: _trained(trained[baseline], view, part) for name, baseline in _TRAINED.items()}
        timeline = Timeline(
            part.frames["frame"].to_numpy(), part.frames["t_us"].to_numpy(), np.ones(len(part.frames), bool)
        )
        for name in ("SLF", "STLF"):
            found[name] = label_by_fusion(found["RGB"], found["EB"], timeline, replace(policy, fusion=name.lower()))
        for name, boxes in found.items():
            methods[name].append((view, part, boxes.assign(track_id=-1)))
    for name, predictions in methods.items():
        write_predictions(out.predictions.path / name, predictions)
    out.scores.write({name: scores_of(predictions) for name, predictions in methods.items()})
    task.notes.unchecked("Unless the test labels were reviewed, they come from the RGB detector, and so favour it.")


def _rgb(
    detections: Detections | None, view: ExportView, part: Run, settings: BaselineTableSettings, task: Task
) -> pd.DataFrame:
    sequence = view.sequence
    if detections is None:
        raise EvmillError(f"{view.name} has no RGB detections to compare with. See `labels.detector` in params.yaml.")
    samples = {key: part.frames[key].to_numpy() for key in ("frame", "t_us")}
    boxes = LabelSources(task, settings.classes, samples, sequence.calibration).detected(detections)[0]
    boxes[BOX] = clip(boxes[BOX].to_numpy(), view.size)
    boxes = boxes[areas(boxes[BOX].to_numpy()) > 4].reset_index(drop=True)
    moving, rows_of = np.zeros(len(boxes), bool), rows_by_frame(boxes)
    for row, frame in part.frames["frame"].items():
        if frame in rows_of:
            neighbour = row - 1 if row else min(1, len(sequence) - 1)
            pair = (grey(np.asarray(sequence[i].rgb)) for i in (row, neighbour))
            moving[rows_of[frame]] = in_motion_mask(boxes[BOX].to_numpy()[rows_of[frame]], *pair)
    return boxes.assign(moving=moving)


def _trained(baseline: Baseline, view: ExportView, part: Run) -> pd.DataFrame:
    frames = set(part.frames["frame"])
    found = [
        box for box in read_boxes(baseline.predictions.path / view.name / "boxes.json").boxes if box.image in frames
    ]
    columns = {"frame": [box.image for box in found], "label": [box.label for box in found]}
    return box_table(
        **columns, confidence=[box.confidence for box in found], **named(BOX, np.array([box.box for box in found]))
    )
