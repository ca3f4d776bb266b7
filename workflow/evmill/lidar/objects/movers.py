"""Tells a sweep's points apart: ground, still, moving with a known velocity, or in doubt.

Two things show motion. Another sweep's rays may have gone right through the place of a point, which says that
something has come or gone, and not how fast. And a cluster may fit the other sweeps clearly better in motion than
standing still.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.lidar.cloud import lengths
from evmill.lidar.ground import ground_slope
from evmill.lidar.objects.clusters import Clusters, shares
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, STILL, PointKinds
from evmill.lidar.objects.matching import Neighbour, pursue
from evmill.lidar.objects.motion import Motions, register
from evmill.lidar.objects.scan import Scan
from evmill.lidar.objects.suspects import Segments, segment

FITTING_LAGS_US = (100_000, 200_000)
"""Clusters are registered against the sweeps this long before and after."""
LAGS_US = (*FITTING_LAGS_US, 600_000)
"""A short lag catches fast objects while they are in view, and a long one slow objects."""

_PROBES = 120
"""This many points stand for a cluster."""
_LEAST_WITNESSES = 0.04
"""At least this share of a cluster must speak against standing still. A long side that slides shows only its ends."""
_SPARSE_POINTS = 25
"""A cluster with fewer points is also compared with further sweeps. A walker's first step is lost between rays."""
_SLOWEST_M_S = 0.45
"""Slower motion is the sway of something that stands."""
_LEAST_FIT = 0.55
"""A cluster moves only if its motion takes this share of it onto the other sweeps."""
_CLEAR_FIT = 0.7
"""From this share on, its velocity may be used for labels."""
_MOST_ERROR_M_S = 0.6
"""A velocity with a larger standard deviation is not used."""
_VEHICLE_M_S = 2.5
"""A faster cluster is a vehicle, and the small clusters in its track may be pieces of it."""
_CAR_M = 5.0
"""Its pieces are sought along this length, and at least 2 m beyond its ends."""
_PIECE_ROOM_M = (0.4, 1.2)
"""They may lie this far beside it, and this far above or below."""
_PIECE_INSIDE_SHARE = 0.9
"""A piece has more than this share of its points within that room."""
_STANDING_LEAD = 0.4
"""A piece clearly stands if standing still fits a share of it that is larger by this. Otherwise it is in doubt."""
_SLOPE_POINTS = 20_000
"""The ground's slope is fitted to at most this many points."""
_FOOT_MAP_CELLS = 1024
"""The map of the ground under moving points has this many cells each way, and wraps around."""
_FOOT_CELL_M = 0.3
"""Ground in a cell of this side under something that moves may be its feet or tyres."""


@dataclass(frozen=True)
class Judged:
    """The best motion of each of some clusters, and how far it is believed."""

    motions: Motions
    moves: Array
    """True for each cluster whose motion fits clearly better than none."""
    is_sure: Array
    """True for each cluster that moves, and whose velocity is known well."""


def companions(index: int, stretches: Array, period_us: int) -> list[int]:
    """Gives the sweeps to compare one with: those of its stretch of the path that lie nearest to `LAGS_US` from it."""
    if stretches[index] < 0:
        return []
    peers = np.flatnonzero(stretches == stretches[index])
    lags = np.maximum(np.rint(np.array(LAGS_US) / period_us), 1).astype(int)
    places = np.searchsorted(peers, index) + np.append(-lags, lags)
    return sorted(set(peers[places.clip(0, len(peers) - 1)].tolist()) - {index})


def find_movers(scan: Scan, others: Sequence[Scan]) -> PointKinds:
    """Classifies every point of a sweep, by comparing it with the other sweeps."""
    result = PointKinds.without_motion(np.where(scan.is_ground, GROUND, STILL))
    if not len(scan.points) or not others:
        return result
    neighbours = sorted((Neighbour(scan, other) for other in others), key=lambda neighbour: abs(neighbour.lag_s))
    surface = _classify_surface(scan, neighbours)

    upright = np.flatnonzero(~scan.is_ground)
    result.kinds[upright] = surface.kinds[scan.stand_ins]
    is_moving = result.kinds[upright] == MOVING
    result.velocities_m_s[upright[is_moving]] = surface.velocities_m_s[scan.stand_ins[is_moving]]
    result.errors_m_s[upright] = surface.errors_m_s[scan.stand_ins]

    is_under = _is_under(scan.sweep.points, scan.points[surface.kinds >= DOUBTFUL])
    result.kinds[scan.is_ground & is_under] = DOUBTFUL
    return result


