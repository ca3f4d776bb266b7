"""Finds faces, plates, people and vehicles. It is a step of its own, so that a changed label reruns no network."""

import math
from pathlib import Path
from typing import Self

import cv2
import numpy as np

from evmill.anonymising.faces import FaceFinder
from evmill.arrays import Found
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.publishing import Sensitive
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.extras import need_extra
from evmill.labels.detectors.yolo import UltralyticsNetwork
from evmill.steps.publish.sightings import FACE, PLATE
from evmill.steps.scopes import View

_NETWORK_STRIDE_PX = 32
"""A YOLO network's input side is a multiple of this."""
_LEAST_SIDE_PX = 640
"""A smaller picture is enlarged to this side, the usual one of YOLO's training."""
_MOST_SIDE_PX = 1920
"""A larger picture is shrunk to this side, which bounds the time and the memory."""


class SensitiveSettings(StepSettings):
    """The detectors that look for what is to be blurred. Each list of weights has one file, or is empty."""

    face_confidence: float
    face_weights: Movable[list[Path]]
    plate_weights: Movable[list[Path]]
    box_weights: Movable[list[Path]]
    device: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        anonymise = view.params.anonymise
        if not anonymise.enabled or view.cameras.frames is None:
            return None
        need_extra("anonymise", "Anonymising")
        labels = view.params.labels
        weights = view.dataset.weights
        return cls(
            face_confidence=anonymise.face_confidence,
            face_weights=weights["anonymise.face_weights"] if anonymise.face_weights else [],
            plate_weights=weights["anonymise.plate_weights"] if anonymise.plate_weights else [],
            box_weights=weights["labels.weights"] if labels.detector == "yolo" else [],
            device=labels.device,
        )

    @property
    def runs_network(self) -> bool:
        return True


@step(View, version=3)
def sensitive(frames: GridFrames, samples: Samples, settings: SensitiveSettings, out: Sensitive, task: Task) -> None:
    """Runs the detectors on every sample's frame at its full size, since a miss costs more here than in the labels."""
    frame_numbers = samples.table.read()["frame"]
    longer_side_px = max(samples.calibration.read().grid_size)
    side_px = math.ceil(longer_side_px / _NETWORK_STRIDE_PX) * _NETWORK_STRIDE_PX
    side_px = min(max(side_px, _LEAST_SIDE_PX), _MOST_SIDE_PX)

    def load(weights: list[Path]) -> UltralyticsNetwork | None:
        if not weights:
            return None
        return UltralyticsNetwork(weights[0], ("detect", "segment"), task.threads, settings.device, side_px)

    faces = FaceFinder(settings.face_confidence, next(iter(settings.face_weights), None))
    plates = load(settings.plate_weights)
    objects = load(settings.box_weights)

    found = (_find(data, faces, plates, objects) for data in frames.table.cells("rgb"))
    out.write(frame_numbers, task.counting(found, len(frame_numbers)))


def _find(
    data: bytes, faces: FaceFinder, plates: UltralyticsNetwork | None, objects: UltralyticsNetwork | None
) -> Found:
    """Gives the boxes, scores and class names of all that the detectors find in one encoded picture."""
    picture = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)
    face_boxes = faces(picture)
    boxes = [face_boxes]
    scores = [np.ones(len(face_boxes))]
    names = [FACE] * len(face_boxes)

    if plates:
        plate_boxes, plate_scores, _ = next(plates.detect([picture], 1))
        boxes.append(plate_boxes)
        scores.append(plate_scores)
        names += [PLATE] * len(plate_boxes)
    if objects:
        object_boxes, object_scores, object_names = next(objects.detect([picture], 1))
        boxes.append(object_boxes)
        scores.append(object_scores)
        names += object_names
    return np.concatenate(boxes), np.concatenate(scores), names
