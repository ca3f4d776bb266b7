"""A rolling shutter, which takes a frame's rows one after the other.

A frame's time is that of its middle row. The readout time runs from its first row to its last.
"""

from dataclasses import dataclass
from math import ceil

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.optical_flow import dense_flow
from evmill.geometry.parallax import cell_points, cells_in_box
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import OFF_IMAGE, map_points, pixel_grid, resizing
from evmill.geometry.warp import resized_mask

FLOW_SIDE = 640
"""Frames are shrunk to this longest side, in pixels, before their motion is measured."""
_MOST_CELLS_ACROSS = 240
"""The moves are given in at most this many cells along the grid's longer side, which bounds their size."""


def row_phases(rows: Array, size: Size) -> Array:
    """Gives when raw rows are taken, in readout times from the middle row: from -0.5 to 0.5."""
    last_row = max(size[1] - 1, 1)
    return np.clip(rows / last_row - 0.5, -0.5, 0.5)


@dataclass(frozen=True)
class Shot:
    """A grey frame and its time."""

    grey: Array
    """The raw frame, at any resolution."""
    t_us: int


def moves_to_instant(own: Shot, neighbours: list[Shot], readout_us: float) -> Array:
    """Gives how far each pixel's content moves from the time of its row to the frame's time, as (rows, columns, 2).

    Each point is followed into the neighbouring frames. Two of them give its acceleration as well as its velocity.
    """
    if not neighbours:
        return np.zeros((*own.grey.shape, 2), np.float32)
    size = own.grey.shape[::-1]
    rows = pixel_grid(size)[..., 1:].astype(np.float32)
    delays_us = readout_us * row_phases(rows, size)

    velocities = []
    spans_us = []
    for other in neighbours:
        flow_px = dense_flow(own.grey, other.grey)
        other_delays_us = readout_us * row_phases(rows + flow_px[..., 1:], size)
        span_us = other.t_us - own.t_us + other_delays_us - delays_us
        spans_us.append(span_us)
        velocities.append(flow_px / span_us)

    velocity = velocities[0]
    if len(neighbours) == 2:
        # Under a steady acceleration, the mean velocity over a span is linear in the span's length.
        change = (velocities[1] - velocity) * (-delays_us - spans_us[0])
        velocity = velocity + change / (spans_us[1] - spans_us[0])
    return (-delays_us * velocity).astype(np.float32)


class Unroller:
    """Gives the moves that undo a rolling shutter, in cells that tile the grid. `visible` is the frames' mask."""

    def __init__(self, calibration: Calibration, readout_us: float, visible: Array | None) -> None:
        assert calibration.frame_camera is not None
        self._size = calibration.frame_camera.size
        self._readout_us = readout_us
        self._visible = resized_mask(visible, self._size).astype(np.uint8)

        width, height = calibration.grid_size
        cell_px = max(width, height) // _MOST_CELLS_ACROSS + 1
        self.shape = ceil(height / cell_px), ceil(width / cell_px)
        """The rows and columns of cells."""

        points = cell_points(calibration.grid_size, self.shape)
        self._raw = np.nan_to_num(calibration.grid_to_frame(points), nan=OFF_IMAGE)
        self._raw_per_grid = _frame_derivatives(calibration, points, self._raw)
        self._grid_per_raw = np.linalg.pinv(self._raw_per_grid)

    def moves_px(self, own: Shot, neighbours: list[Shot]) -> Array:
        """Gives for each cell how far its content has come from its place in the frame, in pixels of the grid."""
        small_H_raw = resizing(self._size, own.grey.shape[::-1])
        onward = moves_to_instant(own, neighbours, self._readout_us)
        targets = map_points(small_H_raw, self._raw).astype(np.float32)

        moves = np.zeros_like(targets)
        for _ in range(3):  # the moves are known where they start, and are needed where they end
            moves = cv2.remap(onward, targets - moves, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

        raw_moves = moves / np.diag(small_H_raw)[:2]
        return np.einsum("yxij,yxj->yxi", self._grid_per_raw, raw_moves).astype(np.float32)

    def seen_after(self, moves_px: Array) -> Array:
        """Tells for each cell whether its content comes from a visible pixel of the frame."""
        sources = self._raw - np.einsum("yxij,yxj->yxi", self._raw_per_grid, moves_px)
        return cv2.remap(self._visible, sources.astype(np.float32), None, cv2.INTER_NEAREST) > 0


def _frame_derivatives(calibration: Calibration, points: Array, raw: Array) -> Array:
    """Gives raw frame pixels per grid pixel at each point, as 2x2 matrices. Where it is unknown it is the identity."""
    columns = [calibration.grid_to_frame(points + step) - raw for step in np.eye(2)]
    derivatives = np.nan_to_num(np.stack(columns, axis=-1))
    is_known = np.abs(derivatives).sum(axis=(2, 3)) > 0
    derivatives[~is_known] = np.eye(2)
    return derivatives


def box_moves_px(boxes: Array, moves_px: Array, size: Size) -> Array:
    """Gives the median move within each box on a grid of this size, as rows of a box's four numbers."""
    moves = np.zeros((len(boxes), 4))
    for row in np.flatnonzero(np.isfinite(boxes).all(axis=1)):
        cells = cells_in_box(boxes[row], size, moves_px.shape)
        moves[row, :2] = np.median(moves_px[cells], axis=(0, 1))
    return moves
