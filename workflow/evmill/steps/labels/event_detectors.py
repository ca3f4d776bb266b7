"""Detectors on a sequence's events, for late fusion and for sequences without frames."""

from typing import Self

import cv2

from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridEvents
from evmill.artifacts.labels import EventDetections, Found
from evmill.artifacts.sensors import FilteredEvents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.boxes import areas
from evmill.inputs.frames.images import decode
from evmill.labels.detectors.blobs import CLASSLESS, event_clusters
from evmill.labels.detectors.yolo import Network
from evmill.steps.labels.fired import fired_pixels
from evmill.steps.labels.settings import NetworkSettings, imported_labels
from evmill.steps.scopes import View


def _detector(view: View) -> str:
    labels = view.params.labels
    is_wanted = view.cameras.events and (labels.fusion != "none" or not view.cameras.frames)
    return labels.event_detector if is_wanted and not imported_labels(view) else "none"


class EventYoloSettings(NetworkSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        if _detector(view) != "yolo":
            return None
        return cls.taking(view.params.labels, weights=view.dataset.weights["labels.event_weights"])


@step(View, version=3)
def detect_event_yolo(
    samples: Samples, images: GridEvents, settings: EventYoloSettings, out: EventDetections, task: Task
) -> None:
    frames = samples.table.read()["frame"]
    side = settings.image_size or 640
    network = Network(settings.weights[0], ("detect", "segment"), task.threads, settings.device, side)
    pictures = (cv2.cvtColor(decode(data), cv2.COLOR_GRAY2BGR) for data in images.table.cells("event_image"))
    out.write(frames, task.counting(network.detect(pictures, settings.batch), len(frames)), network.names.values())


class ClusterSettings(StepSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls() if _detector(view) == "clusters" else None


@step(View, version=3)
def detect_event_clusters(
    events: FilteredEvents, samples: Samples, settings: ClusterSettings, out: EventDetections, task: Task
) -> None:
    """Dense groups of events at each sample. It needs no weights and a fixed camera, and gives no class."""
    table, fired_at = samples.table.read(), fired_pixels(events, samples)

    def detect(t_us: int) -> Found | None:
        fired = fired_at(t_us)
        boxes, scores = event_clusters(fired)
        return None if areas(boxes).sum() > 0.75 * fired.size else (boxes, scores, [CLASSLESS] * len(boxes))

    found = task.counting(map(detect, table["t_us"].tolist()), len(table["t_us"]))
    if skipped := out.write(table["frame"], found, [CLASSLESS]):
        task.notes.omitted(
            f"Events fill the image in {skipped:,} samples, as when the camera moves. They stay unlabelled."
        )
