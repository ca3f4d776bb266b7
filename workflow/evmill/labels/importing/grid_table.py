"""Turns the boxes of a label file into a table of boxes on the grid."""

import json

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.records import FileBox
from evmill.labels.grid import to_grid
from evmill.labels.importing.numbering import Recorded
from evmill.labels.table import BOX, FRAME_BOX, box_table, named

_SHARES = ("truncation", "occlusion")
"""The attributes that have columns of their own, if they are shares from 0 to 1."""
_BOXES_PER_BATCH = 50_000
"""This many boxes are mapped to the grid at once. Mapping a box's outline takes over 1 kB of memory."""


def grid_table(boxes: list[FileBox], view: str, calibration: Calibration, recorded: Recorded) -> pd.DataFrame:
    """Gives the table of boxes that lie in the pixels of `view` and have a sample's frame for `image`.

    It is in the order of frames, and lacks the boxes that the lens model has no place for. The list is emptied, so
    that the table can take its memory.
    """
    in_view = np.array([box.box for box in boxes], np.float64).reshape(-1, 4)
    columns = _columns(boxes)
    boxes.clear()

    columns["t_us"] = recorded.t_us[np.searchsorted(recorded.samples, columns["frame"])]
    on_grid = _map_to_grid(calibration, view, in_view)
    columns |= named(BOX, on_grid)
    if view == "frame":
        columns |= named(FRAME_BOX, in_view)

    rows = np.argsort(columns["frame"], kind="stable")
    is_placed = np.isfinite(on_grid[rows]).all(axis=1)
    rows = rows[is_placed]
    for name in columns:
        columns[name] = columns[name][rows]

    stated_moving = columns.pop("stated_moving")
    table = box_table(source="imported", **columns)
    table["stated_moving"] = stated_moving
    return table


def _columns(boxes: list[FileBox]) -> dict[str, Array]:
    """Gives all that the boxes say, apart from their places, as columns of the table."""
    columns: dict[str, Array] = {
        "frame": np.array([box.image for box in boxes], np.int64),
        "track_id": np.array([box.track_id for box in boxes], np.int64),
        "label": np.array([box.label for box in boxes], object),
        "confidence": np.array([box.confidence for box in boxes], np.float64),
        "attributes": np.array([_other_attributes(box) for box in boxes], object),
        "stated_moving": np.array([box.moving for box in boxes], np.float64),  # None becomes NaN
    }
    for name in _SHARES:
        columns[name] = np.array([_share(box, name) for box in boxes], np.float64)
    return columns


def _share(box: FileBox, name: str) -> float | None:
    """Gives an attribute if it is a share from 0 to 1. Whole numbers are not, since they may be levels, as in KITTI."""
    value = box.attributes.get(name)
    if isinstance(value, float) and 0 <= value <= 1:
        return value
    return None


def _other_attributes(box: FileBox) -> str:
    """Gives the attributes that have no column as JSON, or "" if there are none."""
    others = dict(box.attributes)
    for name in _SHARES:
        if _share(box, name) is not None:
            del others[name]
    return json.dumps(others, sort_keys=True, ensure_ascii=False) if others else ""


def _map_to_grid(calibration: Calibration, view: str, boxes: Array) -> Array:
    """Maps boxes of shape (n, 4) to the grid, in batches where that gives the same numbers.

    Undistortion iterates until all points of a call have converged, so batches would change its last digits.
    """
    camera = calibration.frame_camera if view == "frame" else calibration.base_camera
    if camera and camera.is_distorted:
        return to_grid(calibration, view, boxes)
    on_grid = np.empty_like(boxes)
    for start in range(0, len(boxes), _BOXES_PER_BATCH):
        batch = slice(start, start + _BOXES_PER_BATCH)
        on_grid[batch] = to_grid(calibration, view, boxes[batch])
    return on_grid
