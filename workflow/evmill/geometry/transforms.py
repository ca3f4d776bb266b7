"""Homographies (`dst_H_src`, 3x3) and rigid transforms (`dst_T_src`, 4x4).

A pixel is (x, y), and pixel centres lie on integers. A size is (width, height).
"""

import numpy as np

from evmill.arrays import Array, Size

OFF_IMAGE = -10
"""A pixel coordinate outside every image. It stands for NaN in a map for `cv2.remap`, which then reads the border."""

_ROTATION_TOLERANCE = 3e-3
"""How far an entry of R R^T may lie from the identity's. It admits a matrix typed with three decimals."""


def map_points(dst_H_src: Array, points: Array) -> Array:
    """Maps pixels of shape (..., 2) through a homography. Those beyond its horizon give NaN."""
    return in_front(points @ dst_H_src[:, :2].T + dst_H_src[:, 2])


def homogeneous(points: Array) -> Array:
    """Appends a 1 to each point of shape (..., 2)."""
    return np.concatenate([points, np.ones_like(points[..., :1])], axis=-1)


def in_front(lifted: Array) -> Array:
    """Gives the pixels of homogeneous ones of shape (..., 3), or NaN where the last number is not positive."""
    depth = lifted[..., 2:]
    return lifted[..., :2] / np.where(depth > 1e-12, depth, np.nan)


def move_points(dst_T_src: Array, points_m: Array) -> Array:
    """Takes points of shape (..., 3) from the source's axes to the destination's."""
    return points_m @ dst_T_src[:3, :3].T + dst_T_src[:3, 3]


def rigid(rotation: Array, translation: Array | tuple[float, float, float] = (0, 0, 0)) -> Array:
    """Builds the 4x4 transform that rotates a point and then translates it."""
    dst_T_src = np.eye(4)
    dst_T_src[:3, :3] = rotation
    dst_T_src[:3, 3] = np.ravel(translation)
    return dst_T_src


def is_rigid(dst_T_src: Array) -> bool:
    """Tells whether a 4x4 matrix is a rotation and a translation, with no scale, shear or mirror."""
    rotation = dst_T_src[:3, :3]
    return bool(
        np.allclose(dst_T_src[3], [0, 0, 0, 1])
        and np.allclose(rotation @ rotation.T, np.eye(3), atol=_ROTATION_TOLERANCE)
        and np.linalg.det(rotation) > 0
    )


def rotation_angle_deg(rotation: Array) -> float:
    """Gives the angle by which a 3x3 rotation or a 4x4 transform turns about its axis."""
    cosine = (np.trace(rotation[:3, :3]) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def resizing(src: Size, dst: Size) -> Array:
    """Gives `dst_H_src` of a resized image. Pixel centres lie on integers, so this is more than a scale."""
    scale_x = dst[0] / src[0]
    scale_y = dst[1] / src[1]
    return np.array(
        [
            [scale_x, 0, (scale_x - 1) / 2],
            [0, scale_y, (scale_y - 1) / 2],
            [0, 0, 1],
        ]
    )


def shifting(dx: float, dy: float) -> Array:
    """Gives the homography that moves every pixel by the same vector."""
    return np.array([[1, 0, dx], [0, 1, dy], [0, 0, 1]], np.float64)


def similarity(scale: float, roll_deg: float, src_point: Array, dst_point: Array) -> Array:
    """Gives the homography that scales and turns about `src_point`, and puts that on `dst_point`."""
    cos = scale * np.cos(np.radians(roll_deg))
    sin = scale * np.sin(np.radians(roll_deg))
    linear = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return shifting(*dst_point) @ linear @ shifting(*-src_point)


def local_scale(dst_H_src: Array, src_point: Array) -> float:
    """Gives the destination pixels per source pixel at one place."""
    depth = dst_H_src[2, :2] @ src_point + dst_H_src[2, 2]
    area_scale = np.linalg.det(dst_H_src) / depth**3
    return float(np.sqrt(abs(area_scale)))


def centre(size: Size) -> Array:
    """Gives the x and y of the middle of an image."""
    return (np.array(size, np.float64) - 1) / 2


def pixel_grid(size: Size, step: int = 1) -> Array:
    """Gives the x and y of every `step`-th pixel of an image, as (rows, columns, 2)."""
    x = np.arange(0, size[0], step)
    y = np.arange(0, size[1], step)
    return np.stack(np.meshgrid(x, y), axis=-1).astype(np.float64)


def inside(points: Array, size: Size) -> Array:
    """Tells for each point whether it falls on a pixel of the image. NaN does not."""
    return ((points >= -0.5) & (points < np.array(size) - 0.5)).all(axis=-1)


def subdivided(outline: Array) -> Array:
    """Gives a polygon with three times the corners, so that a lens can bend its edges."""
    next_corners = np.roll(outline, -1, axis=0)
    return np.linspace(outline, next_corners, 3, endpoint=False, axis=1).reshape(-1, 2)
