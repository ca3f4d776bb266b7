"""Registers clusters against the sweeps before and after them. Each moves rigidly along the ground, and may turn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.lidar.objects.matching import Clusters, Neighbour, Pursuit

_FASTEST_M_S = 40
_TURNING_RAD_S = 0.15
_VOTERS = 75
_INDEPENDENT_POINTS = 24
"""Neighbouring points share their errors, so a cluster counts as no more than this many."""
_GOOD_FIT = 0.9
_FIRST_ROUNDS, _LAST_ROUNDS = ((4, 3, 3),), ((3, 2), (2, 1.5, 1.5))
"""For each iteration of each round, the gap in standard deviations at which a point loses its weight."""


@dataclass(frozen=True)
class Motions:
    rates: Array
    """For each cluster: metres a second along x and y at its centre, and radians a second about it."""
    centres: Array
    slope: Array
    errors_m_s: Array
    """The standard deviation of the velocity, in its worst direction."""

    def basis(self, points: Array, clusters: Array) -> Array:
        """(points, 3, 3): the velocity of each point for a unit of each rate."""
        basis, arms = np.zeros((len(points), 3, 3)), points - self.centres[clusters]
        basis[:, 0, 0] = basis[:, 1, 1] = 1
        basis[:, 0, 2], basis[:, 1, 2] = -arms[:, 1], arms[:, 0]
        basis[:, 2] = self.slope @ basis[:, :2]
        return basis

    def velocities(self, points: Array, clusters: Array) -> Array:
        return np.einsum("nij,nj->ni", self.basis(points, clusters), self.rates[clusters])


def register(
    clusters: Clusters, probes: Clusters, nearest: Sequence[Neighbour], further: Sequence[Neighbour], slope: Array
) -> tuple[Motions, list[Pursuit]]:
    """Votes over all velocities find each cluster in the nearest sweeps; all sweeps then refine what fits best."""
    rates, best = np.zeros((probes.count, 3)), np.full(probes.count, -np.inf)
    for velocities, is_worth in _peaks(_votes(probes, nearest)):
        if (tried := is_worth & (best < _GOOD_FIT)).any():
            some, start = probes.only(tried), np.pad(velocities[tried], ((0, 0), (0, 1)))
            motions, pursuits = _refined(clusters.only(tried), some, nearest, slope, start, _FIRST_ROUNDS)
            moved = motions.velocities(some.points, some.owners)
            # A surface that few beams hit fits many motions, but the wrong ones put points where rays passed through.
            scores = [p.fits(some, moved) - 3.0 * p.neighbour.witnesses(some.points, moved)[1] for p in pursuits]
            fits = some.mean(np.mean(scores, axis=0))
            wins = fits > best[tried]
            rows = np.flatnonzero(tried)[wins]
            rates[rows], best[rows] = motions.rates[wins], fits[wins]
    return _refined(clusters, probes, [*nearest, *further], slope, rates, _LAST_ROUNDS)


def _refined(
    clusters: Clusters,
    probes: Clusters,
    neighbours: Sequence[Neighbour],
    slope: Array,
    rates: Array,
    rounds: Sequence[Sequence[float]],
) -> tuple[Motions, list[Pursuit]]:
    """Changes `rates` in place."""
    motions = Motions(rates, probes.mean(probes.points), slope, np.zeros(probes.count))
    basis = motions.basis(probes.points, probes.owners)
    shares = np.minimum(1, _INDEPENDENT_POINTS / np.diff(probes.starts))
    for iterations in rounds:
        at_centres = motions.velocities(motions.centres, np.arange(probes.count))
        pursuits = [Pursuit(other, clusters, at_centres) for other in neighbours]
        known = np.tile(np.diag([1 / _FASTEST_M_S**2] * 2 + [1 / _TURNING_RAD_S**2]), (probes.count, 1, 1))
        pull = np.zeros((probes.count, 3))
        for information, weighted in (pursuit.by_ends() for pursuit in pursuits):
            known[:, :2, :2] += information
            pull[:, :2] += weighted
        for sigmas in iterations:
            hessians, gradients = _equations(probes, pursuits, basis, rates, sigmas)
            hessian = probes.total(hessians) * shares[:, None, None] + known
            gradient = probes.total(gradients) * shares[:, None] + (known @ rates[..., None])[..., 0] - pull
            rates -= np.linalg.solve(hessian, gradient[..., None])[..., 0]
    errors_m_s = np.sqrt(np.linalg.eigvalsh(np.linalg.inv(hessian)[:, :2, :2])[:, -1])
    return Motions(rates, motions.centres, slope, errors_m_s), pursuits


def _equations(
    probes: Clusters, pursuits: Sequence[Pursuit], basis: Array, rates: Array, sigmas: float
) -> tuple[Array, Array]:
    """Each probe's part in the normal equations."""
    velocities = np.einsum("nij,nj->ni", basis, rates[probes.owners])
    hessians, gradients = np.zeros((len(basis), 3, 3)), np.zeros((len(basis), 3))
    for pursuit in pursuits:
        _add_equations(*pursuit.match(probes, velocities), basis, float(sigmas), hessians, gradients)
    return hessians, gradients


