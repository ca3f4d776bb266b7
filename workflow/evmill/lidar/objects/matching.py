"""Finds the points of moving clusters again in another sweep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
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
        self.lag_s = (other.sweep.t_us - own.sweep.t_us) / 1e6

    @cached_property
    def points(self) -> Array:
        return move_points(np.linalg.inv(self.other_T_own), self.scan.surface[0].data)

    @cached_property
    def times_s(self) -> Array:
        return np.asarray(self.lag_s + self.scan.sweep.delay_us[self.scan.surface[1]] / 1e6)

    def stiffness(self, places: Array) -> Array:
        turn = self.other_T_own[:3, :3]
        return np.asarray(turn.T @ self.scan.stiffness(places) @ turn)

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
        places, points = [], []
        for velocity, least, most in zip(velocities, low - _REACH_M, high + _REACH_M, strict=True):
            along = neighbour.points[:, 0] - velocity[0] * neighbour.times_s
            near = np.flatnonzero((along > least[0]) & (along < most[0]))
            back = neighbour.points[near] - velocity * neighbour.times_s[near, None]
            within = ((back > least) & (back < most)).all(axis=1)
            places.append(near[within])
            points.append(back[within])
        self._points, self._places = points, np.concatenate(places)
        owners = np.repeat(np.arange(clusters.count), [len(part) for part in points])
        self._tree = KDTree(_apart(np.concatenate(points), owners), balanced_tree=False, compact_nodes=False)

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
        information, weighted = np.zeros((clusters.count, 2, 2)), np.zeros((clusters.count, 2))
        for number, theirs in enumerate(self._points):
            rows = slice(*clusters.starts[number : number + 2])
            ours = self._stilled[rows]
            axes = np.linalg.eigh(np.cov(ours[:, :2].T))[1]
            ours, theirs = (np.column_stack([part[:, :2] @ axes, part[:, 2]]) for part in (ours, theirs))
            slack_m = np.array([_END_SLACK_M, _END_REACH_M, _END_SLACK_M])
            theirs = theirs[((theirs > ours.min(axis=0) - slack_m) & (theirs < ours.max(axis=0) + slack_m)).all(axis=1)]
            if len(theirs) < 5:
                continue
            shifts_m = theirs[:, 1].min() - ours[:, 1].min(), theirs[:, 1].max() - ours[:, 1].max()
            spacing_m = self.neighbour.own.step_rad * np.linalg.norm(clusters.points[rows][0]) + 0.04
            if abs(shifts_m[0] - shifts_m[1]) < 1.5 * spacing_m:
                error_m = np.hypot(0.3 * spacing_m, (shifts_m[0] - shifts_m[1]) / 2)
                information[number] = np.outer(axes[:, 1], axes[:, 1]) * (lag_s / error_m) ** 2
                velocity = self._velocities[number, :2] + axes[:, 1] * np.mean(shifts_m) / lag_s
                weighted[number] = information[number] @ velocity
        return information, weighted


def squared(gaps: Array, stiffness: Array) -> Array:
    return np.einsum("ni,nij,nj->n", gaps, stiffness, gaps)


def _apart(points: Array, owners: Array) -> Array:
    """With a fourth coordinate that keeps the clusters out of each other's reach."""
    return np.column_stack([points, 100.0 * owners])
