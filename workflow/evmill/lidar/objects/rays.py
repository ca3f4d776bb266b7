"""A sweep as the rays that made it. Their spacing is measured, so any LiDAR and any scan pattern will do."""

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.lidar.cloud import Sweep

_SAME_RAY_RAD = 1e-4
"""Points this near in direction are returns of one ray."""
_COLUMN_STEPS = 1.25
"""A column is this many of the rays' steps wide, so that each beam has a ray in it."""
_KEYS_PER_COLUMN = 4
"""A ray's key is this times its column, plus its elevation in radians, plus 2. So keys sort by column first."""
_MOST_GAP_RAD = 0.5
"""Keys that differ by more belong to different columns."""
_SURROUNDING_GAPS = 2.5
"""Rays surround a place if they pass it within this many of the widest gaps between beams."""
_MEASURED_RAYS = 8000
"""The rays' step is measured on about this many, in wedges all around."""
_WEDGES = 6
"""The number of those wedges. A wedge keeps each ray's neighbours, which even thinning would not."""
_STEP_PROBES = 300
"""The step is the median over no more than this many of their rays."""
_UNKNOWN_STEP_RAD = 0.01
"""The step that is assumed where no ray has another beside it."""


class Rays:
    """Knows the spacing of a sweep's rays, and the space that they showed to be empty."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep_R_lidar = sweep.sweep_R_lidar
        ranges_m, azimuths, elevations = self._spherical(sweep.points - sweep.origins)
        self.step_rad = _sideways_step(azimuths, elevations)
        """The angle from a ray to the next one beside it."""
        self._columns = max(int(2 * np.pi / (_COLUMN_STEPS * self.step_rad)), 8)

        keys = self._keys(azimuths, elevations)
        order = np.argsort(keys)
        points = np.ascontiguousarray(sweep.points, np.float32)
        gaps_rad, self.next_beam = _next_beams(keys[order], order, points, min(self.step_rad / 4, 1e-3))
        """For each point, the row of the nearer of the points of the beams above and below it."""
        known_rad = gaps_rad[gaps_rad < _MOST_GAP_RAD]
        self._widest_gap_rad = float(np.percentile(known_rad, 95)) if len(known_rad) else 0.0
        self.gaps_m: Array = np.minimum(gaps_rad, self._widest_gap_rad) * ranges_m
        """For each point, how far it is to the next beam above or below. The surface may reach that far unseen."""

        # The LiDAR moves while it scans. Seen from one place, its points still bound the space that was empty.
        self._eye = sweep.origins[::16].mean(axis=0)
        if sweep.origins.any():
            ranges_m, azimuths, elevations = self._spherical(sweep.points - self._eye)
            keys = self._keys(azimuths, elevations)
            order = np.argsort(keys)
        self._sorted_keys = np.concatenate([[-np.inf], keys[order], [np.inf]])
        self._sorted_ranges_m = np.pad(ranges_m[order], 1)
        self._column_starts = np.searchsorted(self._sorted_keys, _KEYS_PER_COLUMN * np.arange(self._columns + 1))

    def passed(self, places: Array, margins_m: Array) -> Array:
        """Tells whether the rays all around each place ended more than its margin behind it."""
        ranges_m, azimuths, elevations = self._spherical(places - self._eye)
        rays = self._sorted_keys, self._sorted_ranges_m, self._column_starts
        reach_rad = _SURROUNDING_GAPS * self._widest_gap_rad
        return _all_pass(self._keys(azimuths, elevations), (ranges_m + margins_m).astype(np.float32), *rays, reach_rad)

    def _spherical(self, rays: Array) -> tuple[Array, Array, Array]:
        """Gives the range, the azimuth and the elevation of each ray, about the axis on which the LiDAR spins."""
        x, y, z = self._sweep_R_lidar.T @ rays.T.astype(np.float32, copy=False)
        flat = x * x + y * y
        return np.sqrt(flat + z * z), np.arctan2(y, x), np.arctan2(z, np.sqrt(flat))

    def _keys(self, azimuths: Array, elevations: Array) -> Array:
        """Gives each ray a number that sorts by column first, and by elevation within a column."""
        columns = np.floor((azimuths + np.pi) * (self._columns / (2 * np.pi))).clip(0, self._columns - 1)
        return np.asarray(_KEYS_PER_COLUMN * columns + (elevations.astype(np.float64) + 2))


@njit(cache=True, nogil=True)
def _all_pass(own_keys: Array, least_ranges: Array, keys: Array, ranges: Array, starts: Array, reach: float) -> Array:
    """Looks at the rays above and below each place, in its column and in the two beside it."""
    columns = len(starts) - 1
    passed = np.ones(len(own_keys), np.bool_)
    for row in range(len(own_keys)):
        column = int(own_keys[row] / _KEYS_PER_COLUMN)
        for aside in (0, -1, 1):
            other = column + aside
            if not 0 <= other < columns:
                other %= columns
            key = own_keys[row] + _KEYS_PER_COLUMN * (other - column)
            above = starts[other]
            span = starts[other + 1] - above
            while span:
                half = span >> 1
                above += (span - half) * (keys[np.uint64(above + half)] < key)
                span = half
            below = above - 1
            is_surrounded = key - keys[below] < reach and keys[above] - key < reach
            if not (is_surrounded and min(ranges[below], ranges[above]) > least_ranges[row]):
                passed[row] = False
                break
    return passed


def _sideways_step(azimuths: Array, elevations: Array) -> float:
    """Gives the median angle from a ray to the next one beside it. Second returns of the same ray do not count."""
    wedges = (azimuths - azimuths.min()) * (_WEDGES / max(np.ptp(azimuths), _SAME_RAY_RAD))
    is_measured = np.abs(wedges - np.floor(wedges) - 0.5) <= _MEASURED_RAYS / len(azimuths) / 2
    rays = np.column_stack([azimuths[is_measured], elevations[is_measured]])
    if not len(rays):
        return _UNKNOWN_STEP_RAD
    probes = rays[:: len(rays) // _STEP_PROBES + 1]
    tree = KDTree(rays, balanced_tree=False, compact_nodes=False)
    around = tree.query(probes, range(1, min(32, len(rays)) + 1))[1]
    aside, up = np.abs(rays[around] - probes[:, None]).transpose(2, 0, 1)
    is_beside = (aside > _SAME_RAY_RAD) & (up < aside / 2)
    steps = np.where(is_beside, aside, np.inf).min(axis=1)
    steps = steps[steps < np.inf]
    return float(np.median(steps)) if len(steps) else _UNKNOWN_STEP_RAD


@njit(cache=True, nogil=True)
def _next_beams(keys: Array, order: Array, points: Array, least_gap: float) -> tuple[Array, Array]:
    """Gives each ray's angle to the nearer of the beams above and below, and the row of the nearer of their points.

    `keys` are sorted, and `order` gives their rows. A ray without either beam gets an angle of 1, and its own row.
    """
    gaps = np.ones(len(keys), np.float32)
    nearest = np.arange(len(keys))
    above = below = 0
    for place in range(len(keys)):
        while above < len(keys) - 1 and keys[above] < keys[place] + least_gap:
            above += 1
        while below < place and keys[below + 1] < keys[place] - least_gap:
            below += 1
        row = order[place]
        least_square = np.inf
        for other in (above, below):
            gap = abs(keys[other] - keys[place])
            if least_gap <= gap < _MOST_GAP_RAD:
                gaps[row] = min(gaps[row], gap)
                square = 0.0
                for axis in range(3):
                    square += (points[order[other], axis] - points[row, axis]) ** 2
                if square < least_square:
                    least_square = square
                    nearest[row] = order[other]
    return gaps, nearest