@njit(cache=True, nogil=True, error_model="numpy")
def _add_equations(
    found: Array,
    gaps: Array,
    stiffness: Array,
    elapsed: Array,
    basis: Array,
    sigmas: float,
    hessians: Array,
    gradients: Array,
) -> None:
    """Only the normal counts, so the stiffness is cubed. Along a surface, the gap shows the pattern of the rays."""
    square, cube = np.empty((3, 3)), np.empty((3, 3))
    for n, i in enumerate(found):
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
                pull = basis[i, 0, rate] * cube[0, b] + basis[i, 1, rate] * cube[1, b] + basis[i, 2, rate] * cube[2, b]
                gradients[i, rate] += pull * gaps[n, b]
                for other in range(3):
                    hessians[i, rate, other] += pull * basis[i, b, other] * elapsed[n]


def _votes(probes: Clusters, neighbours: Sequence[Neighbour]) -> Array:
    votes = np.zeros((probes.count, 2 * _FASTEST_M_S + 1, 2 * _FASTEST_M_S + 1), np.float32)
    # The middle of a long side fits any speed, so points that do not fit standing still have places among the voters.
    misses = ~np.all([other.fits_still(probes.points) for other in neighbours], axis=0)
    earlier = np.cumsum(misses) - misses
    is_first = misses & (earlier - earlier[probes.starts[:-1]][probes.owners] < _VOTERS // 3)
    order = np.lexsort((~is_first, probes.owners))
    ours = probes.points[order].astype(np.float64), probes.times_s[order], probes.starts, _VOTERS
    for other in neighbours:
        gaps_m = other.scan.gaps_m[other.scan.surface[1]].astype(np.float64)
        _vote(*ours, other.points, other.times_s, gaps_m, abs(other.lag_s), votes)
    return votes


def _peaks(votes: Array) -> Iterator[tuple[Array, Array]]:
    """The best few velocities of each cluster, and whether each has enough votes to be worth a try."""
    speeds, most = np.arange(-_FASTEST_M_S, _FASTEST_M_S + 1.0), votes.max(axis=(1, 2))
    votes = votes * (1 - 0.002 * np.hypot(speeds[:, None], speeds))  # of equals, the slowest
    for _ in range(4):
        places = np.unravel_index(votes.reshape(len(votes), -1).argmax(axis=1), votes.shape[1:])
        x, y = (speeds[place][:, None, None] for place in places)
        yield np.column_stack([speeds[place] for place in places]), votes.max(axis=(1, 2)) >= 0.75 * most
        votes[np.square(speeds[:, None] - x) < 2.5**2 - np.square(speeds - y)] = 0


@njit(cache=True, nogil=True, error_model="numpy")
def _vote(
    points: Array,
    times: Array,
    starts: Array,
    voters: int,
    targets: Array,
    target_times: Array,
    gaps: Array,
    lag: float,
    votes: Array,
) -> None:
    """Each point has one vote for each velocity, in whole metres a second, that takes it to a point at its height."""
    side, fastest = votes.shape[1], votes.shape[1] // 2
    own, tallies = np.zeros(side * side, np.float32), votes.reshape(len(votes), -1)
    rows, heights, reaches = np.empty(len(targets), np.int64), np.empty(len(targets)), np.empty(len(targets))
    for c in range(len(votes)):
        first, last = starts[c], min(starts[c + 1], starts[c] + voters)
        left, right, near, far, count = np.inf, -np.inf, np.inf, -np.inf, 0
        for i in range(first, last):
            left, right = min(left, points[i, 0] - fastest * lag), max(right, points[i, 0] + fastest * lag)
            near, far = min(near, points[i, 1] - fastest * lag), max(far, points[i, 1] + fastest * lag)
        for j in range(len(targets)):
            if left < targets[j, 0] < right and near < targets[j, 1] < far:
                rows[count], heights[count], reaches[count], count = j, targets[j, 2], 0.08 + 0.6 * gaps[j], count + 1
        for i in range(first, last):
            for k in range(count):
                above = abs(heights[k] - points[i, 2])
                if above > reaches[k]:
                    continue
                j, level = rows[k], 1 - 0.3 * above / reaches[k]
                elapsed = target_times[j] - times[i]
                vx = (targets[j, 0] - points[i, 0]) / elapsed + fastest
                vy = (targets[j, 1] - points[i, 1]) / elapsed + fastest
                if abs(elapsed) >= lag / 2 and 1 <= vx < side - 2 and 1 <= vy < side - 2:
                    for a in range(4):
                        for b in range(4):
                            x, y = int(vx) - 1 + a, int(vy) - 1 + b
                            cell = np.uint64(x * side + y)
                            own[cell] = max(own[cell], np.float32(level - ((x - vx) ** 2 + (y - vy) ** 2) / 3))
            for place in range(len(own)):
                tallies[c, place] += own[place]
                own[place] = 0
