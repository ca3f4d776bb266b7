"""The settings that shape the detections and the labels of one view."""

from pathlib import Path
from typing import Self

from evmill.engine.settings import Movable, Resource, Snapshot, StepSettings
from evmill.labels.policy import Policy
from evmill.layout import CORRECTIONS
from evmill.steps.scopes import View


def has_own_labels(view: View) -> bool:
    """Tells whether a label file covers a view, so that no detector runs. A sequence's file is for its left view."""
    return view.manifest.labels is not None and not view.is_right


class NetworkSettings(StepSettings):
    """The base of the settings of a step that runs a detection network."""

    weights: Movable[list[Path]]
    """The file of the weights, and then its side files."""
    image_size: int | None
    device: str
    batch: Resource[int]

    @property
    def runs_network(self) -> bool:
        return True


class LabelSettings(StepSettings):
    """The settings that turn a view's detections into its labels, and the file of its corrections."""

    policy: Policy
    detector: str
    classes: list[tuple[str, list[str]]]
    """The dataset's classes, each with the other names that stand for it."""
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
