"""3D boxes in a camera's axes. They stand upright on the ground, however the camera is tilted.

A `box` is any object that has the attributes in `CUBOID`, such as a row of a table.
"""

from itertools import product
from typing import Any

import numpy as np

from evmill.arrays import Array

CUBOID = ["x_m", "y_m", "z_m", "length_m", "width_m", "height_m", "yaw_rad", "up_x", "up_y", "up_z"]
"""The centre, the sides, the heading, and the direction that is up."""


def _edges() -> list[tuple[int, int]]:
    """Lists the pairs of corners whose numbers differ in one bit. Each bit stands for one of the box's axes."""
    edges = []
    for first in range(8):
        for second in range(first):
            if (first ^ second).bit_count() == 1:
                edges.append((first, second))
    return edges


EDGES = _edges()
"""The pairs of `corners_of` that an edge joins."""


def level_directions(up: Array) -> tuple[Array, Array]:
    """Gives the camera's right and forward directions, laid level. All three are unit vectors in its axes."""
    right = np.array([1.0, 0, 0]) - up * up[0]
    right /= max(float(np.linalg.norm(right)), 1e-9)
    return right, np.cross(up, right)


def rotation_of(box: Any) -> Array:
    """Gives the rotation whose columns point along a box's length, to its left and up."""
    up = np.array([box.up_x, box.up_y, box.up_z])
    right, ahead = level_directions(up)
    heading = np.cos(box.yaw_rad) * right - np.sin(box.yaw_rad) * ahead
    return np.column_stack([heading, np.cross(up, heading), up])


def corners_of(box: Any) -> Array:
    """Gives a box's corners in the camera's axes, in metres, as (8, 3)."""
    unit_cube = np.array(list(product((-0.5, 0.5), repeat=3)))
    offsets_m = unit_cube * [box.length_m, box.width_m, box.height_m]
    centre_m = np.array([box.x_m, box.y_m, box.z_m])
    return centre_m + offsets_m @ rotation_of(box).T
