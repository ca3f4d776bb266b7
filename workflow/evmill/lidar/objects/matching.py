"""Finds the points of moving clusters again in another sweep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.geometry.transforms import move_points
from evmill.lidar.objects.clusters import bounds, sample
from evmill.lidar.objects.scan import Scan

_FIT_SIGMAS = 2.5
_REACH_M = 0.8
_END_REACH_M, _END_SLACK_M = 0.5, 0.12


@dataclass(frozen=True)
class Clusters:
    """Points of one sweep in its pose, sorted by cluster."""

    points: Array
    times_s: Array
    """Since the sweep's stamp."""
    owners: Array
    count: int

    @cached_property
    def starts(self) -> Array:
        return np.searchsorted(self.owners, np.arange(self.count + 1))

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values.astype(np.float64), self.starts[:-1])

    def mean(self, values: Array) -> Array:
        return np.asarray((self.total(values).T / np.diff(self.starts)).T)

    def sampled(self, most: int) -> "Clusters":
        rows = sample(self.owners, most)
        return Clusters(self.points[rows], self.times_s[rows], self.owners[rows], self.count)

    def only(self, chosen: Array) -> "Clusters":
        rows, numbers = chosen[self.owners], np.cumsum(chosen) - 1
        return Clusters(self.points[rows], self.times_s[rows], numbers[self.owners[rows]], int(chosen.sum()))

    def stilled(self, velocities: Array) -> Array:
        """Where the points were at the stamp, by a velocity for each cluster."""
        return np.asarray(self.points - velocities[self.owners] * self.times_s[:, None])


class Neighbour:
    """What stands on the ground in another sweep, in the pose and on the clock of ours."""

    def __init__(self, own: Scan, other: Scan) -> None:
        self.own, self.scan = own, other
        self.other_T_own = np.linalg.inv(other.sweep.world_T_sweep) @ own.sweep.world_T_sweep
        self._turn = np.kron(self.other_T_own[:3, :3], self.other_T_own[:3, :3])
        """Brings a flattened 3x3 matrix into our axes."""
        self.lag_s = (other.sweep.t_us - own.sweep.t_us) / 1e6

    @cached_property
    def points(self) -> Array:
        return move_points(np.linalg.inv(self.other_T_own), self.scan.surface[0].data)

    @cached_property
    def times_s(self) -> Array:
        return np.asarray(self.lag_s + self.scan.sweep.delay_us[self.scan.surface[1]] / 1e6)

    def stiffness(self, places: Array) -> Array:
        return (self.scan.stiffness(places).reshape(-1, 9) @ self._turn).reshape(-1, 3, 3)

    def fits_still(self, points: Array) -> Array:
        """Whether each point lies on a surface."""
        tree, fits = self.scan.surface[0], np.zeros(len(points), bool)
        places = tree.query(move_points(self.other_T_own, points), distance_upper_bound=_REACH_M)[1]
        found = np.flatnonzero(places < tree.n)
        gaps = points[found] - self.points[places[found]]
        fits[found] = squared(gaps, self.stiffness(places[found])) < _FIT_SIGMAS**2
        return fits

    def witnesses(self, points: Array, velocities: Array) -> tuple[Array, Array]:
        """Where empty space speaks against standing still, and where against this motion.

        What moves leaves a place that the other sweep sees through, or enters one that ours saw through. Rays that
        merely hit a still wall elsewhere from sweep to sweep do neither.
        """
        moved, margin_m = points + velocities * self.lag_s, 0.06 + 0.002 * np.linalg.norm(points, axis=1)
        left, missed = (self.scan.clearance_m(move_points(self.other_T_own, at)) for at in (points, moved))
        return (left > margin_m) | (self.own.clearance_m(moved) > margin_m), missed > 2 * margin_m


