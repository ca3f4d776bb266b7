"""Finds which way an object points, from its velocity or from the faces that its points lie on.

A heading is an angle in level axes, counted from x towards y.
"""

import numpy as np

from evmill.arrays import Array
from evmill.labels.objects.points import ObjectPoints
from evmill.labels.tracking.smoothing import local_lines

_LEAST_SPEED_M_S = 1.0
"""From this speed on, the velocity tells the heading better than the faces do."""
_LEAST_FAST_SHARE = 0.2
"""The velocity gives the headings of a whole track if this share of its sightings is that fast."""
_VELOCITY_SIGMA_S = 0.4
"""The standard deviation of the smoothing of headings that come from velocities."""
_FACE_SIGMA_S = 0.8
"""The standard deviation of the smoothing of headings that come from faces."""
_ANGLES_RAD = np.radians(np.arange(0, 90, 1.5))
"""The turns of a rectangle that are tried. A quarter turn gives the same rectangle again."""
_MOST_POINTS = 400
"""The turns are tried on at most this many points, which bounds the work."""
_FACE_SCATTER_M = 0.08
"""A vehicle's points scatter this far about its faces."""
_STRAY_PERCENT = 3.0
"""This percentage of the points may lie outside each face, as mirrors, exhaust or noise."""


def heading_axes(heading_rad: float) -> Array:
    """Gives the directions along and across an object, as the rows of a 2x2 matrix."""
    cos = np.cos(heading_rad)
    sin = np.sin(heading_rad)
    return np.array([[cos, sin], [-sin, cos]])


def standing_headings(points: Array) -> list[Array]:
    """Gives the two headings that a standing object may have, each as an array of one angle."""
    angle_rad = _face_angle_rad(points)
    return [np.array([angle_rad]), np.array([angle_rad + np.pi / 2])]


def moving_headings(t_s: Array, sightings: list[ObjectPoints]) -> list[Array]:
    """Gives the choices of headings for a moving object, each with one angle for each sighting.

    Velocities leave one choice. Faces leave two, since they do not tell the length from the width.
    """
    velocities_m_s = np.array([sighting.velocity_m_s[:2] for sighting in sightings])
    speeds_m_s = np.nan_to_num(np.linalg.norm(velocities_m_s, axis=1))
    is_fast = speeds_m_s >= _LEAST_SPEED_M_S
    if is_fast.sum() < max(_LEAST_FAST_SHARE * len(sightings), 1):
        angles_rad = _smoothed_face_angles_rad(t_s, sightings)
        return [angles_rad, angles_rad + np.pi / 2]

    angles_rad = np.unwrap(np.arctan2(velocities_m_s[is_fast, 1], velocities_m_s[is_fast, 0]))
    smoothed_rad = local_lines(t_s[is_fast], angles_rad[:, None], speeds_m_s[is_fast], _VELOCITY_SIGMA_S)
    return [np.interp(t_s, t_s[is_fast], smoothed_rad[:, 0])]


def _smoothed_face_angles_rad(t_s: Array, sightings: list[ObjectPoints]) -> Array:
    """Gives the turn of the object's faces at each sighting, smoothed over time."""
    angles_rad = np.array([_face_angle_rad(sighting.points) for sighting in sightings])
    weights = np.array([len(sighting.points) for sighting in sightings], float)
    # Angles a quarter turn apart mean the same. Four times each, as a point on the unit circle, can be averaged.
    on_circle = np.exp(4j * angles_rad)
    smoothed = local_lines(t_s, np.column_stack([on_circle.real, on_circle.imag]), weights, _FACE_SIGMA_S)
    return np.unwrap(np.arctan2(smoothed[:, 1], smoothed[:, 0])) / 4


def _face_angle_rad(points: Array) -> float:
    """Gives the turn, within a quarter, of the rectangle whose sides most points lie close to."""
    stride = len(points) // _MOST_POINTS + 1
    places_m = points[::stride, :2] - points[0, :2]
    cos = np.cos(_ANGLES_RAD)
    sin = np.sin(_ANGLES_RAD)
    along_m = places_m @ np.array([cos, sin])
    across_m = places_m @ np.array([-sin, cos])

    gaps_m = np.minimum(_gaps_to_faces_m(along_m), _gaps_to_faces_m(across_m))
    closeness = np.exp(-gaps_m / (2 * _FACE_SCATTER_M)).sum(axis=0)
    return float(_ANGLES_RAD[closeness.argmax()])


def _gaps_to_faces_m(places_m: Array) -> Array:
    """Gives each point's distance to the nearer of the two faces along one axis. The shape is (points, angles)."""
    low_m, high_m = np.percentile(places_m, [_STRAY_PERCENT, 100 - _STRAY_PERCENT], axis=0)
    return np.asarray(np.minimum(np.abs(places_m - low_m), np.abs(places_m - high_m)))
