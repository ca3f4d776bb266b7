"""Decides from a track's LiDAR points whether the object moves, and how fast."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.tracking.smoothing import local_lines, pooled

_LEAST_POINTS = 12
"""With fewer points, a sweep cannot show that an object moves, and would call it still."""
_MOST_RANGE_M = 45.0
"""Further off, the beams lie too far apart to show that a place has been left."""
_VOTE_REACH_US = 400_000
"""The sweeps this near in time vote together, which outlasts one bad sweep and still follows a stop."""
_KNOWN_REACH_US = 2_000_000
"""The LiDAR decides for the boxes this near in time to one that it saw well."""
_SLOWEST_M_S = 0.5
"""A slower drift of an object's points comes from the changing view of it."""
_SPEED_SIGMA_S = 0.25
"""The standard deviation of the smoothing of speeds."""
_PATH_SIGMA_S = 0.5
"""The standard deviation of the smoothing of the path from which the drift is taken."""
_DRIFT_WEIGHT = 0.05
"""The weight of a speed from the drift, beside 1 for one that was measured on moving points."""


@dataclass(frozen=True)
class LidarMotion:
    """An object's motion at each box of its track, as a LiDAR saw it."""

    is_known: Array
    """It is True where a good sighting is near enough in time. The other fields hold only there."""
    moves: Array
    speeds_m_s: Array


def lidar_motion(
    t_us: Array, sightings: list[ObjectPoints | None], views: list[Viewpoint | None]
) -> LidarMotion | None:
    """Gives the motion at each box of a track, or None if no sighting is near and dense enough to show any."""
    good_rows = []
    good_sightings = []
    for row, (sighting, view) in enumerate(zip(sightings, views, strict=True)):
        if sighting and view and _can_show_motion(sighting, view):
            good_rows.append(row)
            good_sightings.append(sighting)
    if not good_rows:
        return None

    good_us = t_us[good_rows]
    drift_m_s = _drift_m_s(good_us, good_sightings)
    moves = _moves(good_us, good_sightings, drift_m_s)
    speeds_m_s = _speeds_m_s(good_us, good_sightings, drift_m_s) * moves

    nearest = np.rint(np.interp(t_us, good_us, np.arange(len(good_us)))).astype(int)
    is_known = np.abs(t_us - good_us[nearest]) <= _KNOWN_REACH_US
    return LidarMotion(is_known, moves[nearest], speeds_m_s[nearest])


def _can_show_motion(sighting: ObjectPoints, view: Viewpoint) -> bool:
    """Tells whether an object is near enough, and has enough points, for a sweep to show that it moves."""
    range_m = np.linalg.norm(sighting.points[0] - view.place)
    return bool(range_m <= _MOST_RANGE_M and sighting.kind_counts.sum() >= _LEAST_POINTS)


def _drift_m_s(t_us: Array, sightings: list[ObjectPoints]) -> Array:
    """Gives the speed of the middle of the object's points, along their smoothed path over the ground."""
    if len(t_us) < 2:
        return np.zeros(len(t_us))
    t_s = (t_us - t_us[0]) / 1e6
    middles_m = np.array([sighting.middle_m for sighting in sightings])
    path_m = local_lines(t_s, middles_m, np.ones(len(t_s)), _PATH_SIGMA_S)
    return np.linalg.norm(np.gradient(path_m, t_s, axis=0), axis=1)


def _moves(t_us: Array, sightings: list[ObjectPoints], drift_m_s: Array) -> Array:
    """Tells at each sighting whether the object moves, by the shares of its points that are still and moving."""
    counts = np.array([sighting.kind_counts for sighting in sightings])
    still, doubtful, moving = (counts / counts.sum(axis=1, keepdims=True)).T
    # Points in doubt have moved, or were hidden before. The drift of the whole object tells which.
    doubtful_vote = np.where(drift_m_s > _SLOWEST_M_S, 1.5, -0.3)
    votes = 2 * moving + doubtful_vote * doubtful - still * (1 - moving)
    return pooled(t_us, votes, _VOTE_REACH_US, whole_share=0.1) > 0


def _speeds_m_s(t_us: Array, sightings: list[ObjectPoints], drift_m_s: Array) -> Array:
    """Gives the smoothed speed at each sighting: that of its moving points, or else the drift."""
    measured_m_s = np.array([np.linalg.norm(sighting.velocity_m_s) for sighting in sightings])
    is_missing = np.isnan(measured_m_s)
    speeds_m_s = np.where(is_missing, drift_m_s, measured_m_s)
    weights = np.where(is_missing, _DRIFT_WEIGHT, 1)
    smoothed_m_s = local_lines(t_us / 1e6, speeds_m_s[:, None], weights, _SPEED_SIGMA_S)
    return smoothed_m_s[:, 0].clip(0)
