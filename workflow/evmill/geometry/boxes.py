"""Boxes as rows of left, top, width and height, in pixels.

Pixel centres lie on integers, so a box that covers a whole image starts at (-0.5, -0.5).
"""

from collections.abc import Callable
from itertools import product

import cv2
import numpy as np

from evmill.arrays import Array, Size

_QUARTERS = np.linspace(0, 1, 5)
"""Where an edge is sampled, as shares of its length."""
_OUTLINE = np.array([point for point in product(_QUARTERS, repeat=2) if 0 in point or 1 in point])
"""Sixteen points on the border of the unit square."""
_MAPPED_AT_ONCE = 10_000
"""Boxes are mapped in batches of this many, since an outline takes over a kilobyte on its way."""


def corners(boxes: Array) -> Array:
    """Gives boxes as left, top, right and bottom."""
    top_left = boxes[..., :2]
    return np.concatenate([top_left, top_left + boxes[..., 2:]], axis=-1)


def from_corners(spans: Array) -> Array:
    """Gives the boxes of rows of left, top, right and bottom."""
    top_left = spans[..., :2]
    return np.concatenate([top_left, spans[..., 2:] - top_left], axis=-1)


def centres(boxes: Array) -> Array:
    """Gives the x and y of each box's middle."""
    return boxes[..., :2] + boxes[..., 2:] / 2


def areas(boxes: Array) -> Array:
    """Gives each box's area in square pixels."""
    return boxes[..., 2] * boxes[..., 3]


def overlaps(a: Array, b: Array) -> Array:
    """Gives the area that each box of `a` shares with each of `b`, as (len(a), len(b))."""
    first = corners(a)[:, None]
    second = corners(b)[None]
    sides = np.minimum(first[..., 2:], second[..., 2:])
    sides = sides - np.maximum(first[..., :2], second[..., :2])
    return np.clip(sides, 0, None).prod(axis=-1)


def iou(a: Array, b: Array) -> Array:
    """Gives the intersection over union of each box of `a` with each of `b`, as (len(a), len(b))."""
    shared = overlaps(a, b)
    union = areas(a)[:, None] + areas(b)[None] - shared
    return shared / np.maximum(union, 1e-12)


def map_boxes(mapping: Callable[[Array], Array], boxes: Array) -> Array:
    """Gives the upright boxes around the mapped outlines. A lens bends edges, so corners alone are not enough."""
    spans = []
    for batch in np.array_split(boxes, 1 + len(boxes) // _MAPPED_AT_ONCE):
        outlines = mapping(batch[:, None, :2] + batch[:, None, 2:] * _OUTLINE)
        top_left = np.fmin.reduce(outlines, axis=1)
        bottom_right = np.fmax.reduce(outlines, axis=1)
        spans.append(np.concatenate([top_left, bottom_right], axis=1))
    return from_corners(np.concatenate(spans))


def clip(boxes: Array, size: Size) -> Array:
    """Cuts boxes to an image. One that lies outside it ends with no area.

    No coordinate ends negative, at the price of half a pixel at the left and the top.
    """
    limits = np.tile(size, 2) - 0.5
    return from_corners(np.clip(corners(boxes), 0, limits))


def pixel_slices(box: Array) -> tuple[slice, slice]:
    """Gives the rows and the columns whose centres lie in a box."""
    left, top, right, bottom = np.maximum(np.ceil(corners(box)), 0).astype(int)
    return slice(top, bottom), slice(left, right)


def covered_by(boxes: Array, size: Size) -> Array:
    """Gives True for each pixel of an image that lies in one of the boxes."""
    area = np.zeros(size[::-1], bool)
    for box in boxes:
        area[pixel_slices(box)] = True
    return area


def unsuppressed(boxes: Array, scores: Array, least_iou: float, classes: Array | None = None) -> Array:
    """Gives the rows that non-maximum suppression keeps, by falling score.

    A box goes if a better one of its class overlaps it by more than `least_iou`.
    """
    if not len(boxes):
        return np.empty(0, np.int64)
    classes = np.zeros(len(boxes), np.int32) if classes is None else classes.astype(np.int32)

    # OpenCV wants boxes of positive area and scores above 0, and breaks ties by the order.
    ranks = np.empty(len(boxes), np.float32)
    ranks[np.argsort(-scores, kind="stable")] = np.arange(len(boxes), 0, -1)
    places = boxes[:, :2] - boxes[:, :2].min(axis=0)
    sides = np.maximum(boxes[:, 2:], 1e-6)
    positive = np.hstack([places, sides]).astype(np.float64)

    kept = cv2.dnn.NMSBoxesBatched(positive, ranks, classes, 0, least_iou)
    return np.array(kept, np.int64)
