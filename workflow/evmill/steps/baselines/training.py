"""The steps that train and score one network each."""

from pathlib import Path
from typing import Any, Self

from evmill.artifacts.dataset import Baseline, DatasetIndex
from evmill.dataset.reader import open_built
from evmill.engine.settings import Movable, Resource, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.extras import need_extra
from evmill.labels.detectors.devices import torch_device
from evmill.steps.scopes import BaselineRun

YOLO = {"event-yolo": ("event", "moving"), "fused-yolo": ("fused", "all"), "fused-yolo-moving": ("fused", "moving")}
"""The kind of images and the kind of labels that each YOLO baseline learns from."""
_OWN_KEYS = {
    "emot": {"window_ms", "mcd", "motion_cues"},
    "renet": {"modality", "ranges_ms", "fusion", "aggregation", "backbones"},
    "ramnet": {"modality"},
}
"""The settings under `baselines` that shape only one of the other networks. A change of them retrains no other."""
_SHARED_KEYS = {"size", "steps", "seed", "split"}
"""The settings under `baselines` that shape every network."""

NAMES = (*YOLO, *_OWN_KEYS, "table")
"""The baselines that `evmill baseline` takes."""

baseline_step = step(BaselineRun, version=3)
"""Declares a baseline's step. They all share one version."""


class TrainingSettings(StepSettings):
    """The settings of one network's training. Each subclass applies to the baselines of one step."""

    training: dict[str, Any]
    """The settings under `baselines` that shape this network."""
    device: str
    workers: Resource[int]
    weights: Movable[list[Path]] = []

    @classmethod
    def for_run(cls, run: BaselineRun, weights: list[Path] | None = None, **more: str) -> Self:
        """Takes a baseline's settings from params.yaml, and adds `more` to its `training`."""
        stated = run.params.baselines
        keys = _SHARED_KEYS | _OWN_KEYS.get(run.name, set())
        return cls.taking(stated, training=stated.model_dump(include=keys) | more, weights=weights or [])

    @property
    def runs_network(self) -> bool:
        return True

    @property
    def options(self) -> dict[str, Any]:
        """All that a network's `train_and_score` needs to know, with the device as torch names it."""
        return self.training | {"device": torch_device(self.device), "workers": self.workers}


class YoloTrainingSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        if run.name not in YOLO:
            return None
        images, labels = YOLO[run.name]
        weights = run.dataset.weights.get("baselines.yolo_weights", [])
        return cls.for_run(run, weights, images=images, labels=labels)


class EmotSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        return cls.for_run(run) if run.name == "emot" else None


class RenetSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        if run.name != "renet":
            return None
        if run.is_wanted and run.params.baselines.backbones:
            need_extra("huggingface", "`baselines.backbones`")
        return cls.for_run(run)


class RamnetSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        return cls.for_run(run) if run.name == "ramnet" else None


@baseline_step
def baseline_yolo(index: DatasetIndex, settings: YoloTrainingSettings, out: Baseline, task: Task) -> None:
    """Trains and scores TUMTraf Event's event detector, or its early fusion."""
    from evmill.baselines.yolo_run import train_and_score

    weights = next(iter(settings.weights), None)
    train_and_score(open_built(index), settings.options, weights, out, task)


@baseline_step
def baseline_emot(index: DatasetIndex, settings: EmotSettings, out: Baseline, task: Task) -> None:
    """Trains TUMTraf EMOT's detector, and scores it with its tracker."""
    from evmill.baselines.emot_run import train_and_score

    train_and_score(open_built(index), settings.options, out, task)


@baseline_step
def baseline_renet(index: DatasetIndex, settings: RenetSettings, out: Baseline, task: Task) -> None:
    """Trains and scores RENet, which finds moving objects."""
    from evmill.baselines.renet_run import train_and_score

    train_and_score(open_built(index), settings.options, out, task)


@baseline_step
def baseline_ramnet(index: DatasetIndex, settings: RamnetSettings, out: Baseline, task: Task) -> None:
    """Trains and scores RAM Net, which predicts depth."""
    from evmill.baselines.ramnet_run import train_and_score

    train_and_score(open_built(index), settings.options, out, task)
