"""Finds which way is up for a LiDAR that may point any way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.lidar.cells import one_per_cell
from evmill.lidar.ground import ground_slope

Z_AXIS = np.array([0.0, 0.0, 1.0])

_LEVEL_DEG = 3
"""A LiDAR that leans less than this counts as level. Roads slope more."""
_REACH_M = 40
"""The ground is looked for within this range. Further off it is seldom one plane."""
_CELL_M = 0.5
"""One point is kept in each cell of this side, so that a plane counts by its area."""
_MOST_POINTS = 4000
"""The points are thinned further to no more than this, since each is tested against every plane."""
_TRIED_PLANES = 200
"""About this many planes are tried. With fewer points than this, the hints alone decide."""
_PATCH_POINTS = 16
"""Each plane is first fitted to this many neighbouring points."""
_GROWING_ROUNDS = 3
"""A plane is fitted this often, each time to all points that lay on the last fit."""
_ON_PLANE_M = 0.12
"""A point within this distance lies on a plane."""
_BENEATH_M = 0.5
"""A point this far beneath a plane speaks against its being the ground."""
_LEAST_GROUND_SHARE = 0.05
"""The share of the points on the ground, less half the share beneath it, must exceed this."""


@dataclass(frozen=True)
class UpHint:
    """A direction in the LiDAR's axes that should be roughly up."""

    up: Array
    within_deg: float
    weight: float
    """A plane that faces this way counts this many times more."""

    def supports(self, normals: Array) -> Array:
        """Tells for each unit normal whether it lies within `within_deg` of the hint."""
        least_product = np.cos(np.radians(self.within_deg)) * np.linalg.norm(self.up)
        return np.asarray(normals @ self.up > least_product)


def up_hints(gravity: Array | None, world_z: Array | None, camera_up: Array | None) -> list[UpHint]:
    """Gives the hints of an IMU, the pictures, the LiDAR's z axis and a file's poses, the most trusted first.

    The poses come last, since their z axis may point anywhere, as KITTI's does.
    """
    hints = []
    if gravity is not None:
        hints.append(UpHint(gravity, within_deg=25, weight=8.0))
    if camera_up is not None:
        hints.append(UpHint(camera_up, within_deg=60, weight=1.0))
    hints.append(UpHint(Z_AXIS, within_deg=45, weight=1.0))
    if world_z is not None:
        hints.append(UpHint(world_z, within_deg=25, weight=1.0))
    return hints


def find_up(points: Array, hints: Sequence[UpHint]) -> Array:
    """Gives the normal of the ground: the largest plane that a hint supports, and that nothing lies beneath.

    Without such a plane it gives the first hint, or the z axis if that agrees with it.
    """
    first = hints[0]
    fallback = Z_AXIS if first.supports(Z_AXIS) else first.up / np.linalg.norm(first.up)
    near = points[np.linalg.norm(points, axis=1) < _REACH_M].astype(np.float64)
    thinned = near[one_per_cell(near, _CELL_M)]
    thinned = thinned[:: len(thinned) // _MOST_POINTS + 1]
    if len(thinned) < _TRIED_PLANES:
        return fallback

    normals, heights_m = _grow_planes(thinned)
    shares_on = (np.abs(heights_m) < _ON_PLANE_M).mean(axis=1)
    shares_beneath = (heights_m < -_BENEATH_M).mean(axis=1)
    scores = shares_on - shares_beneath / 2
    weights = sum(hint.weight * hint.supports(normals) for hint in hints)
    best = int(np.argmax(scores * weights))

    is_supported = any(hint.supports(normals[best]) for hint in hints)
    if is_supported and scores[best] > _LEAST_GROUND_SHARE:
        return snapped(normals[best])
    return fallback


def followed_up(points: Array, expected: Array) -> Array:
    """Gives the normal of the ground near an expected one."""
    level_R_lidar = levelling(expected)
    slope = ground_slope(points @ level_R_lidar.T.astype(points.dtype))
    normal = np.append(-slope, 1) @ level_R_lidar
    return np.asarray(normal / np.linalg.norm(normal))


def snapped(up: Array) -> Array:
    """Gives the z axis for a direction that is nearly that, and any other direction as it is."""
    return Z_AXIS if up[2] > np.cos(np.radians(_LEVEL_DEG)) else up


def levelling(up: Array) -> Array:
    """Gives the least rotation that takes a direction to the z axis."""
    if (up == Z_AXIS).all():
        return np.eye(3)
    return np.asarray(Rotation.align_vectors(Z_AXIS, up)[0].as_matrix())


def _grow_planes(points: Array) -> tuple[Array, Array]:
    """Grows planes from small patches. Gives their normals, and the points' heights above them as (planes, points)."""
    seeds = points[:: len(points) // _TRIED_PLANES]
    patches = KDTree(points).query(seeds, _PATCH_POINTS)[1]
    is_member = np.zeros((len(seeds), len(points)), bool)
    np.put_along_axis(is_member, patches, True, axis=1)
    for _ in range(_GROWING_ROUNDS):
        normals, heights_m = _fit_planes(points, is_member)
        is_on_plane = np.abs(heights_m) < _ON_PLANE_M
        has_grown = is_on_plane.sum(axis=1) > is_member.sum(axis=1)
        is_member[has_grown] = is_on_plane[has_grown]
    return normals, heights_m


def _fit_planes(points: Array, is_member: Array) -> tuple[Array, Array]:
    """Fits a plane to the points of each row of `is_member`. Gives normals that face the LiDAR, and all heights."""
    shares = is_member / is_member.sum(axis=1, keepdims=True)
    middles = shares @ points
    products = np.einsum("ni,nj->nij", points, points).reshape(-1, 9)
    covariances = (shares @ products).reshape(-1, 3, 3) - np.einsum("ni,nj->nij", middles, middles)

    normals = np.linalg.eigh(covariances)[1][:, :, 0]
    offsets_m = np.einsum("ni,ni->n", normals, middles)
    normals[offsets_m > 0] *= -1
    return normals, normals @ points.T + np.abs(offsets_m)[:, None]
