"""Tells a sweep's points apart: ground, still, moving with a known velocity, or in doubt.

Two things show motion. Another sweep's rays may have gone right through the place of a point, which says that
something has come or gone, and not how fast. And a cluster may fit the other sweeps clearly better in motion than
standing still.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import move_points
from evmill.lidar.ground import ground_slope
from evmill.lidar.objects.clusters import bounds, cluster
from evmill.lidar.objects.matching import Clusters, Neighbour, Pursuit
from evmill.lidar.objects.motion import Motions, register
from evmill.lidar.objects.scan import Scan

GROUND, STILL, DOUBTFUL, MOVING = range(4)

FITTING_LAGS_US = (100_000, 200_000)
LAGS_US = (*FITTING_LAGS_US, 600_000)
"""A short lag catches fast objects while they are in view, and a long one slow objects."""

_LEAST_SHARE = 0.12
_LEAST_WITNESSES = 0.04
_CAR_M, _LONGEST_M, _TALLEST_M = 5.0, 20.0, 4.6
_LEAST_POINTS = 6
_PROBES = 120
_SLOWEST_M_S, _VEHICLE_M_S = 0.45, 2.5
_MOST_ERROR_M_S = 0.6


@dataclass(frozen=True)
class Classified:
    kinds: Array
    velocities_m_s: Array
    """In the sweep's axes; zero but for MOVING points."""
    errors_m_s: Array


def companions(index: int, stretches: Array, period_us: int) -> list[int]:
    """The sweeps to compare one with: those of its stretch of the path that lie nearest to `LAGS_US` from it."""
    if stretches[index] < 0:
        return []
    peers = np.flatnonzero(stretches == stretches[index])
    lags = np.maximum(np.rint(np.array(LAGS_US) / period_us), 1).astype(int)
    places = np.searchsorted(peers, index) + np.append(-lags, lags)
    return sorted(set(peers[places.clip(0, len(peers) - 1)].tolist()) - {index})


def find_movers(scan: Scan, others: Sequence[Scan]) -> Classified:
    points, upright = scan.sweep.points, np.flatnonzero(~scan.is_ground)
    kinds = np.where(scan.is_ground, GROUND, STILL).astype(np.uint8)
    result = Classified(kinds, np.zeros(points.shape, np.float32), np.zeros(len(points), np.float32))
    if not len(upright) or not others:
        return result
    neighbours = sorted((Neighbour(scan, other) for other in others), key=lambda neighbour: abs(neighbour.lag_s))
    has_left = np.zeros(len(upright), bool)
    for neighbour in neighbours:
        has_left |= neighbour.scan.saw_through(move_points(neighbour.other_T_own.astype(np.float32), points[upright]))
    clusters, is_suspect, is_object = _objects(points[upright], has_left, scan.step_rad)
    kinds[upright[is_suspect[clusters] | has_left]] = DOUBTFUL

    def select(chosen: Array) -> tuple[Array, Clusters]:
        within = np.flatnonzero(chosen[clusters])
        within = within[np.argsort(clusters[within], kind="stable")]
        rows, owners = upright[within], (np.cumsum(chosen) - 1)[clusters[within]]
        return rows, Clusters(points[rows], scan.sweep.delay_us[rows] / 1e6, owners, int(chosen.sum()))

    chosen = is_object.copy()
    if chosen.any():
        chosen[is_object] = is_suspect[is_object] | _fits_badly(select(is_object)[1].sampled(_PROBES), neighbours)
    if chosen.any():
        members, selected = select(chosen)
        motions, moves, is_sure = _judge(selected, neighbours, ground_slope(points))
        kinds[members[moves[selected.owners]]] = DOUBTFUL
        rows = is_sure[selected.owners]
        _set_moving(result, points, members[rows], motions, selected.owners[rows])
        leaders = _leaders(points[upright], clusters, np.flatnonzero(chosen), motions, is_sure)
        if (leaders >= 0).any():
            members, parts = select(leaders >= 0)
            leaders = leaders[leaders >= 0]
            follows, stands = _follow(parts, neighbours, motions.velocities(parts.mean(parts.points), leaders))
            kinds[members[~stands[parts.owners] & (kinds[members] == STILL)]] = DOUBTFUL
            rows = follows[parts.owners]
            _set_moving(result, points, members[rows], motions, leaders[parts.owners[rows]])
    # Feet and tyres lie within the ground's margin.
    kinds[scan.is_ground & np.isin(_cells(points, 0.3), _cells(points[kinds >= DOUBTFUL], 0.3))] = DOUBTFUL
    return result


def _set_moving(result: Classified, points: Array, rows: Array, motions: Motions, numbers: Array) -> None:
    result.kinds[rows] = MOVING
    result.velocities_m_s[rows] = motions.velocities(points[rows], numbers)
    result.errors_m_s[rows] = motions.errors_m_s[numbers]


