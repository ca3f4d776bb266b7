"""Fits 3D boxes to a track's points: one size, a steady heading, and a place at each sample.

A LiDAR sees at most two faces of an object. So a box rests on those, and reaches away from the sensor by the size
that the whole track has shown, or by the class's usual one. The 2D boxes choose between headings, and reject a bad fit.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import clip, from_corners, iou
from evmill.geometry.cuboids import level_directions
from evmill.geometry.transforms import move_points
from evmill.labels.objects.headings import heading_axes, moving_headings, standing_headings
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.tracking.smoothing import local_lines
from evmill.lidar.cells import one_per_cell

_LEAST_POINTS = 25
"""A box needs this many points, from all samples together if the object stands still."""
_LEAST_IOU = 0.55
"""A 3D box is given only where its picture overlaps the 2D box this much."""
_LEAST_HELD_SHARE = 0.9
"""The picture of a half-hidden object's 3D box need only hold about this share of the 2D box."""
_LEAST_HIDDEN_IOU = 0.2
"""Even so, the IoU that this asks for must exceed this. A far larger picture would hold any box."""
_MOST_CHECKED = 12
"""A heading is judged on this many samples of its track, which bounds the work."""
_PLACE_SIGMA_S = 0.1
"""The standard deviation of the smoothing of places."""

_GATHER_LENGTHS = 0.6
"""A standing object's sightings lie within this many of its usual lengths of their median. Others are not of it."""
_ANY_GATHER_M = 1.5
"""This is that distance for a class of unknown size."""
_CELL_M = 0.1
"""The gathered points are thinned to one in each cube of this side, so that a long look counts no more than a short."""

_STRAY_PERCENT = 1.5
"""This percentage of the points on each side may be mirrors, exhaust or noise."""
_SIDE_PERCENTILE = 85
"""A side is this percentile of its lengths in all sightings, since most sightings show only a part."""
_ANY_LEAST_SIDE_M = 0.3
"""In a class of unknown size, a side is at least this long."""
_LEAST_SIDE_SHARE = 0.94
"""A side is at least this share of the expected one, since the LiDAR may not see all of it."""
_MOST_LENGTH_SHARE = 1.45
"""Points that span more than this share of the expected length are of more than one object."""
_MOST_WIDTH_SHARE = 1 + (_MOST_LENGTH_SHARE - 1) / 2
"""Widths vary half as much as lengths."""
_OVERFLOW_PENALTY = 0.3
"""A heading under which the points overflow the class's size loses up to this much IoU."""

_USUAL_CLEARANCE_M = 0.25
"""Where the ground is not seen, it is taken to lie this far below an object's lowest points."""
_MOST_CLEARANCE_M = 1.2
"""An object's bottom lies at most this far below its lowest points, wherever the ground seems to be."""
_HEIGHT_PERCENTILE = 75
"""The height is this percentile of the heights in all sightings, since the beams may miss the top."""
_LEAST_HEIGHT_SHARE = 0.85
"""The height is at least this share of the class's usual one, for the same reason."""

_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
"""The corners of a cube of side 1 about the origin."""
_OUTLINE_POINTS = np.vstack([_CORNERS, _CORNERS * [0, 1, 1], _CORNERS * [0.5, 1, 1]])
"""These points outline a cuboid in the picture. Some lie along its length, since corners may be behind the camera."""


@dataclass(frozen=True)
class TrackObservations:
    """The evidence on one track, at the samples in which it has LiDAR points."""

    t_s: Array
    sightings: list[ObjectPoints]
    views: list[Viewpoint]
    boxes: Array
    stands: bool
    """It is True if the object never moves."""
    usual_m: Array | None
    """The usual length, width and height of its class, if that is known."""


