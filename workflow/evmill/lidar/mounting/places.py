"""Finds the places in a sweep that a camera should see too: outlines, markings, and still surfaces."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import inside, move_points
from evmill.lidar.mounting.sightings import Revisit, Sighting

_NEAREST_M = 2
"""Nearer points are left out. There, an error in the translation would pass for a turn."""
_LEAST_POINTS = 200
"""A sweep with fewer points in view gives no places."""

_OUTLINE_NEIGHBOURS = 8
"""The next ray along an axis is looked for among this many of the nearest."""
_ACROSS_WEIGHT = 5
"""In looking for the next ray along an axis, an angle across it counts this many times."""
_MOST_GAP_MEDIANS = 3
"""A ray whose neighbour lies more than this many usual gaps away borders on a hole, and shows no outline."""
_RECEDING_WEIGHT = 1.5
"""The step in range to the nearer neighbour is taken off a jump this many times. The road recedes fast, but evenly."""
_LEAST_JUMP = 0.04
"""A jump of less than this share of the range is no outline."""
_JUMP_SPAN = 0.16
"""One that is larger by this share counts in full."""

_MARKING_NEIGHBOURS = 17
"""A point's partners are among this many of the nearest rays, of which its own is the first."""
_PAIRED_NEIGHBOURS = (3, 7, 11, 16)
"""The ranks of the partners among those, which pair it over several distances."""
_SMOOTHED_NEIGHBOURS = 3
"""A point's intensity is averaged over this many of the nearest, against noise."""
_MOST_PAIR_GAPS = 8
"""A partner lies within this many usual gaps between rays."""
_SAME_SURFACE_SHARE = 0.12
"""Two points lie on one surface if their ranges differ by less than this share."""


@dataclass(frozen=True)
class Places:
    """Places of one kind. Each is one point, or a pair of them."""

    points: Array
    """(places, one or two, 3), in the camera's frame."""
    velocities: Array
    values: Array
    """The jump in range or the step in intensity that the LiDAR measured at each place."""

    @staticmethod
    def none(ends: int) -> "Places":
        """Gives no places, of a kind that has this many points each."""
        return Places(np.empty((0, ends, 3)), np.empty((0, 3)), np.empty(0))


def places_in(sighting: Sighting, camera: Camera, lidar_m: Array) -> dict[str, Places]:
    """Gives the places of each kind. `lidar_m` is where the LiDAR stands in the camera's frame.

    `sides` and `tops` lie between two rays, and have their jump in range. `markings` are pairs of points on one
    surface, with their step in intensity. `surfaces` are still points, in this frame and in the one that revisits them.
    """
    ranges_m = np.linalg.norm(sighting.points - lidar_m, axis=1)
    is_seen = inside(camera.project(sighting.points), camera.size) & (ranges_m > _NEAREST_M)
    if is_seen.sum() < _LEAST_POINTS:
        return {"sides": Places.none(1), "tops": Places.none(1), "markings": Places.none(2), "surfaces": Places.none(2)}

    points = sighting.points[is_seen]
    velocities = np.zeros_like(points) if sighting.velocities is None else sighting.velocities[is_seen]
    return {
        "sides": _outlines(points, velocities, lidar_m, axis=0),
        "tops": _outlines(points, velocities, lidar_m, axis=1),
        "markings": _markings(points, velocities, sighting.intensity[is_seen], lidar_m),
        "surfaces": _surfaces(points[~velocities.any(axis=1)], sighting.revisit, camera),
    }


def _outlines(points: Array, velocities: Array, lidar_m: Array, axis: int) -> Places:
    """Gives the places between each ray and the next along one of the image's axes, with their jumps from 0 to 1."""
    ranges_m, rays = _ranges_and_rays(points, lidar_m)
    rows, ahead, behind = _neighbours_along(rays, axis)
    if not len(rows):
        return Places.none(1)

    is_ahead_further = ranges_m[ahead] > ranges_m[behind]
    far = np.where(is_ahead_further, ahead, behind)
    near = np.where(is_ahead_further, behind, ahead)
    step_to_far = 1 - ranges_m[rows] / ranges_m[far]
    step_to_near = np.abs(ranges_m[rows] / ranges_m[near] - 1)
    jumps = step_to_far - _RECEDING_WEIGHT * step_to_near
    strengths = np.clip((jumps - _LEAST_JUMP) / _JUMP_SPAN, 0, 1)

    # At the nearer range, so that it lies on the near object's outline from any viewpoint.
    between = lidar_m + (rays[rows] + rays[far]) / 2 * ranges_m[rows, None]
    return Places(between[:, None], velocities[rows], strengths)


