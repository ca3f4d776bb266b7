"""Boxes as rows of left, top, width, height.

Pixel centres lie on integers, so a box that covers a whole image starts at (-0.5, -0.5).
"""

from collections.abc import Callable

import cv2
import numpy as np

from evmill.arrays import Array, Size

_ALONG = np.linspace(0, 1, 5)
_OUTLINE = np.array([(u, v) for u in _ALONG for v in _ALONG if u in (0, 1) or v in (0, 1)])


def corners(boxes: Array) -> Array:
    return np.concatenate([boxes[..., :2], boxes[..., :2] + boxes[..., 2:]], axis=-1)


def from_corners(spans: Array) -> Array:
    return np.concatenate([spans[..., :2], spans[..., 2:] - spans[..., :2]], axis=-1)


def centres(boxes: Array) -> Array:
    return boxes[..., :2] + boxes[..., 2:] / 2


def areas(boxes: Array) -> Array:
    return boxes[..., 2] * boxes[..., 3]


def overlaps(a: Array, b: Array) -> Array:
    """The shared area of each box of `a` with each of `b`."""
    first, second = corners(a)[:, None], corners(b)[None]
    sides = np.minimum(first[..., 2:], second[..., 2:]) - np.maximum(first[..., :2], second[..., :2])
    return np.clip(sides, 0, None).prod(axis=-1)


def iou(a: Array, b: Array) -> Array:
    shared = overlaps(a, b)
    return shared / np.maximum(areas(a)[:, None] + areas(b)[None] - shared, 1e-12)


def map_boxes(mapping: Callable[[Array], Array], boxes: Array) -> Array:
    """The upright boxes around the mapped outlines. A lens bends edges, so corners alone are not enough."""
    outlines = mapping(boxes[:, None, :2] + boxes[:, None, 2:] * _OUTLINE)
    return from_corners(np.concatenate([np.fmin.reduce(outlines, axis=1), np.fmax.reduce(outlines, axis=1)], axis=1))


def clip(boxes: Array, size: Size) -> Array:
    """No coordinate ends negative, at the price of half a pixel. A box outside the image ends with no area."""
    return from_corners(np.clip(corners(boxes), 0, np.tile(size, 2) - 0.5))


def pixel_slices(box: Array) -> tuple[slice, slice]:
    """The rows and columns whose centres lie in a box."""
    left, top, right, bottom = np.maximum(np.ceil(corners(box)), 0).astype(int)
    return slice(top, bottom), slice(left, right)


def covered_by(boxes: Array, size: Size) -> Array:
    """Gives True for each pixel of an image that lies in one of the boxes."""
    area = np.zeros(size[::-1], bool)
    for box in boxes:
        area[pixel_slices(box)] = True
    return area


def unsuppressed(boxes: Array, scores: Array, least_iou: float, classes: Array | None = None) -> Array:
    """Gives the rows of the best boxes, by falling score. One goes if a better one of its class overlaps this much."""
    classes = np.zeros(len(boxes), np.int32) if classes is None else classes.astype(np.int32)
    if not len(boxes):
        return np.empty(0, np.int64)
    # OpenCV wants boxes of positive area and scores above 0, and breaks ties by the order.
    ranks = np.empty(len(boxes), np.float32)
    ranks[np.argsort(-scores, kind="stable")] = np.arange(len(boxes), 0, -1)
    shifted = np.hstack([boxes[:, :2] - boxes[:, :2].min(axis=0), np.maximum(boxes[:, 2:], 1e-6)])
    return np.array(cv2.dnn.NMSBoxesBatched(shifted.astype(np.float64), ranks, classes, 0, least_iou), np.int64)
