"""What shapes the detections and the labels of one view."""

from pathlib import Path
from typing import Self

from evmill.config.exports import LabelSource
from evmill.engine.settings import Movable, Resource, Snapshot, StepSettings
from evmill.labels.policy import Policy
from evmill.layout import CORRECTIONS
from evmill.steps.scopes import View


def imported_labels(view: View) -> LabelSource | None:
    return None if view.is_right else view.manifest.labels


class NetworkSettings(StepSettings):
    weights: Movable[list[Path]]
    image_size: int | None
    device: str
    batch: Resource[int]

    @property
    def runs_network(self) -> bool:
        return True


class LabelSettings(StepSettings):
    policy: Policy
    detector: str
    classes: list[tuple[str, list[str]]]
    corrections: Snapshot[Path | None]
    lidar_clock: str | None

    @classmethod
    def of(cls, view: View) -> Self:
        labels = view.params.labels
        corrections = CORRECTIONS / f"{view.name}.json"
        return cls(
            policy=Policy.of(labels),
            detector=labels.detector,
            classes=list(labels.classes.items()),
            corrections=corrections if corrections.exists() else None,
            lidar_clock=view.manifest.lidar.clock if view.manifest.lidar else None,
        )
