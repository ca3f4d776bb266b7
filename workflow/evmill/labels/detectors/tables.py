"""A detector's input picture, and the tables of candidates that it answers with."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import from_corners, unsuppressed
from evmill.labels.detectors.scales import LEAST_CONFIDENCE, Found

_STRIDE = 32
_PADDING = 114
_NMS_IOU = 0.7
"""These three are Ultralytics' own."""
_MOST_CANDIDATES = 3000

Decoded = tuple[Array, Array, Array]
"""Corners in the input's pixels, scores and class numbers."""


@dataclass(frozen=True)
class Canvas:
    """A network's input, and the place of the image in it."""

    pixels: Array
    image_size: Array
    scaled_size: Array
    offset: Array

    @staticmethod
    def of(image: Array, side: int, fixed: Size | None = None, is_stretched: bool = False) -> "Canvas":
        """YOLO is trained on pictures with borders, and DETR on stretched ones."""
        size = np.array(image.shape[1::-1])
        scaled = np.maximum(np.round(size * (np.array(fixed or (side, side)) / size).min()), 1).astype(int)
        if is_stretched:
            scaled = whole = np.array(fixed or scaled)
        else:
            whole = np.array(fixed or [_STRIDE * math.ceil(length / _STRIDE) for length in scaled])
        left, top = offset = (whole - scaled) // 2
        pixels = np.full((whole[1], whole[0], 3), _PADDING, np.uint8)
        pixels[top : top + scaled[1], left : left + scaled[0]] = cv2.resize(image, scaled.tolist())
        return Canvas(pixels, size, scaled, offset)

    @property
    def size(self) -> Array:
        return np.array(self.pixels.shape[1::-1])

    def found(self, decoded: Decoded, names: dict[int, str]) -> Found:
        """Gives the best candidates in the image's pixels."""
        spans, scores, numbers = decoded
        rows = np.flatnonzero(scores >= LEAST_CONFIDENCE)
        rows = rows[np.argsort(-scores[rows], kind="stable")[:_MOST_CANDIDATES]]
        rows = rows[unsuppressed(from_corners(spans[rows]), scores[rows], _NMS_IOU, numbers[rows])]
        in_image = (spans[rows] - np.tile(self.offset, 2)) * np.tile(self.image_size / self.scaled_size, 2)
        boxes = from_corners(in_image.clip(0, np.tile(self.image_size, 2)) - 0.5)
        return boxes, scores[rows].astype(np.float64), [names[number] for number in numbers[rows].tolist()]


def yolo_table(table: Array, classes: int, masks: int) -> Decoded | None:
    """Decodes one image's table of any YOLO, or gives None for an unknown layout."""
    rows, columns = table.shape
    if rows == 4 + classes + masks and columns > rows:  # YOLOv8 and later: one column for each candidate
        likely = table[:, table[4 : 4 + classes].max(axis=0) >= LEAST_CONFIDENCE].astype(np.float64)
        scores = likely[4 : 4 + classes]
        return from_centres(likely[:4].T), scores.max(axis=0), scores.argmax(axis=0)
    table = table.astype(np.float64)
    if columns == 6 + masks and (table[:, 5] == table[:, 5].round()).all():  # exported with its suppression
        return table[:, :4], table[:, 4], table[:, 5].astype(int)
    if columns == 5 + classes + masks:  # YOLOv5 and v7, with a score for being an object at all
        scores = table[:, 5 : 5 + classes] * table[:, 4:5]
        return from_centres(table[:, :4]), scores.max(axis=1), scores.argmax(axis=1)
    return None


def rtdetr_table(table: Array, classes: int, size: Array) -> Decoded | None:
    """Decodes Ultralytics' RT-DETR, whose rows start with centre and sides as shares of the input."""
    spans = from_centres(table[:, :4].astype(np.float64) * np.tile(size, 2))
    if table.shape[1] == 6 and (table[:, 5] == table[:, 5].round()).all():
        return spans, table[:, 4], table[:, 5].astype(int)
    if table.shape[1] == 4 + classes:
        return spans, table[:, 4:].max(axis=1), table[:, 4:].argmax(axis=1)
    return None


def from_centres(boxes: Array) -> Array:
    return np.hstack([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2])
