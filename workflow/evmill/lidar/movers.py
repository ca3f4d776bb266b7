"""Finds the points of moving objects by comparing sweeps.

If another sweep's rays went right through the place of a point, something has come or gone there. Few points of an
object show this, so they vote for the whole cluster that they belong to.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from evmill.arrays import Array
from evmill.geometry.transforms import move_points
from evmill.lidar.cloud import Sweep
from evmill.lidar.ground import on_ground

GROUND, STILL, MOVING = range(3)

_COLUMNS, _ROWS = 900, 900
_ROW_RAD = np.pi / _ROWS
_MOST_GAP_ROWS = 30
_VOXEL_M = 0.35
_LEAST_SHARE = 0.12
_LARGEST_MOVER_M = 20.0


class Scan:
    """A sweep as the range that its rays reached in each direction."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        rays = sweep.points - sweep.origins
        ranges_m, rows, columns = _directions(rays)
        nearest = np.full((_COLUMNS, _ROWS), np.inf, np.float32)
        np.minimum.at(nearest.ravel(), columns * _ROWS + rows, ranges_m)
        self._origins = np.zeros((_COLUMNS, 3), np.float32)
        self._origins[columns] = sweep.origins
        self._nearest = nearest
        self.gaps_m: Array = _gaps(nearest, rows, columns) * np.float32(_ROW_RAD) * ranges_m
        """For each point, how far it is to the next beam above and below: the surface may reach that far unseen."""

    def saw_through(self, points: Array) -> Array:
        """Whether the rays all around each point, given in this sweep's pose, ended well behind it."""
        ranges_m, rows, columns = _directions(points - self._origins[_directions(points)[2]])
        return _clearances(self._nearest, rows, columns) > ranges_m * 1.01 + 0.25


def classify(scan: Scan, others: Sequence[Scan]) -> Array:
    """GROUND, STILL or MOVING for each point."""
    points, is_ground = scan.sweep.points, on_ground(scan.sweep.points)
    kinds = np.where(is_ground, GROUND, STILL).astype(np.uint8)
    upright = np.flatnonzero(~is_ground)
    if not len(upright) or not others:
        return kinds
    has_left = np.zeros(len(upright), bool)
    for other in others:
        other_T_sweep = np.linalg.inv(other.sweep.world_T_sweep) @ scan.sweep.world_T_sweep
        has_left |= other.saw_through(move_points(other_T_sweep.astype(np.float32), points[upright]))
    clusters, extents_m = _clusters(points[upright], _VOXEL_M)
    votes, sizes = np.bincount(clusters, has_left), np.bincount(clusters)
    moves = (votes >= _LEAST_SHARE * sizes) & (extents_m < _LARGEST_MOVER_M)
    # Someone walking along a wall joins its cluster, so there the places with many votes count by themselves.
    cells = np.unique(_cells(points[upright], 0.7), return_inverse=True)[1]
    votes, sizes = np.bincount(cells, has_left), np.bincount(cells)
    kinds[upright[moves[clusters] | ((votes >= 3) & (votes >= 0.3 * sizes))[cells] | has_left]] = MOVING
    # Feet and tyres lie within the ground's margin.
    kinds[is_ground & np.isin(_cells(points, 0.3), _cells(points[kinds == MOVING], 0.3))] = MOVING
    return kinds


def _directions(rays: Array) -> tuple[Array, Array, Array]:
    flat = np.hypot(rays[:, 0], rays[:, 1])
    rows = ((np.arctan2(rays[:, 2], flat) + np.pi / 2) / _ROW_RAD).astype(np.int64).clip(0, _ROWS - 1)
    columns = ((np.arctan2(rays[:, 1], rays[:, 0]) + np.pi) * (_COLUMNS / (2 * np.pi))).astype(np.int64) % _COLUMNS
    return np.hypot(flat, rays[:, 2]), rows, columns


def _cells(points: Array, side_m: float) -> Array:
    return np.floor(points[:, :2] / side_m).astype(np.int64) @ np.array([1 << 24, 1])


def _clusters(points: Array, side_m: float) -> tuple[Array, Array]:
    """Each point's cluster, and each cluster's length. Seen from above, since far beams lie too far apart in height."""
    cells = _cells(points, side_m) * 2 + (points[:, 2] > 1.5)  # branches and signs above must not join what is below
    keys, inverse = np.unique(cells, return_inverse=True)
    pairs = []
    for step in (2, (1 << 25) - 2, 1 << 25, (1 << 25) + 2):
        places = np.searchsorted(keys, keys + step).clip(max=len(keys) - 1)
        touching = np.flatnonzero(keys[places] == keys + step)
        pairs.append(np.stack([touching, places[touching]]))
    links = np.hstack(pairs)
    count, groups = connected_components(coo_array((np.ones(links.shape[1]), tuple(links)), (len(keys),) * 2), False)
    clusters, extents_m = groups[inverse], np.zeros(count)
    for axis in (0, 1):
        low, high = np.full(count, np.inf, np.float32), np.full(count, -np.inf, np.float32)
        np.minimum.at(low, clusters, points[:, axis])
        np.maximum.at(high, clusters, points[:, axis])
        extents_m = np.maximum(extents_m, high - low)
    return clusters, extents_m


@njit(cache=True, inline="always")
def _next_beam(nearest: Array, column: int, row: int, step: int) -> tuple[int, float]:
    """Rows to the first return from `row` on, in this column or one beside it, and its range; 0 if there is none."""
    left, right = (column - 1) % _COLUMNS, (column + 1) % _COLUMNS
    for distance in range(_MOST_GAP_ROWS):
        at = row + step * distance
        if 0 <= at < _ROWS:
            reach = min(nearest[left, at], nearest[column, at], nearest[right, at])
            if reach < np.inf:
                return distance, reach
    return _MOST_GAP_ROWS, 0.0


@njit(cache=True, nogil=True)
def _clearances(nearest: Array, rows: Array, columns: Array) -> Array:
    clear = np.empty(len(rows), np.float32)
    for i in range(len(rows)):
        above, below = _next_beam(nearest, columns[i], rows[i] + 1, 1), _next_beam(nearest, columns[i], rows[i] - 1, -1)
        clear[i] = min(above[1], below[1], nearest[columns[i], rows[i]])
    return clear


@njit(cache=True, nogil=True)
def _gaps(nearest: Array, rows: Array, columns: Array) -> Array:
    gaps = np.empty(len(rows), np.float32)
    for i in range(len(rows)):
        above, below = _next_beam(nearest, columns[i], rows[i] + 2, 1), _next_beam(nearest, columns[i], rows[i] - 2, -1)
        gaps[i] = min(above[0], below[0], 10) + 2
    return gaps
