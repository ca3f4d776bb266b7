"""Reads and checks the numbers in a calibration file. `path` and `key` say in an error where a value stands."""

from typing import Any

import numpy as np

from evmill.arrays import MAX_SENSOR_SIDE, Array, Size
from evmill.errors import EvmillError
from evmill.geometry.transforms import is_rigid, rigid
from evmill.parts import Located

_QUATERNION_TOLERANCE = 0.02
"""A quaternion's length may differ from 1 by this much, which allows for numbers that were rounded."""


def matrix(path: Located, key: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    """Gives finite numbers in one of the shapes, from nested lists, a flat list, or ROS's and OpenCV's `data`."""
    try:
        numbers = np.array(value["data"] if isinstance(value, dict) else value, np.float64)
    except (ValueError, TypeError, KeyError):
        numbers = np.empty(0)

    for shape in shapes:
        flat_shape = (int(np.prod(shape)),)
        has_shape = numbers.shape in (shape, flat_shape, (1, *shape), (*shape, 1))
        if has_shape and np.isfinite(numbers).all():
            return numbers.reshape(shape)

    wanted = " or ".join("x".join(map(str, shape)) for shape in shapes)
    raise EvmillError(f"{path}: `{key}` must be {wanted} numbers with decimal points, but is {str(value)[:60]}.")


def scalar(path: Located, key: str, value: Any) -> float:
    """Gives one finite number."""
    return float(matrix(path, key, [value], (1,))[0])


def image_size(path: Located, key: str, value: Any) -> Size:
    """Gives a width and a height in whole pixels, and refuses one that no sensor has."""
    width, height = matrix(path, f"{key} size", value, (2,))
    for side in (width, height):
        if side != int(side) or not 0 < side <= MAX_SENSOR_SIDE:
            raise EvmillError(f"{path}: {width:g}x{height:g} is no image size for `{key}`.")
    return int(width), int(height)


def rigid_matrix(path: Located, key: str, value: Any) -> Array:
    """Gives a rigid transform as a 4x4 matrix. The file may leave its last row out."""
    dst_T_src = matrix(path, key, value, (4, 4), (3, 4))
    if len(dst_T_src) == 3:
        dst_T_src = np.vstack([dst_T_src, [0, 0, 0, 1]])
    if not is_rigid(dst_T_src):
        raise EvmillError(
            f"{path}: `{key}` is no rigid transform. It needs a rotation at the top left, the translation in the "
            "last column, and 0, 0, 0, 1 as its last row."
        )
    return dst_T_src


def quaternion_pose(path: Located, key: str, xyzw: Any, translation: Any) -> Array:
    """Gives the 4x4 rigid transform of a unit quaternion and a translation."""
    from scipy.spatial.transform import Rotation

    quaternion = matrix(path, key, xyzw, (4,))
    if abs(np.linalg.norm(quaternion) - 1) > _QUATERNION_TOLERANCE:
        raise EvmillError(f"{path}: the quaternion of `{key}` has not the length 1, so it is no rotation.")
    rotation = Rotation.from_quat(quaternion).as_matrix()
    return rigid(rotation, matrix(path, key, translation, (3,)))