@dataclass(frozen=True)
class Cuboids:
    """One object's 3D boxes over time, in level axes. They share one length, width and height."""

    centres_m: Array
    size_m: Array
    headings_rad: Array
    """They count from x towards y."""

    def interpolated(self, own_t_s: Array, t_s: Array) -> "Cuboids":
        """Gives the cuboids at the times `t_s`, from these at the times `own_t_s`."""
        centres_m = np.column_stack([np.interp(t_s, own_t_s, axis) for axis in self.centres_m.T])
        return Cuboids(centres_m, self.size_m, np.interp(t_s, own_t_s, self.headings_rad))

    def outline(self, row: int, view: Viewpoint) -> Array:
        """Gives the 2D box around one cuboid, which may reach past the picture."""
        axes = np.eye(3)
        axes[:2, :2] = heading_axes(self.headings_rad[row])
        pixels = view.project(self.centres_m[row] + (_OUTLINE_POINTS * self.size_m) @ axes)
        if np.isnan(pixels).all():
            return np.zeros(4)
        return from_corners(np.concatenate([np.nanmin(pixels, axis=0), np.nanmax(pixels, axis=0)]))

    def overlap(self, row: int, view: Viewpoint, box: Array) -> float:
        """Gives the IoU of a 2D box with the part of one cuboid's outline that lies in the picture."""
        outline = clip(self.outline(row, view), view.camera.size)
        return float(iou(outline[None], box[None])[0, 0])

    def fits_box(self, row: int, view: Viewpoint, box: Array) -> bool:
        """Tells whether one cuboid's outline fits its 2D box. That of a half-hidden object need only hold the box."""
        outline = clip(self.outline(row, view), view.camera.size)
        overlap = iou(outline[None], box[None])[0, 0]
        if overlap >= _LEAST_IOU:
            return True
        box_area = box[2:].prod()
        holding_overlap = _LEAST_HELD_SHARE * box_area / max(outline[2:].prod(), box_area)
        return bool(overlap >= holding_overlap > _LEAST_HIDDEN_IOU)

    def in_camera(self, row: int, view: Viewpoint) -> Array:
        """Gives one cuboid as a `CUBOID`, in the axes of the grid's camera.

        The yaw turns about the downward axis from the camera's right, like KITTI's `rotation_y`.
        """
        grid_R_level = view.grid_T_level[:3, :3]
        up = grid_R_level[:, 2]
        right, ahead = level_directions(up)
        heading_rad = self.headings_rad[row]
        heading = grid_R_level @ [np.cos(heading_rad), np.sin(heading_rad), 0]
        yaw_rad = np.arctan2(-heading @ ahead, heading @ right)
        centre_m = move_points(view.grid_T_level, self.centres_m[row : row + 1])[0]
        return np.array([*centre_m, *self.size_m, yaw_rad, *up])


@dataclass(frozen=True)
class _Extents:
    """The bounds of points along and across a heading. Both arrays have the shape (groups of points, 2)."""

    lows_m: Array
    highs_m: Array


def fit_cuboids(seen: TrackObservations) -> Cuboids | None:
    """Gives a cuboid for each sighting, or None where the points show no box."""
    counts = [len(sighting.points) for sighting in seen.sightings]
    usable_points = sum(counts) if seen.stands else max(counts)
    if usable_points < _LEAST_POINTS:
        return None

    if seen.stands:
        groups = [_gathered(seen)]
        choices = standing_headings(groups[0])
    else:
        groups = [sighting.points for sighting in seen.sightings]
        choices = moving_headings(seen.t_s, seen.sightings)

    scored = []
    for headings_rad in choices:
        cuboids, penalty = _fit_for_headings(seen, groups, headings_rad)
        scored.append((_mean_overlap(seen, cuboids) - penalty, cuboids))
    score, best = max(scored, key=lambda pair: pair[0])
    return best if score >= _LEAST_IOU else None


def _mean_overlap(seen: TrackObservations, cuboids: Cuboids) -> float:
    """Gives the mean IoU of the cuboids' outlines with their 2D boxes, at samples spread over the track."""
    rows = np.unique(np.linspace(0, len(seen.t_s) - 1, _MOST_CHECKED).astype(int))
    overlaps = [cuboids.overlap(row, seen.views[row], seen.boxes[row]) for row in rows]
    return float(np.mean(overlaps))


def _gathered(seen: TrackObservations) -> Array:
    """Gathers a standing object's points from all sightings, but for those that lie far from the others."""
    middles_m = np.array([sighting.middle_m for sighting in seen.sightings])
    distances_m = np.linalg.norm(middles_m - np.median(middles_m, axis=0), axis=1)
    reach_m = _ANY_GATHER_M if seen.usual_m is None else _GATHER_LENGTHS * seen.usual_m[0]
    near_rows = np.flatnonzero(distances_m <= max(reach_m, distances_m.min()))
    points = np.vstack([seen.sightings[row].points for row in near_rows])
    return points[one_per_cell(points - points[0], _CELL_M)]


