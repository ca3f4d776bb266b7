"""How much of each boxed object is hidden: by nearer ones, and by the picture's edge."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.boxes import corners, pixel_slices
from evmill.labels.table import BOX, rows_by_frame

_EDGE_PX = 1.5
"""A box that ends this near to the picture's edge may go on beyond it."""


def far_to_near(boxes: Array, distances_m: Array | None = None) -> Array:
    """Orders a frame's boxes. Without distances for all, what ends lower in the picture stands nearer."""
    if distances_m is not None and np.isfinite(distances_m).all():
        return np.argsort(-distances_m, kind="stable")
    return np.argsort(corners(boxes)[:, 3], kind="stable")


def open_parts(boxes: Array, size: Size, order: Array, margin_px: float = 0) -> Iterator[tuple[int, Array]]:
    """Gives each box's row, and which of its pixels no nearer box covers. Nearer boxes grow by the margin."""
    is_open = np.ones(size[::-1], bool)
    for row in order[::-1].tolist():
        yield row, is_open[pixel_slices(boxes[row])].copy()
        is_open[pixel_slices(boxes[row] + margin_px * np.array([-1, -1, 2, 2]))] = False


def occlusions(table: pd.DataFrame, size: Size) -> Array:
    """Gives the share of each box that nearer boxes cover. What has no label, such as a tree, does not count."""
    boxes, distances_m, shares = table[BOX].to_numpy(), table["distance_m"].to_numpy(), np.zeros(len(table))
    for rows in rows_by_frame(table).values():
        if len(rows) > 1:
            for row, part in open_parts(boxes[rows], size, far_to_near(boxes[rows], distances_m[rows])):
                shares[rows[row]] = 1 - part.mean() if part.size else 0
    return shares


def cut_sides(boxes: Array, size: Size) -> Array:
    """Tells for left, top, right and bottom whether each box ends at the picture's edge."""
    spans = corners(boxes)
    return np.hstack([spans[:, :2] <= _EDGE_PX, spans[:, 2:] >= np.array(size) - 1 - _EDGE_PX])


def truncations(t_us: Array, boxes: Array, size: Size) -> Array:
    """Estimates the share of a track's boxes that lies outside the picture, from the nearest whole box's shape."""
    cuts = cut_sides(boxes, size)
    is_narrowed, is_lowered = cuts[:, 0] | cuts[:, 2], cuts[:, 1] | cuts[:, 3]
    is_whole = ~(is_narrowed | is_lowered)
    if not is_whole.any():
        return np.full(len(boxes), np.nan)
    width_px, height_px = (np.interp(t_us, t_us[is_whole], side[is_whole]) for side in boxes[:, 2:].T)
    # A side that the edge leaves alone tells how much the object has grown since.
    growth = np.maximum(boxes[:, 2] / width_px, boxes[:, 3] / height_px)
    growth = np.where(is_narrowed & is_lowered, np.maximum(growth, 1), growth)
    shown = boxes[:, 2] * boxes[:, 3] / (growth**2 * width_px * height_px)
    return np.where(is_whole, 0, np.clip(1 - shown, 0, 1))
