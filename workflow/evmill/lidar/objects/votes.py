"""Finds first guesses of each cluster's velocity, by letting its points vote over all velocities."""

from collections.abc import Iterator

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.lidar.objects.clusters import Clusters
from evmill.lidar.objects.matching import Neighbour

FASTEST_M_S = 40
"""Votes are cast for whole metres a second up to this, along x and along y."""
_VOTERS = 75
"""This many points of a cluster vote."""
_GUESSES = 4
"""No more peaks of the votes than this are tried, since each costs a registration."""
_RIVAL_SHARE = 0.75
"""A further peak is worth a try if it has this share of the best one's votes."""
_PEAK_RADIUS_M_S = 2.5
"""Velocities this near to a peak belong to it."""
_SPEED_PENALTY = 0.002
"""Votes count less by this share for each metre a second, so that of equal peaks the slowest wins."""
_HEIGHT_M = 0.08
"""Two points are at one height if they differ by less than this."""
_HEIGHT_GAPS = 0.6
"""That tolerance grows by this share of the gap between beams, which hit an object elsewhere in each sweep."""


def guess_velocities(probes: Clusters, neighbours: list[Neighbour]) -> Iterator[tuple[Array, Array]]:
    """Gives a few guesses, best first: a velocity in the plane for each cluster, and whether it is worth a try."""
    votes = _votes(probes, neighbours)
    speeds = np.arange(-FASTEST_M_S, FASTEST_M_S + 1, dtype=np.float32)
    most = votes.max(axis=(1, 2))
    votes *= 1 - _SPEED_PENALTY * np.hypot(speeds[:, None], speeds)
    for _ in range(_GUESSES):
        x, y = np.unravel_index(votes.reshape(len(votes), -1).argmax(axis=1), votes.shape[1:])
        is_worth = votes[np.arange(len(votes)), x, y] >= _RIVAL_SHARE * most
        yield np.column_stack([speeds[x], speeds[y]]).astype(np.float64), is_worth
        apart_x = speeds[:, None] - speeds[x, None, None]
        apart_y = speeds - speeds[y, None, None]
        votes[apart_x**2 < _PEAK_RADIUS_M_S**2 - apart_y**2] = 0


def _votes(probes: Clusters, neighbours: list[Neighbour]) -> Array:
    """Gives each cluster's square table of votes."""
    # The middle of a long side fits any speed, so points that do not fit standing still have places among the voters.
    misses = ~np.all([other.fits_still(probes.points) for other in neighbours], axis=0)
    misses_before = np.cumsum(misses) - misses
    ranks = misses_before - misses_before[probes.starts[:-1]][probes.owners]
    comes_first = misses & (ranks < _VOTERS // 3)
    order = np.lexsort((~comes_first, probes.owners))
    voters = probes.points[order].astype(np.float64), probes.times_s[order], probes.starts

    side = 2 * FASTEST_M_S + 1
    votes = np.zeros((probes.count, side, side), np.float32)
    for other in neighbours:
        heights_m = _HEIGHT_M + _HEIGHT_GAPS * other.scan.gaps_m.astype(np.float64)
        _vote(*voters, other.points, other.times_s, heights_m, abs(other.lag_s), votes)
    return votes


@njit(cache=True, nogil=True, error_model="numpy")
def _vote(
    points: Array,
    times: Array,
    starts: Array,
    targets: Array,
    target_times: Array,
    tolerances: Array,
    lag: float,
    votes: Array,
) -> None:
    """Adds to `votes`. A voter has up to one vote for each velocity that takes it to a target at its height."""
    side = votes.shape[1]
    tallies = votes.reshape(len(votes), -1)
    ballot = np.zeros(side * side, np.float32)
    for owner in range(len(votes)):
        last = min(starts[owner + 1], starts[owner] + _VOTERS)
        rows = _within_reach(targets, points[starts[owner] : last], FASTEST_M_S * lag)
        heights = np.empty(len(rows))
        margins = np.empty(len(rows))
        for n, row in enumerate(rows):
            heights[n] = targets[row, 2]
            margins[n] = tolerances[row]
        for voter in range(starts[owner], last):
            for n in range(len(rows)):
                above = abs(heights[n] - points[voter, 2])
                if above > margins[n]:
                    continue
                elapsed = target_times[rows[n]] - times[voter]
                vx = (targets[rows[n], 0] - points[voter, 0]) / elapsed + FASTEST_M_S
                vy = (targets[rows[n], 1] - points[voter, 1]) / elapsed + FASTEST_M_S
                if abs(elapsed) >= lag / 2 and 1 <= vx < side - 2 and 1 <= vy < side - 2:
                    _mark(ballot, side, vx, vy, 1 - 0.3 * above / margins[n])
            for place in range(len(ballot)):
                tallies[owner, place] += ballot[place]
                ballot[place] = 0


@njit(cache=True, nogil=True)
def _within_reach(targets: Array, points: Array, reach: float) -> Array:
    """Gives the rows of the targets that lie in the points' box in the plane, widened by `reach`."""
    left = near = np.inf
    right = far = -np.inf
    for row in range(len(points)):
        left = min(left, points[row, 0] - reach)
        right = max(right, points[row, 0] + reach)
        near = min(near, points[row, 1] - reach)
        far = max(far, points[row, 1] + reach)
    rows = np.empty(len(targets), np.int64)
    count = 0
    for row in range(len(targets)):
        if left < targets[row, 0] < right and near < targets[row, 1] < far:
            rows[count] = row
            count += 1
    return rows[:count]


@njit(cache=True, nogil=True, inline="always")
def _mark(ballot: Array, side: int, vx: float, vy: float, weight: float) -> None:
    """Marks the 16 velocities around one, the further ones less. A voter's strongest mark on each counts."""
    for across in range(4):
        x = int(vx) - 1 + across
        for along in range(4):
            y = int(vy) - 1 + along
            place = np.uint64(x * side + y)
            ballot[place] = max(ballot[place], np.float32(weight - ((x - vx) ** 2 + (y - vy) ** 2) * (1 / 3)))