def _is_under(points: Array, moving: Array) -> Array:
    """Tells for each point whether its cell of the plane holds one of the moving points."""
    is_taken = np.zeros(_FOOT_MAP_CELLS**2, bool)
    is_taken[_foot_cells(moving)] = True
    return is_taken.take(_foot_cells(points))


def _foot_cells(points: Array) -> Array:
    """Gives each point's cell in the map of the ground, counted row by row."""
    rows = np.floor(points[:, 0] / _FOOT_CELL_M).astype(np.int32) & (_FOOT_MAP_CELLS - 1)
    columns = np.floor(points[:, 1] / _FOOT_CELL_M).astype(np.int32) & (_FOOT_MAP_CELLS - 1)
    return np.asarray(rows * _FOOT_MAP_CELLS + columns)


def _classify_surface(scan: Scan, neighbours: list[Neighbour]) -> PointKinds:
    """Classifies the thinned points of what stands on the ground. The neighbours come nearest first."""
    points = scan.points
    ranges_m = lengths(points)
    has_left = np.any([neighbour.saw_through(points, ranges_m) for neighbour in neighbours], axis=0)
    segments = segment(scan, has_left)
    result = PointKinds.without_motion(np.where(segments.is_suspect[segments.owners] | has_left, DOUBTFUL, STILL))

    is_chosen = _worth_registering(segments, neighbours)
    if not is_chosen.any():
        return result
    rows, clusters = segments.select(is_chosen)
    stride = len(scan.sweep.points) // _SLOPE_POINTS + 1
    judged = _judge(clusters, neighbours, ground_slope(scan.sweep.points[::stride]))
    result.kinds[rows[judged.moves[clusters.owners]]] = DOUBTFUL
    is_sure = judged.is_sure[clusters.owners]
    _set_moving(result, points, rows[is_sure], judged.motions, clusters.owners[is_sure])

    leaders = _leaders(segments, np.flatnonzero(is_chosen), judged)
    if (leaders >= 0).any():
        rows, pieces = segments.select(leaders >= 0)
        leaders = leaders[leaders >= 0]
        follows, stands = _follow(pieces, neighbours, judged.motions.velocities(pieces.mean(pieces.points), leaders))
        result.kinds[rows[~stands[pieces.owners] & (result.kinds[rows] == STILL)]] = DOUBTFUL
        is_led = follows[pieces.owners]
        _set_moving(result, points, rows[is_led], judged.motions, leaders[pieces.owners[is_led]])
    return result


def _worth_registering(segments: Segments, neighbours: list[Neighbour]) -> Array:
    """Tells which clusters may be road users that move: rays went through them, or they do not fit standing still."""
    is_chosen = segments.is_object & segments.is_suspect
    is_chosen |= _fits_badly(segments, segments.is_object & ~is_chosen, neighbours[:2])
    if len(neighbours) >= 4:
        is_sparse = np.bincount(segments.owners) < _SPARSE_POINTS
        is_chosen |= _fits_badly(segments, segments.is_object & is_sparse & ~is_chosen, neighbours[2:4])
    return np.asarray(is_chosen)


def _set_moving(result: PointKinds, points: Array, rows: Array, motions: Motions, owners: Array) -> None:
    """Marks these rows as moving, each by the motion in `owners`."""
    result.kinds[rows] = MOVING
    result.velocities_m_s[rows] = motions.velocities(points[rows], owners)
    result.errors_m_s[rows] = motions.errors_m_s[owners]


def _fits_badly(segments: Segments, is_asked: Array, neighbours: list[Neighbour]) -> Array:
    """Tells which of the asked clusters have some part that is not in its place in any of these sweeps."""
    fits_badly = is_asked.copy()
    for neighbour in neighbours:
        if fits_badly.any():
            probes = segments.select(fits_badly)[1].sampled(_PROBES)
            fits_badly[fits_badly] = probes.mean(~neighbour.fits_still(probes.points)) > _LEAST_WITNESSES
    return fits_badly


