"""A sweep, made ready for comparing with others: its ground, its rays, and the surface of what stands."""

import threading

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.lidar.cells import number_cells
from evmill.lidar.cloud import Sweep, lengths
from evmill.lidar.ground import on_ground
from evmill.lidar.objects.rays import Rays
from evmill.lidar.point_grid import PointGrid

COLUMN_M = 0.2
"""The side of the columns in which a surface is searched."""
_NOISE_M = 0.03
"""The standard deviation of a measured point."""
_SURFACE_CELL_M = 0.08
"""A surface keeps one point in each cell of this side."""
_PATCH_POINTS = 8
"""The shape of the surface at a point comes from this many of its nearest points."""
_PATCH_SPACINGS = 6
"""They must lie within this many of their spacings, or they belong to something else."""


class Scan:
    """Holds a sweep whose z axis points up. Its `points` are the thinned surface of what stands on the ground."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.rays = Rays(sweep)
        self.is_ground: Array = on_ground(sweep.points)
        upright = np.flatnonzero(~self.is_ground)
        firsts, self.stand_ins = number_cells(sweep.points.take(upright, axis=0), _SURFACE_CELL_M)
        """For each of the sweep's points that is not ground, the row of `points` that stands for it."""
        self._rows = upright[firsts]
        self.points: Array = sweep.points.take(self._rows, axis=0)
        self.weights = np.bincount(self.stand_ins)
        """For each of `points`, how many of the sweep's it stands for."""
        self.times_s: Array = sweep.delay_us[self._rows] / 1e6
        self.gaps_m: Array = self.rays.gaps_m[self._rows]
        self.grid = PointGrid(self.points, COLUMN_M)
        self._stiffness = np.full((len(self.points), 3, 3), np.nan, np.float32)
        self._lock = threading.Lock()

    def stiffness(self, rows: Array) -> Array:
        """Gives, for these of `points`, the inverse covariance of where else a ray may hit the same surface."""
        with self._lock:
            lacking = rows[np.isnan(self._stiffness[rows, 0, 0])]
            if len(lacking):
                self._find_stiffness(lacking)
            return self._stiffness.take(rows, axis=0)

    def _find_stiffness(self, rows: Array) -> None:
        """Fills in these rows. A surface spreads as the points around it do, and to the next beam and the next ray."""
        points = self.points.take(rows, axis=0)
        spacings_m = np.maximum(self.rays.step_rad * lengths(points), _SURFACE_CELL_M)
        around = self.grid.around(points, _PATCH_POINTS, _PATCH_SPACINGS * spacings_m)
        to_next_beam = self.sweep.points.take(self.rays.next_beam[self._rows[rows]], axis=0) - points
        x, y, z = self.sweep.sweep_R_lidar[:, 2] * self.rays.step_rad
        to_next_ray = points @ np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]], np.float32)
        self._stiffness[rows] = _inverse_spreads(self.points, rows, around, to_next_beam, to_next_ray)


@njit(cache=True, nogil=True, error_model="numpy")
def _inverse_spreads(points: Array, rows: Array, around: Array, to_next_beam: Array, to_next_ray: Array) -> Array:
    """Gives the 3x3 inverse covariance at each row, from its neighbours in `around` and the two given steps."""
    inverses = np.empty((len(rows), 3, 3))
    spread = np.empty((3, 3))
    for n, row in enumerate(rows):
        count = 0
        while count < around.shape[1] and around[n, count] >= 0:
            count += 1
        for a in range(3):
            for b in range(3):
                spread[a, b] = (to_next_beam[n, a] * to_next_beam[n, b] + to_next_ray[n, a] * to_next_ray[n, b]) / 2
                for k in range(count):
                    other = around[n, k]
                    spread[a, b] += (points[other, a] - points[row, a]) * (points[other, b] - points[row, b]) / count
            spread[a, a] += _NOISE_M**2
        _invert(spread, inverses[n])
    return inverses


@njit(cache=True, nogil=True, error_model="numpy")
def _invert(matrix: Array, inverse: Array) -> None:
    """Inverts a symmetric 3x3 matrix by its cofactors."""
    for a in range(3):
        for b in range(3):
            inverse[a, b] = matrix[a - 2, b - 2] * matrix[a - 1, b - 1] - matrix[a - 2, b - 1] * matrix[a - 1, b - 2]
    determinant = matrix[0, 0] * inverse[0, 0] + matrix[0, 1] * inverse[0, 1] + matrix[0, 2] * inverse[0, 2]
    for a in range(3):
        for b in range(3):
            inverse[a, b] /= determinant
