"""Measures how much of each boxed object is hidden: by nearer ones, and by the picture's edge."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.boxes import corners, pixel_slices
from evmill.labels.table import BOX, rows_by_frame

_EDGE_PX = 1.5
"""A box that ends this near to the picture's edge may go on beyond it."""


def far_to_near(boxes: Array, distances_m: Array | None = None) -> Array:
    """Gives the rows of a frame's boxes, the furthest first.

    Unless all have a distance, a box that ends lower in the picture is taken to stand nearer.
    """
    if distances_m is not None and np.isfinite(distances_m).all():
        return np.argsort(-distances_m, kind="stable")
    return np.argsort(corners(boxes)[:, 3], kind="stable")


def open_parts(boxes: Array, size: Size, order: Array, margin_px: float = 0) -> Iterator[tuple[int, Array]]:
    """Gives each box's row, and a mask of those of its pixels that no nearer box covers.

    `order` is from `far_to_near`. A nearer box covers `margin_px` around it too.
    """
    is_open = np.ones(size[::-1], bool)
    growth_px = margin_px * np.array([-1, -1, 2, 2])
    for row in order[::-1].tolist():
        yield row, is_open[pixel_slices(boxes[row])].copy()
        is_open[pixel_slices(boxes[row] + growth_px)] = False


def occlusions(table: pd.DataFrame, size: Size) -> Array:
    """Gives the share of each box that nearer boxes cover. What has no label, such as a tree, does not count."""
    boxes = table[BOX].to_numpy()
    distances_m = table["distance_m"].to_numpy()
    shares = np.zeros(len(table))
    for rows in rows_by_frame(table).values():
        if len(rows) < 2:
            continue
        order = far_to_near(boxes[rows], distances_m[rows])
        for row, is_open in open_parts(boxes[rows], size, order):
            if is_open.size:
                shares[rows[row]] = 1 - is_open.mean()
    return shares


def cut_sides(boxes: Array, size: Size) -> Array:
    """Tells whether each box's left, top, right and bottom lie at the picture's edge. Its shape is (boxes, 4)."""
    spans = corners(boxes)
    left_and_top = spans[:, :2] <= _EDGE_PX
    right_and_bottom = spans[:, 2:] >= np.array(size) - 1 - _EDGE_PX
    return np.hstack([left_and_top, right_and_bottom])


def truncations(t_us: Array, boxes: Array, size: Size) -> Array:
    """Estimates for each box of a track the share of the object that lies outside the picture.

    The object's shape is taken from the nearest whole boxes. A track without any gets NaN.
    """
    left, top, right, bottom = cut_sides(boxes, size).T
    is_width_cut = left | right
    is_height_cut = top | bottom
    is_whole = ~(is_width_cut | is_height_cut)
    if not is_whole.any():
        return np.full(len(boxes), np.nan)

    width_px, height_px = boxes[:, 2:].T
    whole_width_px = np.interp(t_us, t_us[is_whole], width_px[is_whole])
    whole_height_px = np.interp(t_us, t_us[is_whole], height_px[is_whole])

    # A side that the edge leaves alone tells how much the object has grown since it was whole.
    growth = np.maximum(width_px / whole_width_px, height_px / whole_height_px)
    growth = np.where(is_width_cut & is_height_cut, np.maximum(growth, 1), growth)
    shown_share = width_px * height_px / (growth**2 * whole_width_px * whole_height_px)
    return np.where(is_whole, 0, np.clip(1 - shown_share, 0, 1))
