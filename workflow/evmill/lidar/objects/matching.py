"""Finds the points of moving clusters again in another sweep."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.geometry.transforms import move_points
from evmill.lidar.cloud import lengths
from evmill.lidar.objects.clusters import Clusters, bounds
from evmill.lidar.objects.ends import end_shifts
from evmill.lidar.objects.scan import COLUMN_M, Scan
from evmill.lidar.point_grid import PointGrid

_FIT_SIGMAS = 2.5
"""A point lies on a surface if it is within this many standard deviations of it."""
_REACH_M = 0.8
"""A point's partner is sought this far from where it is expected."""
_LEFT_MARGIN_M = 0.25
"""A place is surely empty if rays end this far behind it."""
_LEFT_MARGIN_SHARE = 0.01
"""That margin grows by this share of the range, since the poses' errors do."""
_WITNESS_MARGIN_M = 0.06
"""The margin for the witnesses of a motion. They are counted over a whole cluster, so each may be less sure."""
_WITNESS_MARGIN_SHARE = 0.002
"""Their margin grows by this share of the range."""
_LEAST_END_POINTS = 5
"""A cluster's ends count only if the other sweep has this many points on it."""
_END_NOISE_M = 0.04
"""An end is uncertain by the spacing of the rays there, plus this."""
_APART_M = 100.0
"""Each cluster is lifted by this much more than the last, which keeps them out of each other's reach."""


class Matches(NamedTuple):
    """The probes that have a partner in the other sweep."""

    rows: Array
    gaps_m: Array
    """From the partner to where the probe is expected."""
    stiffness: Array
    """The 3x3 inverse covariance of the surface at the partner."""
    elapsed_s: Array
    """From the probe's time to the partner's."""


class Neighbour:
    """The points that stand on the ground in another sweep, in the pose and on the clock of ours."""

    def __init__(self, own: Scan, other: Scan) -> None:
        self.own = own
        self.scan = other
        self.lag_s = (other.sweep.t_us - own.sweep.t_us) / 1e6
        self._other_T_own = np.linalg.inv(other.sweep.world_T_sweep) @ own.sweep.world_T_sweep
        rotation = self._other_T_own[:3, :3]
        self._flat_turn = np.kron(rotation, rotation)
        """Brings a flattened 3x3 matrix into our axes."""

    @cached_property
    def points(self) -> Array:
        return move_points(np.linalg.inv(self._other_T_own), self.scan.points)

    @cached_property
    def times_s(self) -> Array:
        return np.asarray(self.lag_s + self.scan.times_s)

    @cached_property
    def by_x(self) -> tuple[Array, Array, Array]:
        """The rows in the order of x, with their points and times."""
        order = np.argsort(self.points[:, 0].copy())
        return order, self.points.take(order, axis=0), self.times_s[order]

    def stiffness(self, rows: Array) -> Array:
        """Gives the stiffness of its surface at these of its points, in our axes."""
        return (self.scan.stiffness(rows).reshape(-1, 9) @ self._flat_turn).reshape(-1, 3, 3)

    def saw_through(self, points: Array, ranges_m: Array) -> Array:
        """Tells whether its rays ended well behind each of our points."""
        in_other = move_points(self._other_T_own.astype(np.float32), points)
        return self.scan.rays.passed(in_other, _LEFT_MARGIN_M + _LEFT_MARGIN_SHARE * ranges_m)

    def fits_still(self, points: Array) -> Array:
        """Tells whether each of our points lies on its surface, without having moved."""
        in_other = move_points(self._other_T_own, points)
        partners = self.scan.grid.nearest(in_other, _REACH_M)
        rows = np.flatnonzero(partners >= 0)
        gaps_m = in_other[rows] - self.scan.points[partners[rows]]
        return _fits(len(points), rows, gaps_m, self.scan.stiffness(partners[rows]))

    def has_moved(self, points: Array, velocities: Array) -> Array:
        """Tells where empty space speaks against standing still.

        What moves leaves a place that the other sweep sees through, or enters one that ours saw through. Rays that
        merely hit a still wall elsewhere from sweep to sweep do neither.
        """
        margins_m = _witness_margins(points)
        has_left = self.scan.rays.passed(move_points(self._other_T_own, points), margins_m)
        has_entered = self.own.rays.passed(points + velocities * self.lag_s, margins_m)
        return np.asarray(has_left | has_entered)

    def has_missed(self, points: Array, velocities: Array) -> Array:
        """Tells where this motion takes a point to a place that the other sweep saw through."""
        moved = move_points(self._other_T_own, points + velocities * self.lag_s)
        return self.scan.rays.passed(moved, 2 * _witness_margins(points))


