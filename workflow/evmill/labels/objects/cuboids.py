"""Fits 3D boxes to a track's points: one size, a steady heading, and a place at each sample.

A LiDAR sees at most two faces of an object. So a box rests on those, and reaches away from the sensor by the size
that the whole track has shown, or by the class's usual one. The 2D boxes choose between headings, and reject a bad fit.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import clip, from_corners, iou
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.smoothing import local_lines
from evmill.lidar.cells import one_per_cell

_LEAST_POINTS = 25
"""A box needs this many points, from all samples together if the object stands still."""
_LEAST_IOU = 0.55
"""A 3D box is given only where its picture overlaps the 2D box this much."""
_HEADING_SPEED_M_S = 1.0
"""From this speed on, the velocity tells the heading better than the faces do."""
_HEADING_S = 0.4
_PLACE_S = 0.1
"""Standard deviations of the smoothing over time."""
_ANGLES_RAD = np.radians(np.arange(0, 90, 1.5))
"""The turns of a rectangle that are tried."""
_FACE_M = 0.08
"""How far a vehicle's points scatter about its faces."""
_STRAY_PERCENT = 1.5
"""This many points on each side may be mirrors, exhaust or noise."""
_UNSEEN_SHARE = 0.94
"""A side is at least this share of the usual one, unless the track shows it whole."""
_MOST_SHARE = 1.45
"""Points that span more than this share of the usual length are of more than one object."""
_MOST_CHECKED = 12
"""A heading is judged on this many samples of its track, which bounds the work."""
_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))


@dataclass(frozen=True)
class TrackObservations:
    """What the samples with points show of one track."""

    t_s: Array
    sightings: list[ObjectPoints]
    views: list[Viewpoint]
    boxes: Array
    stands: bool
    usual_m: Array | None


@dataclass(frozen=True)
class Cuboids:
    """In level axes. A heading counts from x towards y."""

    centres_m: Array
    size_m: Array
    headings_rad: Array

    def outline(self, row: int, view: Viewpoint) -> Array:
        """Gives the 2D box around one cuboid, which may reach past the picture."""
        axes = np.eye(3)
        axes[:2, :2] = _axes(self.headings_rad[row])
        shares = np.vstack([_CORNERS, *(_CORNERS * [share, 1, 1] for share in (0, 0.5))])  # some may lie behind it
        pixels = view.project(self.centres_m[row] + (shares * self.size_m) @ axes)
        if np.isnan(pixels).all():
            return np.zeros(4)
        return from_corners(np.concatenate([np.nanmin(pixels, axis=0), np.nanmax(pixels, axis=0)]))

    def overlap(self, row: int, view: Viewpoint, box: Array) -> float:
        return float(iou(clip(self.outline(row, view), view.camera.size)[None], box[None])[0, 0])


def fit_cuboids(seen: TrackObservations) -> Cuboids | None:
    """Gives a cuboid for each sighting, or None where the points show no box."""
    counts = [len(sighting.points) for sighting in seen.sightings]
    if (sum(counts) if seen.stands else max(counts)) < _LEAST_POINTS:
        return None
    groups = [_gathered(seen)] if seen.stands else [sighting.points for sighting in seen.sightings]
    candidates = [_fitted(seen, groups, headings_rad) for headings_rad in _headings(seen, groups)]
    rows = np.unique(np.linspace(0, len(counts) - 1, _MOST_CHECKED).astype(int))

    def score(candidate: tuple[Cuboids, float]) -> float:
        cuboids, misfit = candidate
        return float(np.mean([cuboids.overlap(row, seen.views[row], seen.boxes[row]) for row in rows]) - misfit)

    best = max(candidates, key=score)
    return best[0] if score(best) >= _LEAST_IOU else None


def is_shown(cuboids: Cuboids, row: int, view: Viewpoint, box: Array) -> bool:
    """Tells whether a cuboid's picture fits its 2D box. That of a half-hidden object need only hold the box."""
    outline = clip(cuboids.outline(row, view), view.camera.size)
    shared = iou(outline[None], box[None])[0, 0]
    return bool(shared >= _LEAST_IOU or shared >= 0.9 * box[2:].prod() / max(outline[2:].prod(), box[2:].prod()) > 0.2)


def _axes(heading_rad: float) -> Array:
    """Gives the directions along and across an object, as rows."""
    cos, sin = np.cos(heading_rad), np.sin(heading_rad)
    return np.array([[cos, sin], [-sin, cos]])


def _gathered(seen: TrackObservations) -> Array:
    """Pools a standing object's points. Sightings far from the others are of something else."""
    middles = np.array([np.median(sighting.points[:, :2], axis=0) for sighting in seen.sightings])
    distances_m = np.linalg.norm(middles - np.median(middles, axis=0), axis=1)
    reach_m = max(1.5 if seen.usual_m is None else 0.6 * seen.usual_m[0], distances_m.min())
    points = np.vstack([seen.sightings[row].points for row in np.flatnonzero(distances_m <= reach_m)])
    return points[one_per_cell(points - points[0], 0.1)]