def _objects(points: Array, has_left: Array, step_rad: float) -> tuple[Array, Array, Array]:
    """Each point's cluster; and for each cluster, whether rays went through it, and whether it could be a road user."""
    clusters = cluster(points, step_rad)
    is_suspect = _shares(clusters, has_left) >= _LEAST_SHARE
    # Someone walking along a wall joins its cluster, so there the places with many votes form their own.
    cells = np.unique(_cells(points, 0.7), return_inverse=True)[1]
    is_busy = (np.bincount(cells, has_left) >= 3) & (_shares(cells, has_left) >= 0.3)
    apart = is_busy[cells] & ~(is_suspect & _could_move(points, clusters))[clusters]
    clusters[apart] = clusters.max() + 1 + cluster(points[apart], step_rad)
    clusters = np.unique(clusters, return_inverse=True)[1]
    could_move = _could_move(points, clusters)
    is_suspect = (could_move & (_shares(clusters, has_left) >= _LEAST_SHARE)) | (_shares(clusters, apart) > 0)
    return clusters, is_suspect, could_move & (np.bincount(clusters) >= _LEAST_POINTS)


def _could_move(points: Array, clusters: Array) -> Array:
    low, high = bounds(points, clusters)
    return np.asarray(((high - low) < [_LONGEST_M, _LONGEST_M, _TALLEST_M]).all(axis=1))


def _fits_badly(probes: Clusters, neighbours: Sequence[Neighbour]) -> Array:
    """The clusters of which some part is not where it was in each of the nearest sweeps."""
    misses = [probes.mean(~neighbour.fits_still(probes.points)) for neighbour in neighbours[:2]]
    return np.asarray(np.min(misses, axis=0) > _LEAST_WITNESSES)


def _judge(clusters: Clusters, neighbours: Sequence[Neighbour], slope: Array) -> tuple[Motions, Array, Array]:
    """Each cluster's best motion, whether that is clearly better than none, and whether it is also known well."""
    nearest = [n for n in neighbours[:2] if abs(n.lag_s) < 1.5 * abs(neighbours[0].lag_s)]
    further = [n for n in neighbours[len(nearest) : 4] if abs(n.lag_s) < 1.6e-6 * FITTING_LAGS_US[-1]]
    probes = clusters.sampled(_PROBES)
    motions, pursuits = register(clusters, probes, nearest, further, slope)
    velocities = motions.velocities(probes.points, probes.owners)
    tallies, fitted = np.zeros((probes.count, 4)), []
    for pursuit in pursuits:
        moving, still = pursuit.fits(probes, velocities), pursuit.neighbour.fits_still(probes.points)
        has_moved, has_missed = pursuit.neighbour.witnesses(probes.points, velocities)
        tallies += probes.total(np.column_stack([moving & ~still, still & ~moving, moving & has_moved, has_missed]))
        fitted.append(probes.mean(moving))
    (gains, losses, witnesses, misses), trials = tallies.T, np.diff(probes.starts) * len(fitted)
    is_fast = np.linalg.norm(motions.rates[:, :2], axis=1) > np.maximum(_SLOWEST_M_S, 2 * motions.errors_m_s)
    is_witnessed = witnesses > np.maximum(2 * misses + 3, _LEAST_WITNESSES * trials)
    moves = is_fast & is_witnessed & (gains > losses) & (np.mean(fitted, axis=0) > 0.55)
    is_clear = (gains > 2 * losses + 3) & (np.median(fitted, axis=0) > 0.7)
    return motions, moves, moves & is_clear & (motions.errors_m_s < _MOST_ERROR_M_S)


def _leaders(points: Array, clusters: Array, registered: Array, motions: Motions, is_sure: Array) -> Array:
    """For each cluster, the motion of the larger one in whose track it lies, or -1.

    Beams cut a vehicle into pieces, such as bonnet, windscreen and a side seen edge on, that say little by themselves.
    """
    sizes, speeds = np.bincount(clusters), np.linalg.norm(motions.rates[:, :2], axis=1)
    leaders, vehicles = np.full(len(sizes), -1), np.flatnonzero(is_sure & (speeds > _VEHICLE_M_S))
    for number in vehicles[np.argsort(-sizes[registered[vehicles]], kind="stable")]:
        own, (x, y) = registered[number], motions.rates[number, :2] / speeds[number]
        if leaders[own] >= 0:
            continue
        local = np.array([[x, y, 0], [-y, x, 0], [0, 0, 1]], np.float32) @ points.T
        members = local[:, clusters == own]
        low, high = members.min(axis=1, keepdims=True), members.max(axis=1, keepdims=True)
        room_m = np.array([[max(_CAR_M - (high - low)[0, 0], 2)], [0.4], [1.2]])
        is_inside = ((local > low - room_m) & (local < high + room_m)).all(axis=0)
        leaders[(_shares(clusters, is_inside) > 0.9) & (sizes < sizes[own]) & (leaders < 0)] = number
    return leaders


def _follow(parts: Clusters, neighbours: Sequence[Neighbour], velocities: Array) -> tuple[Array, Array]:
    """Whether each piece fits its leader's velocity, and whether it clearly fits standing still instead."""
    probes = parts.sampled(_PROBES)
    moving = [Pursuit(other, parts, velocities).fits(probes, velocities[probes.owners]) for other in neighbours[:2]]
    still = [other.fits_still(probes.points) for other in neighbours[:2]]
    moving_share, still_share = (probes.mean(np.mean(fits, axis=0)) for fits in (moving, still))
    return (moving_share > 0.7) & (moving_share >= still_share), still_share > moving_share + 0.4


def _shares(groups: Array, flags: Array) -> Array:
    return np.asarray(np.bincount(groups, flags) / np.maximum(np.bincount(groups), 1))


def _cells(points: Array, side_m: float) -> Array:
    return np.floor(points[:, :2] / side_m).astype(np.int64) @ np.array([1 << 24, 1])
