"""Takes boxes from a camera's raw pixels to the grid, and cuts them to it."""

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, clip, corners, map_boxes, pixel_slices
from evmill.geometry.rig import Calibration
from evmill.labels.table import BOX, FRAME_BOX

_LEAST_SIDE_PX = 2


def to_grid(calibration: Calibration, view: str, boxes: Array) -> Array:
    """`view` is `frame`, `event` or `grid`. A box that the lens model cannot place is NaN."""
    if view == "grid":
        return boxes
    return map_boxes(calibration.frame_to_grid if view == "frame" else calibration.event_to_grid, boxes)


def is_on_grid(boxes: Array, calibration: Calibration) -> Array:
    return np.asarray((clip(boxes, calibration.grid_size)[:, 2:] >= _LEAST_SIDE_PX).all(axis=1))


def is_masked(boxes: Array, visible: Array) -> Array:
    """Whether over half of each box's pixels on the grid are hidden."""
    if visible.all():
        return np.zeros(len(boxes), bool)
    parts = (visible[pixel_slices(box)] for box in boxes)
    return np.array([part.sum() < part.size / 2 for part in parts], bool)


def clipped(table: pd.DataFrame, calibration: Calibration) -> pd.DataFrame:
    """The boxes that lie on the grid, cut to it."""
    table = table[is_on_grid(table[BOX].to_numpy(), calibration)].reset_index(drop=True)
    whole = table[BOX].to_numpy()
    within = clip(whole, calibration.grid_size)
    is_clipped = np.abs(within - whole).max(axis=1, initial=0) > 1
    table[BOX] = within.round(2)
    cut_share = np.where(is_clipped, 1 - areas(within) / areas(whole), np.nan)
    table["truncation"] = table["truncation"].fillna(pd.Series(cut_share))
    if camera := calibration.frame_camera:
        in_frame = table[FRAME_BOX].to_numpy()
        spans = corners(in_frame)
        is_clipped |= ((spans[:, :2] < 1) | (spans[:, 2:] > np.array(camera.size) - 2)).any(axis=1)
        table[FRAME_BOX] = clip(in_frame, camera.size).round(2)
    return table.assign(clipped=is_clipped)
