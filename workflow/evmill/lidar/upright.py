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
_CELL_M = 0.5
_MOST_CELLS = 4000
_TRIED_PLANES = 200
_ON_PLANE_M = 0.12
_BENEATH_M = 0.5
_LEAST_GROUND_SHARE = 0.05


@dataclass(frozen=True)
class Hint:
    """A direction in the LiDAR's axes that should be roughly up."""

    up: Array
    within_deg: float
    weight: float
    """A plane that faces this way counts this many times more."""

    def supports(self, normals: Array) -> Array:
        return np.asarray(normals @ self.up > np.cos(np.radians(self.within_deg)) * np.linalg.norm(self.up))


def hints(gravity: Array | None, world_z: Array | None, camera_up: Array | None) -> list[Hint]:
    """Ranks what an IMU, a file's poses and the pictures say. The poses' z axis may point anywhere, as KITTI's does."""
    given = ((gravity, 25, 8.0), (camera_up, 60, 1.0), (Z_AXIS, 45, 1.0), (world_z, 25, 1.0))
    return [Hint(up, within_deg, weight) for up, within_deg, weight in given if up is not None]


def find_up(points: Array, hinted: Sequence[Hint]) -> Array:
    """Gives the normal of the ground: the largest plane that a hint supports, and that nothing lies beneath.

    Without such a plane it gives the first hint, or the z axis if that agrees with it.
    """
    near = points[np.linalg.norm(points, axis=1) < _REACH_M].astype(np.float64)
    cells = near[one_per_cell(near, _CELL_M)]
    cells = cells[:: len(cells) // _MOST_CELLS + 1]
    fallback = Z_AXIS if hinted[0].supports(Z_AXIS) else hinted[0].up / np.linalg.norm(hinted[0].up)
    if len(cells) < _TRIED_PLANES:
        return fallback
    patches = KDTree(cells).query(cells[:: len(cells) // _TRIED_PLANES], 16)[1]
    normals, heights_m = np.empty((len(patches), 3)), np.empty((len(patches), len(cells)))
    for number, rows in enumerate(patches):
        for _ in range(3):
            normals[number], heights_m[number] = _plane(cells, rows)
            if len(on_plane := np.flatnonzero(np.abs(heights_m[number]) < _ON_PLANE_M)) > len(rows):
                rows = on_plane
    shares = (np.abs(heights_m) < _ON_PLANE_M).mean(axis=1) - (heights_m < -_BENEATH_M).mean(axis=1) / 2
    weights = sum(hint.weight * hint.supports(normals) for hint in hinted)
    best = int(np.argmax(shares * weights))
    is_ground = shares[best] > _LEAST_GROUND_SHARE and any(hint.supports(normals[best]) for hint in hinted)
    return snapped(normals[best]) if is_ground else fallback


def followed_up(points: Array, expected: Array) -> Array:
    """Gives the normal of the ground near an expected one."""
    level_R_lidar = levelling(expected)
    slope = ground_slope(points @ level_R_lidar.T.astype(points.dtype))
    normal = np.append(-slope, 1) @ level_R_lidar
    return np.asarray(normal / np.linalg.norm(normal))


def snapped(up: Array) -> Array:
    """Gives the z axis for a direction that is nearly that."""
    return Z_AXIS if up[2] > np.cos(np.radians(_LEVEL_DEG)) else up


def levelling(up: Array) -> Array:
    """Gives the least rotation that takes a direction to the z axis."""
    return np.eye(3) if (up == Z_AXIS).all() else Rotation.align_vectors(Z_AXIS, up)[0].as_matrix()


def _plane(cells: Array, rows: Array) -> tuple[Array, Array]:
    """Fits a plane to some cells. Gives its normal, which faces the LiDAR, and every cell's height above it."""
    middle = cells[rows].mean(axis=0)
    offsets = cells[rows] - middle
    normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    normal = -normal if normal @ middle > 0 else normal
    return normal, (cells - middle) @ normal