def _neighbours_along(rays: Array, axis: int) -> tuple[Array, Array, Array]:
    """Gives the rows of the rays that have a near neighbour each way along an image axis, and those neighbours."""
    angles = np.column_stack([np.arctan2(rays[:, 0], rays[:, 2]), np.arcsin(rays[:, 1])])
    stretched = angles * np.roll([1, _ACROSS_WEIGHT], axis)
    distances, around = KDTree(stretched).query(stretched, _OUTLINE_NEIGHBOURS)
    steps = angles[around] - angles[:, None]
    along = steps[..., axis]
    across = steps[..., 1 - axis]

    is_along = np.abs(along) > np.abs(across) + 1e-4
    distances_ahead = np.where(is_along & (along > 0), distances, np.inf)
    distances_behind = np.where(is_along & (along < 0), distances, np.inf)
    gaps = np.maximum(distances_ahead.min(axis=1), distances_behind.min(axis=1))
    known_gaps = gaps[np.isfinite(gaps)]
    widest_gap = _MOST_GAP_MEDIANS * np.median(known_gaps) if len(known_gaps) else 0

    rows = np.flatnonzero(gaps < widest_gap)
    ahead = around[rows, distances_ahead[rows].argmin(axis=1)]
    behind = around[rows, distances_behind[rows].argmin(axis=1)]
    return rows, ahead, behind


def _markings(points: Array, velocities: Array, intensity: Array, lidar_m: Array) -> Places:
    """Gives pairs of nearby points on one surface, with the step in log intensity between them, from -1 to 1."""
    intensity = np.nan_to_num(intensity).clip(0)
    if not np.ptp(intensity):
        return Places.none(2)

    ranges_m, rays = _ranges_and_rays(points, lidar_m)
    angles_rad, neighbours = KDTree(rays).query(rays, _MARKING_NEIGHBOURS)
    is_close = angles_rad < _MOST_PAIR_GAPS * np.median(angles_rad[:, 2])
    range_steps = np.abs(ranges_m[neighbours] / ranges_m[:, None] - 1)
    is_on_surface = is_close & (range_steps < _SAME_SURFACE_SHARE)

    logs = np.log(intensity + 0.1 * intensity.mean() + 1e-6)
    is_averaged = is_on_surface[:, :_SMOOTHED_NEIGHBOURS]
    sums = (logs[neighbours[:, :_SMOOTHED_NEIGHBOURS]] * is_averaged).sum(axis=1)
    levels = sums / np.maximum(is_averaged.sum(axis=1), 1)

    is_paired_rank = np.isin(np.arange(_MARKING_NEIGHBOURS), _PAIRED_NEIGHBOURS)
    rows, ranks = np.nonzero(is_on_surface & is_paired_rank)
    partners = neighbours[rows, ranks]
    ends = np.stack([points[rows], points[partners]], axis=1)
    return Places(ends, velocities[rows], np.clip(levels[partners] - levels[rows], -1, 1))


def _surfaces(still: Array, revisit: Revisit | None, camera: Camera) -> Places:
    """Pairs each still point with itself in the pose of the revisiting frame, if that one sees it."""
    if revisit is None:
        return Places.none(2)
    again = move_points(revisit.other_T_own, still)
    is_seen = inside(camera.project(again), camera.size)
    ends = np.stack([still[is_seen], again[is_seen]], axis=1)
    return Places(ends, np.zeros((len(ends), 3)), np.zeros(len(ends)))


def _ranges_and_rays(points: Array, lidar_m: Array) -> tuple[Array, Array]:
    """Gives each point's distance from the LiDAR, and the unit vector towards it."""
    offsets_m = points - lidar_m
    ranges_m = np.linalg.norm(offsets_m, axis=1)
    return ranges_m, offsets_m / ranges_m[:, None]
