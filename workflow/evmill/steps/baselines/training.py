"""The baselines that train a network."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from evmill.artifacts.dataset import Baseline, DatasetIndex
from evmill.dataset.reader import open_built
from evmill.engine.settings import Movable, Resource, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.labels.detectors.devices import torch_device
from evmill.steps.scopes import BaselineRun

YOLO = {"event-yolo": ("event", "moving"), "fused-yolo": ("fused", "all"), "fused-yolo-moving": ("fused", "moving")}
"""The images and the labels of each."""
_OWN_KEYS = {
    "emot": {"window_ms", "mcd", "motion_cues"},
    "renet": {"modality", "ranges_ms", "fusion", "aggregation", "backbones"},
    "ramnet": {"modality"},
}
NAMES = (*YOLO, *_OWN_KEYS, "table")
trains = step(BaselineRun, version=2)


class TrainingSettings(StepSettings):
    training: dict[str, Any]
    device: str
    workers: Resource[int]
    weights: Movable[list[Path]] = []

    @classmethod
    def with_keys(cls, run: BaselineRun, weights: list[Path], **more: str) -> Self:
        stated = run.params.baselines
        training = stated.model_dump(include={"size", "steps", "seed", "split", *_OWN_KEYS.get(run.name, ())})
        return cls.taking(stated, training=training | more, weights=weights)

    @property
    def runs_network(self) -> bool:
        return True

    @property
    def options(self) -> dict[str, Any]:
        return self.training | {"device": torch_device(self.device), "workers": self.workers}


class YoloTrainingSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        if run.name not in YOLO:
            return None
        images, labels = YOLO[run.name]
        return cls.with_keys(run, run.dataset.weights.get("baselines.yolo_weights", []), images=images, labels=labels)


class EmotSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        return cls.with_keys(run, []) if run.name == "emot" else None


class RenetSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        if run.name == "renet" and run.is_wanted and run.params.baselines.backbones and not find_spec("timm"):
            raise EvmillError('`baselines.backbones` needs timm. Install it with `pip install ".[huggingface]"`.')
        return cls.with_keys(run, []) if run.name == "renet" else None


class RamnetSettings(TrainingSettings):
    @classmethod
    def of(cls, run: BaselineRun) -> Self | None:
        return cls.with_keys(run, []) if run.name == "ramnet" else None


@trains
def baseline_yolo(index: DatasetIndex, settings: YoloTrainingSettings, out: Baseline, task: Task) -> None:
    from evmill.baselines.yolo_run import run

    run(open_built(index), settings.options, next(iter(settings.weights), None), out, task)


@trains
def baseline_emot(index: DatasetIndex, settings: EmotSettings, out: Baseline, task: Task) -> None:
    from evmill.baselines.emot_run import run

    run(open_built(index), settings.options, out, task)


@trains
def baseline_renet(index: DatasetIndex, settings: RenetSettings, out: Baseline, task: Task) -> None:
    from evmill.baselines.renet_run import run

    run(open_built(index), settings.options, out, task)


@trains
def baseline_ramnet(index: DatasetIndex, settings: RamnetSettings, out: Baseline, task: Task) -> None:
    from evmill.baselines.ramnet_run import run

    run(open_built(index), settings.options, out, task)
