"""Takes boxes from a camera's raw pixels to the grid, the image that both cameras share, and cuts them to it."""

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.boxes import areas, clip, corners, map_boxes, pixel_slices
from evmill.geometry.rig import Calibration
from evmill.labels.table import BOX, FRAME_BOX

_LEAST_SIDE_PX = 2
"""A box with less than this of its width or height on the grid shows nothing of its object."""
_EDGE_PX = 1
"""A box counts as clipped if it loses more than this, or ends nearer than this to the raw frame's edge."""


def to_grid(calibration: Calibration, view: str, boxes: Array) -> Array:
    """Takes boxes to the grid from the view `frame`, `event` or `grid`. One that the lens model cannot place is NaN."""
    if view == "grid":
        return boxes
    if view == "frame":
        return map_boxes(calibration.frame_to_grid, boxes)
    return map_boxes(calibration.event_to_grid, boxes)


def is_on_grid(boxes: Array, calibration: Calibration) -> Array:
    """Tells for each box whether enough of it lies on the grid to be a label."""
    sides_px = clip(boxes, calibration.grid_size)[:, 2:]
    return np.asarray((sides_px >= _LEAST_SIDE_PX).all(axis=1))


def is_masked(boxes: Array, visible: Array) -> Array:
    """Tells for each box whether over half of its pixels are hidden. `visible` is False under the grid's mask."""
    masked = np.zeros(len(boxes), bool)
    if visible.all():
        return masked
    for row, box in enumerate(boxes):
        inside = visible[pixel_slices(box)]
        masked[row] = inside.sum() < inside.size / 2
    return masked


def clipped(table: pd.DataFrame, calibration: Calibration) -> pd.DataFrame:
    """Gives the boxes that lie on the grid, cut to it. It sets `clipped`, and `truncation` where that is not stated."""
    table = table[is_on_grid(table[BOX].to_numpy(), calibration)].reset_index(drop=True)
    whole = table[BOX].to_numpy()
    within = clip(whole, calibration.grid_size)
    is_clipped = np.abs(within - whole).max(axis=1, initial=0) > _EDGE_PX
    table[BOX] = within.round(2)
    cut_share = np.where(is_clipped, 1 - areas(within) / areas(whole), np.nan)
    table["truncation"] = table["truncation"].fillna(pd.Series(cut_share))

    if camera := calibration.frame_camera:
        in_frame = table[FRAME_BOX].to_numpy()
        is_clipped |= _touches_edge(in_frame, camera.size)
        table[FRAME_BOX] = clip(in_frame, camera.size).round(2)
    return table.assign(clipped=is_clipped)


def _touches_edge(boxes: Array, size: Size) -> Array:
    """Tells for each box whether it reaches the edge of an image of this size."""
    spans = corners(boxes)
    last_pixel = np.array(size) - 1
    at_left_or_top = spans[:, :2] < _EDGE_PX
    at_right_or_bottom = spans[:, 2:] > last_pixel - _EDGE_PX
    return np.asarray((at_left_or_top | at_right_or_bottom).any(axis=1))
