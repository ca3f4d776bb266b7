"""Runs a detector on a sequence's events, for late fusion and for sequences without frames."""

from typing import Self

import cv2

from evmill.arrays import Found
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridEvents
from evmill.artifacts.labels import EventDetections
from evmill.artifacts.sensors import FilteredEvents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.inputs.frames.images import decode
from evmill.labels.detectors.blobs import CLASSLESS, event_clusters, fill_the_image
from evmill.labels.detectors.yolo import DEFAULT_SIDE_PX, UltralyticsNetwork
from evmill.steps.labels.fired import fired_pixels
from evmill.steps.labels.settings import NetworkSettings, has_own_labels
from evmill.steps.scopes import View


def _detector(view: View) -> str:
    """Gives the name of the detector that runs on a view's events, or `none`."""
    if not view.cameras.events or has_own_labels(view):
        return "none"
    labels = view.params.labels
    is_wanted = labels.fusion != "none" or not view.cameras.frames
    return labels.event_detector if is_wanted else "none"


class EventYoloSettings(NetworkSettings):
    """The settings of `event_detector: yolo`."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        if _detector(view) != "yolo":
            return None
        return cls.taking(view.params.labels, weights=view.dataset.weights["labels.event_weights"])


@step(View, version=3)
def detect_event_yolo(
    samples: Samples, images: GridEvents, settings: EventYoloSettings, out: EventDetections, task: Task
) -> None:
    """Runs an Ultralytics network on each sample's event image."""
    frames = samples.table.read()["frame"]
    side = settings.image_size or DEFAULT_SIDE_PX
    network = UltralyticsNetwork(settings.weights[0], ("detect", "segment"), task.threads, settings.device, side)

    grey_pictures = map(decode, images.table.cells("event_image"))
    pictures = (cv2.cvtColor(picture, cv2.COLOR_GRAY2BGR) for picture in grey_pictures)
    found = network.detect(pictures, settings.batch)
    out.write(frames, task.counting(found, len(frames)), network.names.values())


class ClusterSettings(StepSettings):
    """Chooses `event_detector: clusters`, which has no settings."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls() if _detector(view) == "clusters" else None


@step(View, version=3)
def detect_event_clusters(
    events: FilteredEvents, samples: Samples, settings: ClusterSettings, out: EventDetections, task: Task
) -> None:
    """Finds dense groups of events at each sample. It needs a fixed camera but no weights, and gives no class."""
    table = samples.table.read()
    fired_at = fired_pixels(events, samples)

    def detect(t_us: int) -> Found | None:
        fired = fired_at(t_us)
        boxes, scores = event_clusters(fired)
        if fill_the_image(boxes, fired.size):
            return None
        return boxes, scores, [CLASSLESS] * len(boxes)

    times_us = table["t_us"].tolist()
    found = task.counting(map(detect, times_us), len(times_us))
    skipped = out.write(table["frame"], found, [CLASSLESS])
    if skipped:
        task.notes.omitted(
            f"Events fill the image in {skipped:,} samples, as when the camera moves. They stay unlabelled."
        )
