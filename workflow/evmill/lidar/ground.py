"""Tells the ground from what stands on it. The points' z axis must point roughly up."""

import cv2
import numpy as np

from evmill.arrays import Array

_REACH_M = 100
_HEIGHT_M = 0.2
_SLOPE = 0.12
_EMPTY = 1e3


def on_ground(points: Array) -> Array:
    """Points near the lowest surface that rises no faster than a road does."""
    cells = _cells(points)
    # Reflections in wet roads and car bodies seem to lie under the ground, and would drag it down.
    plane = _plane(points, cells)
    is_real = points[:, 2] > points[:, :2] @ plane[:2] + plane[2] - 0.25 - 0.015 * np.abs(points[:, :2]).sum(axis=1)
    lowest = _lowest(cells[is_real], points[is_real, 2])
    for _ in range(8):
        lowest = np.minimum(lowest, cv2.erode(lowest, np.ones((3, 3), np.uint8)) + np.float32(_SLOPE))
    return np.asarray(points[:, 2] < lowest.ravel()[cells] + _HEIGHT_M)


def ground_slope(points: Array) -> Array:
    """How much the ground near the sensor rises for a metre along x, and along y."""
    return _plane(points, _cells(points))[:2]


def _cells(points: Array) -> Array:
    columns, rows = np.clip(points[:, :2] + _REACH_M, 0, 2 * _REACH_M - 1).astype(np.int32).T
    return np.asarray(rows * (2 * _REACH_M) + columns)


def _lowest(cells: Array, heights_m: Array) -> Array:
    lowest = np.full((2 * _REACH_M, 2 * _REACH_M), _EMPTY, np.float32)
    np.minimum.at(lowest.ravel(), cells, heights_m)
    return lowest


def _plane(points: Array, cells: Array) -> Array:
    """The slopes and the height of the plane that the lowest points of the cells near the sensor lie on."""
    near = slice(_REACH_M - 20, _REACH_M + 20)
    lowest = _lowest(cells, points[:, 2])[near, near]
    rows, columns = np.nonzero(lowest < _EMPTY)
    if len(rows) < 20:
        return np.array([0, 0, -np.inf])
    design, heights_m = np.column_stack([columns - 19.5, rows - 19.5, np.ones(len(rows))]), lowest[rows, columns]
    plane = np.array([0, 0, np.percentile(heights_m, 30)])
    for scale_m in (0.5, 0.3, 0.2, 0.1, 0.1):
        weights = 1 / (1 + ((design @ plane - heights_m) / scale_m) ** 2)
        plane = np.linalg.lstsq(design * weights[:, None], heights_m * weights)[0]
    return plane