def _face_angle_rad(points: Array) -> float:
    """Gives the turn, within a quarter, of the rectangle whose sides most points lie close to."""
    flat = points[:: len(points) // 400 + 1, :2] - points[0, :2]
    along = flat @ np.array([np.cos(_ANGLES_RAD), np.sin(_ANGLES_RAD)])
    across = flat @ np.array([-np.sin(_ANGLES_RAD), np.cos(_ANGLES_RAD)])
    gaps_m = []
    for values in (along, across):
        low, high = np.percentile(values, [2 * _STRAY_PERCENT, 100 - 2 * _STRAY_PERCENT], axis=0)
        gaps_m.append(np.minimum(np.abs(values - low), np.abs(values - high)))
    return float(_ANGLES_RAD[np.exp(-np.minimum(*gaps_m) / (2 * _FACE_M)).sum(axis=0).argmax()])


def _headings(seen: TrackObservations, groups: list[Array]) -> list[Array]:
    """Gives the headings worth trying, one for each group of points."""
    if seen.stands:
        return [np.array([_face_angle_rad(groups[0]) + turn_rad]) for turn_rad in (0, np.pi / 2)]
    velocities = np.array([sighting.velocity_m_s[:2] for sighting in seen.sightings])
    speeds = np.nan_to_num(np.linalg.norm(velocities, axis=1))
    if (is_fast := speeds >= _HEADING_SPEED_M_S).sum() >= max(0.2 * len(speeds), 1):
        angles_rad = np.unwrap(np.arctan2(velocities[is_fast, 1], velocities[is_fast, 0]))
        steady_rad = local_lines(seen.t_s[is_fast], angles_rad[:, None], speeds[is_fast], _HEADING_S)[:, 0]
        return [np.interp(seen.t_s, seen.t_s[is_fast], steady_rad)]
    turns = np.exp(4j * np.array([_face_angle_rad(points) for points in groups]))
    weights = np.array([len(points) for points in groups], float)
    steady = local_lines(seen.t_s, np.column_stack([turns.real, turns.imag]), weights, 2 * _HEADING_S)
    angles_rad = np.unwrap(np.arctan2(steady[:, 1], steady[:, 0])) / 4
    return [angles_rad, angles_rad + np.pi / 2]


def _fitted(seen: TrackObservations, groups: list[Array], headings_rad: Array) -> tuple[Cuboids, float]:
    """Gives the cuboids for one choice of headings, and by what share the points overflow the class's size."""
    places = np.array([view.place[:2] for view in seen.views])
    spans, sensors = [], []
    for row, (points, heading_rad) in enumerate(zip(groups, headings_rad, strict=True)):
        axes = _axes(heading_rad)
        spans.append(np.percentile(points[:, :2] @ axes.T, [_STRAY_PERCENT, 100 - _STRAY_PERCENT], axis=0))
        own = (places if seen.stands else places[row : row + 1]) @ axes.T
        sensors.append([own.min(axis=0), own.max(axis=0)])
    (lows, highs), (sensor_lows, sensor_highs) = np.swapaxes(spans, 0, 1), np.swapaxes(sensors, 0, 1)
    bottoms_m, height_m = _heights(seen)
    shown_m = np.percentile(highs - lows, 85, axis=0)
    sides_m, misfit = _sides(shown_m, height_m, seen.usual_m)

    sees_low, sees_high = sensor_lows < lows, sensor_highs > highs
    middles = np.where(sees_low & ~sees_high, lows + sides_m / 2, (lows + highs) / 2)
    middles = np.where(sees_high & ~sees_low, highs - sides_m / 2, middles)
    centres = np.array([middle @ _axes(heading) for middle, heading in zip(middles, headings_rad, strict=True)])
    if seen.stands:
        count = len(seen.t_s)
        centres, headings_rad = np.repeat(centres, count, axis=0), np.repeat(headings_rad, count)
        bottoms_m = np.full(count, np.median(bottoms_m))
    centres = np.column_stack([centres, bottoms_m + height_m / 2])
    weights = np.array([len(sighting.points) for sighting in seen.sightings], float)
    return Cuboids(
        local_lines(seen.t_s, centres, weights, _PLACE_S), np.append(sides_m, height_m), headings_rad
    ), misfit


def _heights(seen: TrackObservations) -> tuple[Array, float]:
    """Gives the height of the object's bottom at each sighting, and its own height."""
    lowest_m, highest_m = np.array([np.percentile(own.points[:, 2], [1, 99]) for own in seen.sightings]).T
    grounds_m = np.array([sighting.ground_m for sighting in seen.sightings])
    bottoms_m = np.clip(np.where(np.isnan(grounds_m), lowest_m - 0.25, grounds_m), lowest_m - 1.2, lowest_m)
    height_m = float(np.percentile(highest_m - bottoms_m, 75))
    return bottoms_m, height_m if seen.usual_m is None else max(height_m, 0.85 * seen.usual_m[2])


def _sides(shown_m: Array, height_m: float, usual_m: Array | None) -> tuple[Array, float]:
    """Gives length and width. A taller object of a class is taken to be longer too."""
    if usual_m is None:
        return np.maximum(shown_m, 0.3), 0.0
    expected_m = usual_m[:2] * np.clip(height_m / usual_m[2], 0.7, 1.6) ** np.array([0.5, 0.3])
    most_m = expected_m * [_MOST_SHARE, 1 + (_MOST_SHARE - 1) / 2]
    overflow = float(np.maximum(shown_m / most_m - 1, 0).sum())
    return np.clip(shown_m, _UNSEEN_SHARE * expected_m, most_m), 0.3 * min(overflow, 1)
