"""Catches a `frame_T_lidar` that is grossly wrong: in other units, turned away from the points, or inverted."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import inside, move_points

_MOST_DISTANCE_M = 10
"""No rig holds its LiDAR further from its camera. A larger translation is likely not in metres."""
_LEAST_IN_VIEW = 0.005
"""At least this share of a sweep's points must be in view."""
_UPRIGHT_COSINE = 0.5
"""A picture is upright if its top lies within 60 degrees of the ground's normal."""


def extrinsic_fault(camera: Camera, grid_T_frame: Array, frame_T_lidar: Array, points: Array, up: Array) -> str | None:
    """Says what is absurd about `frame_T_lidar`, if anything is.

    `camera` is the grid's. `points` are one sweep and `up` is its ground's normal, both in the LiDAR's axes.
    """
    distance_m = np.linalg.norm(frame_T_lidar[:3, 3])
    if distance_m > _MOST_DISTANCE_M:
        return f"`frame_T_lidar` puts the LiDAR {distance_m:,.0f} m from the camera"

    stated = grid_T_frame @ frame_T_lidar
    share = _share_in_view(camera, stated, points)
    if share < _LEAST_IN_VIEW:
        return f"by `frame_T_lidar`, almost no points are in view ({share:.1%})"

    # A spinning LiDAR has points in view whichever way it is turned, but its ground should lie low in the image.
    inverted = grid_T_frame @ np.linalg.inv(frame_T_lidar)
    only_inverse_is_upright = _uprightness(stated, up) < _UPRIGHT_COSINE < _uprightness(inverted, up)
    if only_inverse_is_upright and _share_in_view(camera, inverted, points) > _LEAST_IN_VIEW:
        return "`frame_T_lidar` lays the ground on its side, and its inverse would not"
    return None


def _share_in_view(camera: Camera, camera_T_lidar: Array, points: Array) -> float:
    pixels = camera.project(move_points(camera_T_lidar, points))
    return float(inside(pixels, camera.size).mean())


def _uprightness(camera_T_lidar: Array, up: Array) -> float:
    """Gives the cosine between a direction in the LiDAR's axes and the top of the pictures."""
    return float(-camera_T_lidar[1, :3] @ up)
