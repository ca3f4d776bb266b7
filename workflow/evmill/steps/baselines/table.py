"""TUMTraf Event's Table VI: the RGB detector, the event detector, and early and late fusion, on all test objects."""

from typing import Annotated, Self

import pandas as pd

from evmill.artifacts.dataset import Baseline, DatasetIndex
from evmill.artifacts.labels import Detections
from evmill.config.labels import LabelSection
from evmill.dataset.reader import open_built
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.errors import EvmillError
from evmill.labels.policy import Policy
from evmill.outputs.exports.view import Choice, ExportView, Run
from evmill.steps.baselines.training import YOLO, baseline_step
from evmill.steps.labels.sources import LabelSources
from evmill.steps.scopes import BaselineRun

_TRAINED = {"EB": "event-yolo", "EF-1": "fused-yolo-moving", "EF-2": "fused-yolo"}
"""The baseline behind each of the paper's rows that has a trained network."""
_FUSION_KEYS = {"event_confidence", "fusion_confidence", "fusion_distance_px", "fusion_event_weight", "fusion_trust"}
"""The settings under `labels` that shape late fusion."""


class BaselineTableSettings(StepSettings):
    """The split that is scored, the settings of late fusion, and the dataset's classes with their aliases."""

    split: str
    fusion: dict[str, float]
    classes: list[tuple[str, list[str]]]

    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        if run.name != "table":
            return None
        labels = run.params.labels
        return cls(
            split=run.params.baselines.split,
            fusion=labels.model_dump(include=_FUSION_KEYS),
            classes=list(labels.classes.items()),
        )

    @property
    def runs_network(self) -> bool:
        return True


def _yolo_runs(run: BaselineRun) -> list[BaselineRun]:
    """Gives the baselines whose predictions the table compares."""
    return [other for other in run.dataset.baselines if other.name in YOLO]


@baseline_step
def baseline_table(
    index: DatasetIndex,
    trained: Annotated[dict[str, Baseline], At(_yolo_runs)],
    detections: Annotated[dict[str, Detections], At(lambda run: run.dataset.views)],
    settings: BaselineTableSettings,
    out: Baseline,
    task: Task,
) -> None:
    """Writes the predictions and the scores of each of the table's methods."""
    from evmill.baselines.data import CAMERAS, labelled_runs
    from evmill.baselines.late_fusion import late_fusions, rgb_boxes
    from evmill.baselines.results import Predictions, read_predictions, scores_of, write_predictions

    policy = Policy.of(LabelSection.model_validate(settings.fusion | {"tracker": "emot"}))
    methods: dict[str, Predictions] = {}
    for view, run in labelled_runs(open_built(index), Choice("table"), settings.split, CAMERAS["both"]):
        detected = _read_detections(detections.get(view.name), view, run, settings, task)
        found = {"RGB": rgb_boxes(detected, view, run)}
        for method, baseline in _TRAINED.items():
            found[method] = read_predictions(trained[baseline].predictions.path, view, run)
        found |= late_fusions(found["RGB"], found["EB"], run, policy)

        for method, boxes in found.items():
            methods.setdefault(method, []).append((view, run, boxes.assign(track_id=-1)))

    for method, predictions in methods.items():
        write_predictions(out.predictions.path / method, predictions)
    out.scores.write({method: scores_of(predictions) for method, predictions in methods.items()})
    task.notes.unchecked("Unless the test labels were reviewed, they come from the RGB detector, and so favour it.")


def _read_detections(
    detections: Detections | None, view: ExportView, run: Run, settings: BaselineTableSettings, task: Task
) -> pd.DataFrame:
    """Reads the RGB detector's boxes in the frames of a run, on the grid and with the dataset's classes."""
    if detections is None:
        raise EvmillError(f"{view.name} has no RGB detections to compare with. See `labels.detector` in params.yaml.")
    samples = {"frame": run.frames["frame"].to_numpy(), "t_us": run.frames["t_us"].to_numpy()}
    sources = LabelSources(task, settings.classes, samples, view.sequence.calibration)
    return sources.detected(detections)[0]
