"""Optical flow, and what it says about the camera itself."""

import cv2
import numpy as np

from evmill.arrays import Array

NOISE_PX = 0.25
_FULL_DETAIL_SIDE = 320
"""The dense flow of a larger picture is found at half its size."""


def camera_moves(grey: Array, other: Array) -> bool:
    """Whether most of the picture's texture has shifted. Traffic before a fixed camera moves the lesser part."""
    flows, is_tracked = track(grey, other, corners_by_tile(grey))
    return bool(is_tracked.sum() >= 30 and np.percentile(np.linalg.norm(flows[is_tracked], axis=1), 35) > 2 * NOISE_PX)


def corners_by_tile(grey: Array) -> Array:
    """The best corner in each tile, so that faint road texture is heard beside strong facades."""
    small = cv2.pyrDown(grey)
    strength = cv2.cornerMinEigenVal(small, 5)
    side = max(small.shape[1] // 24, 4)
    rows, columns = small.shape[0] // side, small.shape[1] // side
    tiles = strength[: rows * side, : columns * side].reshape(rows, side, columns, side).swapaxes(1, 2)
    y, x = np.divmod(tiles.reshape(rows, columns, side * side).argmax(axis=-1), side)
    return 2.0 * np.stack([x + np.arange(columns) * side, y + np.arange(rows)[:, None] * side], axis=-1).reshape(-1, 2)


def track(grey: Array, other: Array, points: Array, window_px: int = 11, levels: int = 3) -> tuple[Array, Array]:
    """Lucas-Kanade there and back; a point that does not return is not believed."""
    if not len(points):
        return np.empty((0, 2)), np.empty(0, bool)
    start = points.astype(np.float32)
    options = {"winSize": (window_px, window_px), "maxLevel": levels, "minEigThreshold": 2e-4}
    there, found, _ = cv2.calcOpticalFlowPyrLK(grey, other, start, None, **options)
    back, returned, _ = cv2.calcOpticalFlowPyrLK(other, grey, there, None, **options)
    flows = (there - start).astype(np.float64)
    is_true = np.linalg.norm(back - start, axis=1) < 0.4 + 0.05 * np.linalg.norm(flows, axis=1)
    return flows, is_true & (found.ravel() > 0) & (returned.ravel() > 0)


def dense_flow(grey: Array, other: Array) -> Array:
    """Gives how far each pixel moves from one picture to the other, as (rows, columns, 2)."""
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    finder.setFinestScale(int(max(grey.shape) > _FULL_DETAIL_SIDE))
    return np.asarray(finder.calc(np.ascontiguousarray(grey), np.ascontiguousarray(other), None))
