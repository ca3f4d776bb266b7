"""A sweep as the rays that made it. Its resolution is measured, so any LiDAR and any scan pattern will do."""

import threading
from functools import cached_property

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.lidar.cloud import Sweep, one_per_cell
from evmill.lidar.ground import on_ground

_SAME_RAY_RAD = 1e-4
_COLUMN_STEPS = 1.25
"""A column is a little wider than the rays' step, so that each beam has a ray in it."""
_NOISE_M = 0.03
_SURFACE_CELL_M = 0.08


class Scan:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self._lock = sweep, threading.Lock()
        self.is_ground: Array = on_ground(sweep.points)
        ranges_m, azimuths, elevations = self._spherical(sweep.points - sweep.origins)
        self.step_rad = _sideways_step(azimuths, elevations)
        """From a ray to the next one beside it."""
        self._columns = max(int(2 * np.pi / (_COLUMN_STEPS * self.step_rad)), 8)
        gaps_rad, self._next_beam = _next_beams(self._keys(azimuths, elevations), sweep.points, self.step_rad)
        self._widest_gap_rad = float(np.percentile(gaps_rad[gaps_rad < 1], 95)) if (gaps_rad < 1).any() else 0.0
        self.gaps_m: Array = np.minimum(gaps_rad, self._widest_gap_rad).astype(np.float32) * ranges_m
        """For each point, how far it is to the next beam above or below: the surface may reach that far unseen."""
        # The LiDAR moves while it scans. Seen from one place, its points still bound the space that was empty.
        self._eye = sweep.origins[::16].mean(axis=0)
        ranges_m, azimuths, elevations = self._spherical(sweep.points - self._eye)
        keys = self._keys(azimuths, elevations)
        order = np.argsort(keys)
        self._sorted_keys = np.concatenate([[-np.inf], keys[order], [np.inf]])
        self._sorted_ranges_m = np.pad(ranges_m[order], 1)
        self._column_starts = np.searchsorted(self._sorted_keys, 4 * np.arange(self._columns + 1))

    def clearance_m(self, points: Array) -> Array:
        """How far behind each point the first of the rays around it ended; NaN where no rays surround it."""
        ranges_m, azimuths, elevations = self._spherical(points - self._eye)
        rays = self._sorted_keys, self._sorted_ranges_m, self._column_starts
        _measure_clearance(self._keys(azimuths, elevations), *rays, 2.5 * self._widest_gap_rad, ranges_m)
        return ranges_m

    def saw_through(self, points: Array) -> Array:
        """Whether the rays all around each point, given in this sweep's pose, ended well behind it."""
        return np.asarray(self.clearance_m(points) > 0.25 + 0.01 * np.linalg.norm(points, axis=1))

    @cached_property
    def surface(self) -> tuple[KDTree, Array]:
        """A tree of what stands on the ground, and the row of each of its points."""
        upright = np.flatnonzero(~self.is_ground)
        rows = upright[one_per_cell(self.sweep.points[upright], _SURFACE_CELL_M)]
        return KDTree(self.sweep.points[rows], balanced_tree=False), rows

    def stiffness(self, places: Array) -> Array:
        """For points of `surface`, the inverse covariance of where else the same surface may be hit."""
        with self._lock:
            self._find_stiffness(np.unique(places[np.isnan(self._stiffness[places, 0, 0])]))
            return np.asarray(self._stiffness[places])

    def _find_stiffness(self, lacking: Array) -> None:
        tree, rows = self.surface
        if len(lacking):
            points, own = tree.data[lacking], rows[lacking]
            spacing_m = np.maximum(self.step_rad * np.linalg.norm(points, axis=1), _SURFACE_CELL_M)
            distances_m, around = tree.query(points, range(1, min(8, tree.n) + 1))
            near = (distances_m < 6 * spacing_m[:, None])[..., None]
            patches = (tree.data[around] - points[:, None]) * near
            rise = self.sweep.points[self._next_beam[own]] - points
            spread = np.einsum("nki,nkj->nij", patches, patches) / near.sum(axis=1)[..., None]
            spread += rise[:, :, None] * rise[:, None] / 2
            across = np.cross(points, self.sweep.sweep_R_lidar[:, 2]) * self.step_rad
            spread += across[:, :, None] * across[:, None] / 2
            self._stiffness[lacking] = np.linalg.inv(spread + _NOISE_M**2 * np.eye(3))

    @cached_property
    def _stiffness(self) -> Array:
        return np.full((self.surface[0].n, 3, 3), np.nan)

    def _spherical(self, rays: Array) -> tuple[Array, Array, Array]:
        """Gives the range, the azimuth and the elevation of each ray, about the axis on which the LiDAR spins."""
        x, y, z = self.sweep.sweep_R_lidar.T @ rays.T
        flat = x * x + y * y
        return np.sqrt(flat + z * z), np.arctan2(y, x), np.arctan2(z, np.sqrt(flat))

    def _keys(self, azimuths: Array, elevations: Array) -> Array:
        """They sort by column, and within it by elevation."""
        columns = np.floor((azimuths + np.pi) * (self._columns / (2 * np.pi))).astype(np.int64) % self._columns
        return np.asarray(4 * columns + (elevations.astype(np.float64) + 2))


