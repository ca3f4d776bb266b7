"""What a LiDAR and a camera saw at one instant, and the places in it that can show how they stand to each other."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import inside, move_points

_NEAREST_M = 2
_LEAST_POINTS = 200
_NEIGHBOURS = 17
_ACROSS_WEIGHT = 5
"""In looking for the next ray along an axis, an angle across it counts this many times."""
_PAIRED_NEIGHBOURS = 3, 7, 11, 16


@dataclass(frozen=True)
class Revisit:
    """Another frame, taken a little way off."""

    grey: Array
    other_T_own: Array
    """Between the camera's two poses, by the guess."""


@dataclass(frozen=True)
class Sighting:
    points: Array
    """At the instant, in the camera's frame by the guess."""
    intensity: Array
    grey: Array | None
    activity: Array | None = None
    """The number of events at each pixel, in a few milliseconds around the instant."""
    twist: Array = field(default_factory=lambda: np.zeros(6))
    """The camera's turn and travel in a second, in its own axes."""
    velocities: Array | None = None
    """Of the points, if some move."""
    revisit: Revisit | None = None


@dataclass(frozen=True)
class Places:
    points: Array
    """(places, one or two, 3), in the camera's frame."""
    velocities: Array
    values: Array
    """What the LiDAR measured at each."""

    @staticmethod
    def none(ends: int) -> "Places":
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
        "sides": _outlines(points, velocities, lidar_m, 0),
        "tops": _outlines(points, velocities, lidar_m, 1),
        "markings": _markings(points, velocities, sighting.intensity[is_seen], lidar_m),
        "surfaces": _surfaces(points[~velocities.any(axis=1)], sighting.revisit, camera),
    }


def _outlines(points: Array, velocities: Array, lidar_m: Array, axis: int) -> Places:
    """Gives the places between each ray and the next along one of the image's axes, seen from the LiDAR."""
    ranges_m = np.linalg.norm(points - lidar_m, axis=1)
    rays = (points - lidar_m) / ranges_m[:, None]
    angles = np.column_stack([np.arctan2(rays[:, 0], rays[:, 2]), np.arcsin(rays[:, 1])])
    stretched = angles * np.roll([1, _ACROSS_WEIGHT], axis)
    distances, around = KDTree(stretched).query(stretched, _NEIGHBOURS // 2)
    steps = angles[around] - angles[:, None]
    is_along = np.abs(steps[..., axis]) > np.abs(steps[..., 1 - axis]) + 1e-4
    ahead, behind = (np.where(is_along & (sign * steps[..., axis] > 0), distances, np.inf) for sign in (1, -1))
    gaps = np.maximum(ahead.min(axis=1), behind.min(axis=1))
    if not np.isfinite(gaps).any():
        return Places.none(1)
    ours = np.flatnonzero(gaps < 3 * np.median(gaps[np.isfinite(gaps)]))
    first, second = (around[ours, side[ours].argmin(axis=1)] for side in (ahead, behind))
    is_further = ranges_m[first] > ranges_m[second]
    far = np.where(is_further, first, second)
    near = np.where(is_further, second, first)
    # The road recedes fast too, but evenly.
    jumps = 1 - ranges_m[ours] / ranges_m[far] - 1.5 * np.abs(ranges_m[ours] / ranges_m[near] - 1)
    # At the nearer range, so that it lies on the near object's outline from any viewpoint.
    between = lidar_m + (rays[ours] + rays[far]) / 2 * ranges_m[ours, None]
    return Places(between[:, None], velocities[ours], np.clip((jumps - 0.04) / 0.16, 0, 1))


def _markings(points: Array, velocities: Array, intensity: Array, lidar_m: Array) -> Places:
    intensity = np.nan_to_num(intensity).clip(0)
    if not np.ptp(intensity):
        return Places.none(2)
    ranges_m = np.linalg.norm(points - lidar_m, axis=1)
    rays = (points - lidar_m) / ranges_m[:, None]
    angles_rad, neighbours = KDTree(rays).query(rays, _NEIGHBOURS)
    is_close = angles_rad < 8 * np.median(angles_rad[:, 2])
    is_alike = is_close & (np.abs(ranges_m[neighbours] / ranges_m[:, None] - 1) < 0.12)
    levels = np.log(intensity + 0.1 * intensity.mean() + 1e-6)
    levels = (levels[neighbours[:, :3]] * is_alike[:, :3]).sum(axis=1) / np.maximum(is_alike[:, :3].sum(axis=1), 1)
    ours, ranks = np.nonzero(is_alike & np.isin(np.arange(_NEIGHBOURS), _PAIRED_NEIGHBOURS))
    theirs = neighbours[ours, ranks]
    ends = np.stack([points[ours], points[theirs]], axis=1)
    return Places(ends, velocities[ours], np.clip(levels[theirs] - levels[ours], -1, 1))


def _surfaces(still: Array, revisit: Revisit | None, camera: Camera) -> Places:
    if revisit is None:
        return Places.none(2)
    again = move_points(revisit.other_T_own, still)
    is_seen = inside(camera.project(again), camera.size)
    ends = np.stack([still[is_seen], again[is_seen]], axis=1)
    return Places(ends, np.zeros((len(ends), 3)), np.zeros(len(ends)))