class Pursuit:
    """A neighbour's points around each cluster, taken back to our stamp by that cluster's velocity.

    Each goes back by its own time, so it does not matter when in its sweep an object was scanned, or how often.
    """

    def __init__(self, neighbour: Neighbour, clusters: Clusters, velocities: Array) -> None:
        self.neighbour, self._clusters, self._velocities = neighbour, clusters, velocities
        self._stilled = clusters.stilled(velocities)
        low, high = bounds(self._stilled, clusters.owners)
        pairs = _around(neighbour.points, neighbour.times_s, velocities, low - _REACH_M, high + _REACH_M)
        owners, self._places = np.divmod(pairs, max(len(neighbour.points), 1))
        self._points = neighbour.points[self._places] - velocities[owners] * neighbour.times_s[self._places, None]
        self._owners = owners
        self._tree = KDTree(_apart(self._points, owners), balanced_tree=False, compact_nodes=False)

    def match(self, probes: Clusters, velocities: Array) -> tuple[Array, Array, Array, Array]:
        """The probes that have a partner; and for those the gap to it, its stiffness, and the time between them."""
        excess = (velocities - self._velocities[probes.owners]) * self.neighbour.lag_s
        wanted = _apart(probes.stilled(self._velocities) + excess, probes.owners)
        nearest = self._tree.query(wanted, distance_upper_bound=_REACH_M)[1]
        found = np.flatnonzero(nearest < self._tree.n)
        places = self._places[nearest[found]]
        elapsed_s = self.neighbour.times_s[places] - probes.times_s[found]
        gaps = probes.points[found] + velocities[found] * elapsed_s[:, None] - self.neighbour.points[places]
        return found, gaps, self.neighbour.stiffness(places), elapsed_s

    def fits(self, probes: Clusters, velocities: Array) -> Array:
        found, gaps, stiffness, _ = self.match(probes, velocities)
        fits = np.zeros(len(velocities), bool)
        fits[found] = squared(gaps, stiffness) < _FIT_SIGMAS**2
        return fits

    def by_ends(self) -> tuple[Array, Array]:
        """Each cluster's velocity along its length, by how far its two ends went: information, and that times it.

        A flat side fits however far it slides along itself. If both its ends went as far, they are the object's own,
        and not the edges of a shadow.
        """
        clusters, lag_s = self._clusters, self.neighbour.lag_s
        x, y = (self._stilled - clusters.mean(self._stilled)[clusters.owners])[:, :2].T
        angles = np.arctan2(clusters.total(2 * x * y), clusters.total(x * x - y * y)) / 2
        along = np.column_stack([np.cos(angles), np.sin(angles)])
        ours = _along_across_up(self._stilled, along[clusters.owners])
        theirs = _along_across_up(self._points, along[self._owners])
        low, high = bounds(ours, clusters.owners)
        slack_m = np.array([_END_REACH_M, _END_SLACK_M, _END_SLACK_M])
        is_on = ((theirs > (low - slack_m)[self._owners]) & (theirs < (high + slack_m)[self._owners])).all(axis=1)
        owners, first, last = self._owners[is_on], high[:, 0] + slack_m[0], low[:, 0] - slack_m[0]
        np.minimum.at(first, owners, theirs[is_on, 0])
        np.maximum.at(last, owners, theirs[is_on, 0])
        rear_m, front_m = first - low[:, 0], last - high[:, 0]
        ranges_m = np.linalg.norm(clusters.points[clusters.starts[:-1]], axis=1)
        spacing_m = self.neighbour.own.step_rad * ranges_m + 0.04
        agree = (np.bincount(owners, minlength=clusters.count) >= 5) & (np.abs(rear_m - front_m) < 1.5 * spacing_m)
        weights = agree * (lag_s / np.hypot(0.3 * spacing_m, (rear_m - front_m) / 2)) ** 2
        speeds = (self._velocities[:, :2] * along).sum(axis=1) + (rear_m + front_m) / 2 / lag_s
        return weights[:, None, None] * along[:, :, None] * along[:, None], (weights * speeds)[:, None] * along


def _along_across_up(points: Array, along: Array) -> Array:
    (x, y, z), (cos, sin) = points.T, along.T
    return np.column_stack([x * cos + y * sin, y * cos - x * sin, z])


@njit(cache=True, nogil=True)
def _around(points: Array, times: Array, velocities: Array, low: Array, high: Array) -> Array:
    """The pairs of a cluster and a point that its velocity takes back into its box, counted cluster by cluster."""
    found = []
    for c in range(len(velocities)):
        vx, least, most = velocities[c, 0], low[c, 0], high[c, 0]
        for i in range(len(points)):
            if least < points[i, 0] - vx * times[i] < most:
                y, z = points[i, 1] - velocities[c, 1] * times[i], points[i, 2] - velocities[c, 2] * times[i]
                if low[c, 1] < y < high[c, 1] and low[c, 2] < z < high[c, 2]:
                    found.append(c * len(points) + i)
    return np.array(found, np.int64)


def squared(gaps: Array, stiffness: Array) -> Array:
    return np.einsum("ni,nij,nj->n", gaps, stiffness, gaps)


def _apart(points: Array, owners: Array) -> Array:
    """With a fourth coordinate that keeps the clusters out of each other's reach."""
    return np.column_stack([points, 100.0 * owners])