@njit(cache=True, nogil=True)
def _measure_clearance(own: Array, keys: Array, ranges: Array, starts: Array, reach: float, out: Array) -> None:
    """The rays around a point are those above and below it, in its column and the two beside. `out` has its range."""
    columns = len(starts) - 1
    for i in range(len(own)):
        nearest, column = np.inf, int(own[i] / 4)
        for aside in range(-1, 2):
            other = (column + aside) % columns
            key, above, end = own[i] + 4 * (other - column), np.uint64(starts[other]), np.uint64(starts[other + 1])
            while above < end:
                middle = (above + end) >> np.uint64(1)
                above, end = (middle + np.uint64(1), end) if keys[middle] < key else (above, middle)
            below = above - np.uint64(1)
            if not (key - keys[below] < reach and keys[above] - key < reach):
                nearest = np.nan
                break
            nearest = min(nearest, ranges[below], ranges[above])
        out[i] = nearest - out[i]


def _sideways_step(azimuths: Array, elevations: Array) -> float:
    """The median over some rays. Second returns of the same ray do not count."""
    rays = np.column_stack([azimuths, elevations])
    probes = rays[:: len(rays) // 300 + 1]
    around = KDTree(rays, balanced_tree=False, compact_nodes=False).query(probes, range(1, min(32, len(rays)) + 1))[1]
    aside, up = np.abs(rays[around] - probes[:, None]).transpose(2, 0, 1)
    steps = np.where((aside > _SAME_RAY_RAD) & (up < aside / 2), aside, np.inf).min(axis=1)
    return float(np.median(steps[steps < np.inf])) if (steps < np.inf).any() else 0.01


def _next_beams(keys: Array, points: Array, step_rad: float) -> tuple[Array, Array]:
    """The angle to the nearer of the beams above and below each ray, and the row of the nearer of their points."""
    order = np.argsort(keys)
    keys, points, least_rad = keys[order], points[order], min(step_rad / 4, 1e-3)
    gaps_rad, distances_m, nearest = np.ones(len(keys)), np.full(len(keys), np.inf), order.copy()
    for found in (np.searchsorted(keys, keys + least_rad), np.searchsorted(keys, keys - least_rad) - 1):
        found %= len(keys)
        angles_rad = np.abs(keys[found] - keys)
        exists = (angles_rad >= least_rad) & (angles_rad < 0.5)
        apart_m = np.where(exists, np.linalg.norm(points[found] - points, axis=1), np.inf)
        gaps_rad = np.where(exists, np.minimum(gaps_rad, angles_rad), gaps_rad)
        nearest, distances_m = np.where(apart_m < distances_m, order[found], nearest), np.minimum(distances_m, apart_m)
    unsorted = np.argsort(order)
    return gaps_rad[unsorted], nearest[unsorted]