def _judge(clusters: Clusters, neighbours: list[Neighbour], slope: Array) -> Judged:
    """Registers the clusters, and weighs each one's motion against standing still."""
    nearest = [other for other in neighbours[:2] if abs(other.lag_s) < 1.5 * abs(neighbours[0].lag_s)]
    further = [other for other in neighbours[len(nearest) : 4] if abs(other.lag_s) < 1.6e-6 * FITTING_LAGS_US[-1]]
    probes = clusters.sampled(_PROBES)
    motions, pursuits = register(clusters, probes, nearest, further, slope)

    velocities = motions.velocities(probes.points, probes.owners)
    gains, losses, witnesses, misses = np.zeros((4, probes.count))
    fitted_shares = []
    for pursuit in pursuits:
        neighbour = pursuit.neighbour
        fits_moving = pursuit.fits(probes, velocities)
        fits_still = neighbour.fits_still(probes.points)
        gains += probes.total(fits_moving & ~fits_still)
        losses += probes.total(fits_still & ~fits_moving)
        witnesses += probes.total(fits_moving & neighbour.has_moved(probes.points, velocities))
        misses += probes.total(neighbour.has_missed(probes.points, velocities))
        fitted_shares.append(probes.mean(fits_moving))

    is_fast = motions.speeds_m_s > np.maximum(_SLOWEST_M_S, 2 * motions.errors_m_s)
    is_witnessed = witnesses > np.maximum(2 * misses + 3, _LEAST_WITNESSES * probes.sizes * len(pursuits))
    moves = is_fast & is_witnessed & (gains > losses) & (np.mean(fitted_shares, axis=0) > _LEAST_FIT)
    is_clear = (gains > 2 * losses + 3) & (np.median(fitted_shares, axis=0) > _CLEAR_FIT)
    return Judged(motions, moves, moves & is_clear & (motions.errors_m_s < _MOST_ERROR_M_S))


def _leaders(segments: Segments, registered: Array, judged: Judged) -> Array:
    """Gives for each cluster the number of the motion of a larger one in whose track it lies, or -1.

    Beams cut a vehicle into pieces, such as bonnet, windscreen and a side seen edge on, that say little by themselves.
    `registered` holds the cluster of each motion.
    """
    scan = segments.scan
    owners = segments.owners
    sizes = np.bincount(owners, scan.weights)
    speeds = judged.motions.speeds_m_s
    leaders = np.full(len(sizes), -1)
    vehicles = np.flatnonzero(judged.is_sure & (speeds > _VEHICLE_M_S))
    for number in vehicles[np.argsort(-sizes[registered[vehicles]], kind="stable")]:
        own = registered[number]
        if leaders[own] >= 0:
            continue
        cos, sin = judged.motions.rates[number, :2] / speeds[number]
        along_track = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], np.float32) @ scan.points.T
        members = along_track[:, owners == own]
        low = members.min(axis=1)
        high = members.max(axis=1)
        room_m = np.array([max(_CAR_M - (high[0] - low[0]), 2), *_PIECE_ROOM_M], np.float32)
        is_inside = ((along_track > (low - room_m)[:, None]) & (along_track < (high + room_m)[:, None])).all(axis=0)
        is_in_track = shares(owners, is_inside, scan.weights) > _PIECE_INSIDE_SHARE
        leaders[is_in_track & (sizes < sizes[own]) & (leaders < 0)] = number
    return leaders


def _follow(pieces: Clusters, neighbours: list[Neighbour], velocities: Array) -> tuple[Array, Array]:
    """Tells whether each piece fits its leader's velocity, and whether it clearly fits standing still instead."""
    probes = pieces.sampled(_PROBES)
    pursuits = pursue(neighbours[:2], pieces, velocities)
    fits_moving = [pursuit.fits(probes, velocities[probes.owners]) for pursuit in pursuits]
    fits_still = [pursuit.neighbour.fits_still(probes.points) for pursuit in pursuits]
    moving_share = probes.mean(np.mean(fits_moving, axis=0))
    still_share = probes.mean(np.mean(fits_still, axis=0))
    follows = (moving_share > _CLEAR_FIT) & (moving_share >= still_share)
    return follows, still_share > moving_share + _STANDING_LEAD
