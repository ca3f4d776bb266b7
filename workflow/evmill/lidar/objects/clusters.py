"""Groups the points that stand on the ground into objects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.lidar.cells import number_cells
from evmill.lidar.cloud import lengths
from evmill.lidar.point_grid import PointGrid

_CELL_M = 0.2
"""Only one point in a cell of this side is linked. The others follow it."""
_LINK_M = 0.42
"""Points this near are linked at any range. Parked cars stand further apart."""
_LINK_BASE_M = 0.25
"""The part of a far link that does not grow with the range."""
_LINK_RAY_STEPS = 2.5
"""Far off, a link is the base plus this many spacings of the rays, so that one lost ray cuts no object in two."""
_SQUEEZE = np.array([1, 1, 0.35])
"""Beams lie further apart than the rays of one beam, and windows return nothing, so height counts for less."""


@dataclass(frozen=True)
class Clusters:
    """Points of one sweep in its pose, sorted by cluster. No cluster is empty."""

    points: Array
    times_s: Array
    """Each point's time since the sweep's stamp."""
    owners: Array
    """Each point's cluster."""
    count: int

    @cached_property
    def starts(self) -> Array:
        """The first row of each cluster, and then the number of rows."""
        return np.searchsorted(self.owners, np.arange(self.count + 1))

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def total(self, values: Array) -> Array:
        """Sums a value for each point over each cluster."""
        return np.add.reduceat(values.astype(np.float64), self.starts[:-1])

    def mean(self, values: Array) -> Array:
        """Averages a value for each point over each cluster."""
        return np.asarray((self.total(values).T / self.sizes).T)

    def sampled(self, most: int) -> "Clusters":
        """Gives at most this many points of each cluster, evenly spread over its rows and then shuffled."""
        counts = np.minimum(self.sizes, most)
        owners = np.repeat(np.arange(self.count), counts)
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        rows = self.starts[owners] + ranks * self.sizes[owners] // counts[owners]
        rows = rows[np.argsort(owners + np.random.default_rng(0).random(len(rows)))]
        return Clusters(self.points[rows], self.times_s[rows], owners, self.count)

    def only(self, is_chosen: Array) -> "Clusters":
        """Gives the chosen clusters, numbered anew."""
        if is_chosen.all():
            return self
        rows = np.flatnonzero(is_chosen[self.owners])
        numbers = np.cumsum(is_chosen) - 1
        return Clusters(self.points[rows], self.times_s[rows], numbers[self.owners[rows]], int(is_chosen.sum()))

    def at_stamp(self, velocities: Array) -> Array:
        """Gives where the points were at the sweep's stamp, by a velocity for each cluster."""
        return np.asarray(self.points - velocities.take(self.owners, axis=0) * self.times_s[:, None])


def cluster(points: Array, step_rad: float) -> Array:
    """Gives each point's cluster, numbered from 0. `step_rad` is the angle from one ray to the next."""
    squeezed = points * _SQUEEZE
    firsts, cells = number_cells(squeezed, _CELL_M)
    nodes = squeezed.take(firsts, axis=0)
    links_m = np.maximum(_LINK_M, _LINK_BASE_M + _LINK_RAY_STEPS * step_rad * lengths(nodes))
    return np.asarray(PointGrid(nodes, _LINK_M).linked_groups(links_m)[cells])


def bounds(points: Array, clusters: Array) -> tuple[Array, Array]:
    """Gives the least and the greatest coordinates of each cluster."""
    return _bounds(np.ascontiguousarray(points, np.float64), clusters, int(clusters.max(initial=-1)) + 1)


def shares(groups: Array, flags: Array, weights: Array) -> Array:
    """Gives the share of each group's weight that its flagged points have."""
    return np.asarray(np.bincount(groups, flags * weights) / np.maximum(np.bincount(groups, weights), 1))


@njit(cache=True, nogil=True)
def _bounds(points: Array, clusters: Array, count: int) -> tuple[Array, Array]:
    low = np.full((count, 3), np.inf)
    high = np.full((count, 3), -np.inf)
    for row in range(len(points)):
        owner = clusters[row]
        for axis in range(3):
            low[owner, axis] = min(low[owner, axis], points[row, axis])
            high[owner, axis] = max(high[owner, axis], points[row, axis])
    return low, high