def _fit_for_headings(seen: TrackObservations, groups: list[Array], headings_rad: Array) -> tuple[Cuboids, float]:
    """Gives the cuboids for one choice of headings, and their penalty for overflowing the class's size.

    There is one heading for each group of points. A standing object has one group, and a moving one has one a sighting.
    """
    axes = [heading_axes(heading_rad) for heading_rad in headings_rad]
    extents = _point_extents(groups, axes)
    bottoms_m, height_m = _bottoms_and_height(seen)
    shown_m = np.percentile(extents.highs_m - extents.lows_m, _SIDE_PERCENTILE, axis=0)
    sides_m, penalty = _sides(shown_m, height_m, seen.usual_m)

    middles_m = _middles_m(extents, _camera_extents(seen, axes), sides_m)
    places_m = np.array([middle_m @ own_axes for middle_m, own_axes in zip(middles_m, axes, strict=True)])
    if seen.stands:
        count = len(seen.t_s)
        places_m = np.repeat(places_m, count, axis=0)
        headings_rad = np.repeat(headings_rad, count)
        bottoms_m = np.full(count, np.median(bottoms_m))

    centres_m = np.column_stack([places_m, bottoms_m + height_m / 2])
    weights = np.array([len(sighting.points) for sighting in seen.sightings], float)
    centres_m = local_lines(seen.t_s, centres_m, weights, _PLACE_SIGMA_S)
    return Cuboids(centres_m, np.append(sides_m, height_m), headings_rad), penalty


def _point_extents(groups: list[Array], axes: list[Array]) -> _Extents:
    """Gives how far each group of points reaches along its own axes, without its strays."""
    lows_m = []
    highs_m = []
    for points, own_axes in zip(groups, axes, strict=True):
        low_m, high_m = np.percentile(points[:, :2] @ own_axes.T, [_STRAY_PERCENT, 100 - _STRAY_PERCENT], axis=0)
        lows_m.append(low_m)
        highs_m.append(high_m)
    return _Extents(np.array(lows_m), np.array(highs_m))


def _camera_extents(seen: TrackObservations, axes: list[Array]) -> _Extents:
    """Gives how far the places from which each group of points was seen reach along that group's axes."""
    places_m = np.array([view.place[:2] for view in seen.views])
    lows_m = []
    highs_m = []
    for row, own_axes in enumerate(axes):
        seen_from_m = places_m if seen.stands else places_m[row : row + 1]
        along_axes_m = seen_from_m @ own_axes.T
        lows_m.append(along_axes_m.min(axis=0))
        highs_m.append(along_axes_m.max(axis=0))
    return _Extents(np.array(lows_m), np.array(highs_m))


def _middles_m(points: _Extents, cameras: _Extents, sides_m: Array) -> Array:
    """Gives each box's middle along its own axes. If only one of two opposite faces was seen, it rests on that."""
    sees_low_face = cameras.lows_m < points.lows_m
    sees_high_face = cameras.highs_m > points.highs_m
    middles_m = (points.lows_m + points.highs_m) / 2
    middles_m = np.where(sees_low_face & ~sees_high_face, points.lows_m + sides_m / 2, middles_m)
    return np.where(sees_high_face & ~sees_low_face, points.highs_m - sides_m / 2, middles_m)


def _bottoms_and_height(seen: TrackObservations) -> tuple[Array, float]:
    """Gives the z of the object's bottom at each sighting, and the object's height, in metres."""
    spans_m = [np.percentile(sighting.points[:, 2], [1, 99]) for sighting in seen.sightings]
    lowest_m, highest_m = np.array(spans_m).T
    grounds_m = np.array([sighting.ground_m for sighting in seen.sightings])
    grounds_m = np.where(np.isnan(grounds_m), lowest_m - _USUAL_CLEARANCE_M, grounds_m)
    bottoms_m = np.clip(grounds_m, lowest_m - _MOST_CLEARANCE_M, lowest_m)

    height_m = float(np.percentile(highest_m - bottoms_m, _HEIGHT_PERCENTILE))
    if seen.usual_m is not None:
        height_m = max(height_m, _LEAST_HEIGHT_SHARE * seen.usual_m[2])
    return bottoms_m, height_m


def _sides(shown_m: Array, height_m: float, usual_m: Array | None) -> tuple[Array, float]:
    """Gives the length and width, and a penalty if the points show more than the class allows."""
    if usual_m is None:
        return np.maximum(shown_m, _ANY_LEAST_SIDE_M), 0.0

    # A taller object of a class is expected to be longer too, and a little wider.
    tallness = np.clip(height_m / usual_m[2], 0.7, 1.6)
    expected_m = usual_m[:2] * tallness ** np.array([0.5, 0.3])
    most_m = expected_m * [_MOST_LENGTH_SHARE, _MOST_WIDTH_SHARE]
    sides_m = np.clip(shown_m, _LEAST_SIDE_SHARE * expected_m, most_m)
    overflow = float(np.maximum(shown_m / most_m - 1, 0).sum())
    return sides_m, _OVERFLOW_PENALTY * min(overflow, 1)
