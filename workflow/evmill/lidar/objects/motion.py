"""Registers clusters against the sweeps before and after them. Each moves rigidly along the ground, and may turn."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.lidar.objects.clusters import Clusters
from evmill.lidar.objects.matching import Neighbour, Pursuit, pursue
from evmill.lidar.objects.votes import FASTEST_M_S, guess_velocities

_TURNING_RAD_S = 0.15
"""The standard deviation of the rate at which road users turn."""
_PRIOR = np.diag([1 / FASTEST_M_S**2, 1 / FASTEST_M_S**2, 1 / _TURNING_RAD_S**2])
"""The information about a cluster's rates before any point is matched."""
_INDEPENDENT_POINTS = 24
"""Neighbouring points share their errors, so a cluster counts as no more than this many."""
_GOOD_FIT = 0.9
"""No further guess is tried for a cluster of which this share fits."""
_MISS_PENALTY = 3.0
"""A point that lands where rays passed through outweighs this many that fit."""
_FIRST_ROUNDS = ((4, 3, 3),)
"""For each iteration of each round, the gap in standard deviations at which a point loses its weight."""
_LAST_ROUNDS = ((3, 2), (2, 1.5, 1.5))
"""The same for refining the best guess, whose gaps are smaller."""


@dataclass(frozen=True)
class Motions:
    """The motions of some clusters."""

    rates: Array
    """For each cluster: metres a second along x and y at its centre, and radians a second about it."""
    centres: Array
    slope: Array
    """The rise of the ground along x and y."""
    errors_m_s: Array
    """The standard deviation of the velocity, in its worst direction."""

    @property
    def speeds_m_s(self) -> Array:
        return np.asarray(np.linalg.norm(self.rates[:, :2], axis=1))

    def basis(self, points: Array, owners: Array) -> Array:
        """Gives the velocity of each point for a unit of each rate, as (points, 3, 3)."""
        arms = points - self.centres[owners]
        basis = np.zeros((len(points), 3, 3))
        basis[:, 0, 0] = basis[:, 1, 1] = 1
        basis[:, 0, 2] = -arms[:, 1]
        basis[:, 1, 2] = arms[:, 0]
        basis[:, 2] = self.slope[0] * basis[:, 0] + self.slope[1] * basis[:, 1]
        return basis

    def velocities(self, points: Array, owners: Array) -> Array:
        """Gives the velocity of each point, which belongs to the cluster in `owners`."""
        return np.einsum("nij,nj->ni", self.basis(points, owners), self.rates[owners])


def register(
    clusters: Clusters, probes: Clusters, nearest: list[Neighbour], further: list[Neighbour], slope: Array
) -> tuple[Motions, list[Pursuit]]:
    """Finds each cluster's motion, by its probes. The nearest sweeps choose among guesses, and all refine the best."""
    rates = np.zeros((probes.count, 3))
    best_scores = np.full(probes.count, -np.inf)
    for velocities, is_worth in guess_velocities(probes, nearest):
        is_tried = is_worth & (best_scores < _GOOD_FIT)
        if not is_tried.any():
            break
        tried = probes.only(is_tried)
        start = np.column_stack([velocities[is_tried], np.zeros(tried.count)])
        motions, pursuits = _refined(clusters.only(is_tried), tried, nearest, slope, start, _FIRST_ROUNDS)
        scores = _scores(tried, motions, pursuits)
        wins = scores > best_scores[is_tried]
        rows = np.flatnonzero(is_tried)[wins]
        rates[rows] = motions.rates[wins]
        best_scores[rows] = scores[wins]
    return _refined(clusters, probes, nearest + further, slope, rates, _LAST_ROUNDS)


