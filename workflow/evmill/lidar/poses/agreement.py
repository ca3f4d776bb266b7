"""Judges how well two sweeps line up, by what stands upright in them. The ground fits almost any path."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import move_points
from evmill.lidar.cells import one_per_cell
from evmill.lidar.cloud import Sweep, lengths
from evmill.lidar.ground import on_ground
from evmill.lidar.point_grid import PointGrid

_REACH_M = 50
"""Further points are too sparse to be found again."""
_LEAST_POINTS = 100
"""With fewer upright points, two sweeps cannot be judged."""
_PROBE_CELL_M = 1.0
"""One point in each cell of this side is looked for."""
_FIT_M = 0.3
"""A point is in place if the other sweep has one within this distance."""
_FIT_SHARE = 0.008
"""That distance grows by this share of the range, since the rays spread."""
_PLAN_CELL_M = 0.2
"""The side of a cell in the view from above, and so the step of the shifts that are tried."""
_PLAN_CELLS = 512
"""The view from above has this many cells each way."""
_MOST_SHIFT_M = 5.0
"""The largest shift that is tried. At 10 Hz it stands for 180 km/h."""


def upright_points(points: Array) -> Array:
    """Gives the points that are not ground."""
    return np.compress(~on_ground(points), points, axis=0)


class Structure:
    """The points of one sweep that stand upright near the LiDAR."""

    def __init__(self, sweep: Sweep) -> None:
        upright = upright_points(sweep.points)
        self._points = np.compress(lengths(upright) < _REACH_M, upright, axis=0)
        self._world_T_sweep = sweep.world_T_sweep

    def agreement(self, later: "Structure") -> float:
        """Gives the share of a later sweep's structure that this one has in the same place, or NaN for too little."""
        if min(len(self._points), len(later._points)) < _LEAST_POINTS:
            return float("nan")
        own_T_later = np.linalg.inv(self._world_T_sweep) @ later._world_T_sweep
        probes = move_points(own_T_later, later._points[one_per_cell(later._points, _PROBE_CELL_M)])
        partners = PointGrid(self._points, _FIT_M).nearest(probes, _FIT_M + _FIT_SHARE * lengths(probes))
        return float((partners >= 0).mean())


def best_shift(earlier: Array, later: Array) -> tuple[Array, float]:
    """Gives the shift of the later upright points that fits best from above, and how many times better it fits.

    Walls along a street fit whatever the speed, and hide a wrong one from ICP. A search over all shifts is not misled.
    """
    reach = round(_MOST_SHIFT_M / _PLAN_CELL_M)
    scores = cv2.matchTemplate(np.pad(_plan(earlier), reach), _plan(later), cv2.TM_CCORR)
    scores[reach, reach] += 1e-3  # with nothing upright, no shift
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    unshifted = scores[reach - 1 : reach + 2, reach - 1 : reach + 2].max()
    shift_m = np.array([column - reach, row - reach, 0]) * _PLAN_CELL_M
    return shift_m, float((scores.max() + 1) / (unshifted + 1))


def _plan(points: Array) -> Array:
    """Draws the points from above."""
    columns = np.floor(points[:, 0] / _PLAN_CELL_M).astype(np.int64) + _PLAN_CELLS // 2
    rows = np.floor(points[:, 1] / _PLAN_CELL_M).astype(np.int64) + _PLAN_CELLS // 2
    is_inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < _PLAN_CELLS)
    plan = np.zeros((_PLAN_CELLS, _PLAN_CELLS), np.float32)
    plan[rows[is_inside], columns[is_inside]] = 1
    return cv2.GaussianBlur(plan, (0, 0), 0.7)