class Pursuit:
    """A neighbour's points around each cluster, taken back to our stamp by that cluster's velocity.

    Each goes back by its own time, so it does not matter when in its sweep an object was scanned, or how often.
    """

    def __init__(self, neighbour: Neighbour, clusters: Clusters, at_stamp: Array, velocities: Array) -> None:
        """`at_stamp` are the clusters' own points, taken back by the same velocities."""
        self.neighbour = neighbour
        self._clusters = clusters
        self._at_stamp = at_stamp
        self._velocities = velocities
        low, high = bounds(at_stamp, clusters.owners)
        self._owners, self._rows, self._points = _taken_back(
            *neighbour.by_x, velocities, low - _REACH_M, high + _REACH_M
        )
        self._grid = PointGrid(_apart(self._points, self._owners), COLUMN_M)

    def match(self, probes: Clusters, velocities: Array) -> Matches:
        """Finds partners for the probes, which have a velocity each."""
        neighbour = self.neighbour
        excess_m = (velocities - self._velocities[probes.owners]) * neighbour.lag_s
        wanted = _apart(probes.at_stamp(self._velocities) + excess_m, probes.owners)
        nearest = self._grid.nearest(wanted, _REACH_M)
        rows = np.flatnonzero(nearest >= 0)
        partners = self._rows[nearest[rows]]
        elapsed_s = neighbour.times_s[partners] - probes.times_s[rows]
        expected = probes.points.take(rows, axis=0) + velocities.take(rows, axis=0) * elapsed_s[:, None]
        gaps_m = expected - neighbour.points.take(partners, axis=0)
        return Matches(rows, gaps_m, neighbour.stiffness(partners), elapsed_s)

    def fits(self, probes: Clusters, velocities: Array) -> Array:
        """Tells whether its velocity takes each probe onto the other sweep's surface."""
        matches = self.match(probes, velocities)
        return _fits(len(velocities), matches.rows, matches.gaps_m, matches.stiffness)

    def by_ends(self) -> tuple[Array, Array]:
        """Gives each cluster's velocity along its length, by how far its two ends went.

        The result is a 2x2 information matrix, and that times the velocity. A flat side fits however far it slides
        along itself. If both its ends went as far, they are the object's own, and not the edges of a shadow.
        """
        clusters = self._clusters
        lag_s = self.neighbour.lag_s
        along, rear_m, front_m, counts = end_shifts(self._at_stamp, clusters.starts, self._points, self._owners)
        ranges_m = lengths(clusters.points[clusters.starts[:-1]])
        spacing_m = self.neighbour.own.rays.step_rad * ranges_m + _END_NOISE_M
        agree = (counts >= _LEAST_END_POINTS) & (np.abs(rear_m - front_m) < 1.5 * spacing_m)
        errors_m = np.hypot(0.3 * spacing_m, (rear_m - front_m) / 2)
        weights = agree * (lag_s / errors_m) ** 2
        speeds = (self._velocities[:, :2] * along).sum(axis=1) + (rear_m + front_m) / 2 / lag_s
        information = weights[:, None, None] * along[:, :, None] * along[:, None]
        return information, (weights * speeds)[:, None] * along


def pursue(neighbours: list[Neighbour], clusters: Clusters, velocities: Array) -> list[Pursuit]:
    """Follows the clusters into each of the other sweeps, by a velocity for each cluster."""
    at_stamp = clusters.at_stamp(velocities)
    return [Pursuit(neighbour, clusters, at_stamp, velocities) for neighbour in neighbours]


def _witness_margins(points: Array) -> Array:
    return _WITNESS_MARGIN_M + _WITNESS_MARGIN_SHARE * lengths(points)


def _fits(count: int, rows: Array, gaps_m: Array, stiffness: Array) -> Array:
    """Tells for each of `count` points whether it is among `rows`, with a small gap."""
    fits = np.zeros(count, bool)
    fits[rows] = np.einsum("ni,nij,nj->n", gaps_m, stiffness, gaps_m) < _FIT_SIGMAS**2
    return fits


def _apart(points: Array, owners: Array) -> Array:
    """Lifts each cluster's points to a height of their own, so that one grid can search them all."""
    lifted = points.astype(np.float32)
    lifted[:, 2] += _APART_M * owners
    return lifted


@njit(cache=True, nogil=True)
def _taken_back(
    order: Array, points: Array, times: Array, velocities: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Finds the points that each cluster's velocity takes back into its box. Gives their clusters, rows and places.

    The points are sorted by x, and `order` holds their rows.
    """
    earliest = np.inf
    latest = -np.inf
    for time in times:
        earliest = min(earliest, time)
        latest = max(latest, time)
    owners = []
    found = []
    for owner in range(len(velocities)):
        vx = velocities[owner, 0]
        first = np.searchsorted(points[:, 0], low[owner, 0] + min(vx * earliest, vx * latest))
        last = np.searchsorted(points[:, 0], high[owner, 0] + max(vx * earliest, vx * latest))
        for row in range(first, last):
            is_inside = True
            for axis in range(3):
                place = points[row, axis] - velocities[owner, axis] * times[row]
                is_inside &= low[owner, axis] < place < high[owner, axis]
            if is_inside:
                owners.append(owner)
                found.append(row)

    rows = np.empty(len(found), np.int64)
    places = np.empty((len(found), 3))
    for n, row in enumerate(found):
        rows[n] = order[row]
        for axis in range(3):
            places[n, axis] = points[row, axis] - velocities[owners[n], axis] * times[row]
    return np.array(owners, np.int64), rows, places