def _scores(probes: Clusters, motions: Motions, pursuits: list[Pursuit]) -> Array:
    """Scores each cluster's motion, up to 1.

    A surface that few beams hit fits many motions, but the wrong ones put points where rays passed through.
    """
    velocities = motions.velocities(probes.points, probes.owners)
    total = np.zeros(len(velocities))
    for pursuit in pursuits:
        total += pursuit.fits(probes, velocities)
        total -= _MISS_PENALTY * pursuit.neighbour.has_missed(probes.points, velocities)
    return probes.mean(total / len(pursuits))


def _refined(
    clusters: Clusters,
    probes: Clusters,
    neighbours: list[Neighbour],
    slope: Array,
    rates: Array,
    rounds: tuple[tuple[float, ...], ...],
) -> tuple[Motions, list[Pursuit]]:
    """Improves `rates` in place by Gauss-Newton steps. Each round looks up the other sweeps' points anew."""
    motions = Motions(rates, probes.mean(probes.points), slope, np.zeros(probes.count))
    basis = motions.basis(probes.points, probes.owners)
    point_weights = np.minimum(1, _INDEPENDENT_POINTS / probes.sizes)
    for iterations in rounds:
        pursuits = pursue(neighbours, clusters, motions.velocities(motions.centres, np.arange(probes.count)))
        known = np.tile(_PRIOR, (probes.count, 1, 1))
        pull = np.zeros((probes.count, 3))
        for pursuit in pursuits:
            information, weighted = pursuit.by_ends()
            known[:, :2, :2] += information
            pull[:, :2] += weighted
        for sigmas in iterations:
            hessian, gradient = _equations(probes, pursuits, basis, rates, sigmas)
            hessian = hessian * point_weights[:, None, None] + known
            gradient = gradient * point_weights[:, None] + (known @ rates[..., None])[..., 0] - pull
            rates -= np.linalg.solve(hessian, gradient[..., None])[..., 0]
    variances = np.linalg.eigvalsh(np.linalg.inv(hessian)[:, :2, :2])
    return Motions(rates, motions.centres, slope, np.sqrt(variances[:, -1])), pursuits


def _equations(
    probes: Clusters, pursuits: list[Pursuit], basis: Array, rates: Array, sigmas: float
) -> tuple[Array, Array]:
    """Gives each cluster's normal equations."""
    velocities = np.einsum("nij,nj->ni", basis, rates[probes.owners])
    hessians = np.zeros((probes.count, 3, 3))
    gradients = np.zeros((probes.count, 3))
    for pursuit in pursuits:
        _add_equations(*pursuit.match(probes, velocities), basis, probes.owners, float(sigmas), hessians, gradients)
    return hessians, gradients


@njit(cache=True, nogil=True, error_model="numpy")
def _add_equations(
    rows: Array,
    gaps: Array,
    stiffness: Array,
    elapsed: Array,
    basis: Array,
    owners: Array,
    sigmas: float,
    hessians: Array,
    gradients: Array,
) -> None:
    """Adds the matches to their clusters' normal equations.

    Only the gap along the normal counts, so the stiffness is cubed. Along a surface, it shows the pattern of the rays.
    """
    square = np.empty((3, 3))
    cube = np.empty((3, 3))
    for n, row in enumerate(rows):
        size = distance = 0.0
        for a in range(3):
            for b in range(3):
                size += stiffness[n, a, b] ** 2
                distance += gaps[n, a] * stiffness[n, a, b] * gaps[n, b]
                square[a, b] = 0
                for k in range(3):
                    square[a, b] += stiffness[n, a, k] * stiffness[n, k, b]
        weight = elapsed[n] / size / (1 + distance / sigmas**2) ** 2
        for a in range(3):
            for b in range(3):
                cube[a, b] = 0
                for k in range(3):
                    cube[a, b] += weight * square[a, k] * stiffness[n, k, b]
        for rate in range(3):
            for b in range(3):
                pull = 0.0
                for a in range(3):
                    pull += basis[row, a, rate] * cube[a, b]
                gradients[owners[row], rate] += pull * gaps[n, b]
                for other in range(3):
                    hessians[owners[row], rate, other] += pull * basis[row, b, other] * elapsed[n]
