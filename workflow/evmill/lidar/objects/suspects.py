"""Cuts what stands on the ground into clusters, and picks those that may have moved."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.lidar.cells import number_cells, sort_by_group
from evmill.lidar.objects.clusters import Clusters, bounds, cluster, shares
from evmill.lidar.objects.scan import Scan

_LEAST_SHARE = 0.12
"""A cluster is suspect if rays went through this share of its points. They go through some leaves of every tree."""
_LARGEST_M = (20.0, 20.0, 4.6)
"""No road user is longer or taller."""
_LEAST_POINTS = 6
"""A cluster with fewer points cannot be registered."""
_BUSY_CELL_M = 0.7
"""The side of the cells of the plane in which a walker is looked for. It is as wide as a person."""
_BUSY_POINTS = 3
"""A cell is busy only if rays went through this many of its points."""
_BUSY_SHARE = 0.3
"""They must also be this share of its points, which the edge of a wall does not reach."""


@dataclass(frozen=True)
class Segments:
    """The clusters of a scan's surface."""

    scan: Scan
    owners: Array
    """Each point's cluster."""
    is_suspect: Array
    """For each cluster, whether other sweeps' rays went through it."""
    is_object: Array
    """For each cluster, whether it has the size of a road user, and enough points."""

    def select(self, is_chosen: Array) -> tuple[Array, Clusters]:
        """Gives the rows of the chosen clusters' points, and those clusters numbered anew."""
        rows = np.flatnonzero(is_chosen[self.owners])
        owners = (np.cumsum(is_chosen) - 1)[self.owners[rows]]
        order = sort_by_group(owners)[0]
        rows = rows[order]
        points = self.scan.points.take(rows, axis=0)
        return rows, Clusters(points, self.scan.times_s[rows], owners[order], int(is_chosen.sum()))


def segment(scan: Scan, has_left: Array) -> Segments:
    """Clusters a scan's surface. `has_left` marks the points that another sweep's rays went through."""
    points = scan.points
    weights = scan.weights
    owners = cluster(points, scan.rays.step_rad)
    is_suspect = _has_road_users_size(points, owners) & (shares(owners, has_left, weights) >= _LEAST_SHARE)

    # Someone walking along a wall joins its cluster, so there the busy places form their own.
    cells = number_cells(points * [1, 1, 0], _BUSY_CELL_M)[1]
    is_busy = np.bincount(cells, has_left * weights) >= _BUSY_POINTS
    is_busy &= shares(cells, has_left, weights) >= _BUSY_SHARE
    is_apart = is_busy[cells] & ~is_suspect[owners]
    owners[is_apart] = owners.max() + 1 + cluster(points[is_apart], scan.rays.step_rad)
    owners = (np.cumsum(np.bincount(owners) > 0) - 1)[owners]  # numbers them without gaps

    could_move = _has_road_users_size(points, owners)
    is_suspect = could_move & (shares(owners, has_left, weights) >= _LEAST_SHARE)
    is_suspect |= np.bincount(owners, is_apart) > 0
    is_object = could_move & (np.bincount(owners, weights) >= _LEAST_POINTS)
    return Segments(scan, owners, is_suspect, is_object)


def _has_road_users_size(points: Array, owners: Array) -> Array:
    low, high = bounds(points, owners)
    return np.asarray((high - low < _LARGEST_M).all(axis=1))
