"""Homographies (`dst_H_src`, 3x3) and rigid transforms (`dst_T_src`, 4x4)."""

import numpy as np

from evmill.arrays import Array, Size


def map_points(dst_H_src: Array, points: Array) -> Array:
    """Pixels of shape (..., 2) through a homography; NaN beyond its horizon."""
    return in_front(points @ dst_H_src[:, :2].T + dst_H_src[:, 2])


def homogeneous(points: Array) -> Array:
    """Appends a 1 to each point of shape (..., 2)."""
    return np.concatenate([points, np.ones_like(points[..., :1])], axis=-1)


def in_front(lifted: Array) -> Array:
    """Gives the pixels of homogeneous ones of shape (..., 3), or NaN where the last number is not positive."""
    return lifted[..., :2] / np.where(lifted[..., 2:] > 1e-12, lifted[..., 2:], np.nan)


def move_points(dst_T_src: Array, points_m: Array) -> Array:
    return points_m @ dst_T_src[:3, :3].T + dst_T_src[:3, 3]


def rigid(rotation: Array, translation: Array | tuple[float, float, float] = (0, 0, 0)) -> Array:
    dst_T_src = np.eye(4)
    dst_T_src[:3, :3], dst_T_src[:3, 3] = rotation, np.ravel(translation)
    return dst_T_src


def is_rigid(dst_T_src: Array) -> bool:
    """The tolerance admits a matrix typed with three decimals."""
    rotation = dst_T_src[:3, :3]
    return bool(
        np.allclose(dst_T_src[3], [0, 0, 0, 1])
        and np.allclose(rotation @ rotation.T, np.eye(3), atol=3e-3)
        and np.linalg.det(rotation) > 0
    )


def rotation_angle_deg(rotation: Array) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(rotation[:3, :3]) - 1) / 2, -1, 1))))


def resizing(src: Size, dst: Size) -> Array:
    """`dst_H_src` of a resized image. Pixel centres lie on integers, so this is more than a scale."""
    sx, sy = dst[0] / src[0], dst[1] / src[1]
    return np.array([[sx, 0, (sx - 1) / 2], [0, sy, (sy - 1) / 2], [0, 0, 1]])


def shifting(dx: float, dy: float) -> Array:
    return np.array([[1, 0, dx], [0, 1, dy], [0, 0, 1]], np.float64)


def similarity(scale: float, roll_deg: float, src_point: Array, dst_point: Array) -> Array:
    """Scales and turns about `src_point`, and puts it on `dst_point`."""
    cos, sin = scale * np.cos(np.radians(roll_deg)), scale * np.sin(np.radians(roll_deg))
    return shifting(*dst_point) @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ shifting(*-src_point)


def local_scale(dst_H_src: Array, src_point: Array) -> float:
    """Destination pixels per source pixel at one place."""
    w = dst_H_src[2, :2] @ src_point + dst_H_src[2, 2]
    return float(np.sqrt(abs(np.linalg.det(dst_H_src) / w**3)))


def centre(size: Size) -> Array:
    return (np.array(size, np.float64) - 1) / 2


def pixel_grid(size: Size, step: int = 1) -> Array:
    """(rows, columns, 2) pixel coordinates, x first."""
    return np.stack(np.meshgrid(np.arange(0, size[0], step), np.arange(0, size[1], step)), axis=-1).astype(np.float64)


def inside(points: Array, size: Size) -> Array:
    """Whether each point falls on a pixel of the image. NaN does not."""
    return ((points >= -0.5) & (points < np.array(size) - 0.5)).all(axis=-1)


def subdivided(outline: Array) -> Array:
    """Gives a polygon with three times the corners, so that a lens can bend its edges."""
    return np.linspace(outline, np.roll(outline, -1, axis=0), 3, endpoint=False, axis=1).reshape(-1, 2)
