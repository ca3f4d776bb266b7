"""Sparse and dense optical flow between two grey pictures, and whether it shows that the camera itself moves."""

import cv2
import numpy as np

from evmill.arrays import Array

NOISE_PX = 0.25
"""The flow that noise alone may give a tracked point that stands still."""

_FULL_DETAIL_SIDE = 320
"""The dense flow of a picture with a longer side than this, in pixels, is found at half its size, to save time."""
_LEAST_TRACKS = 30
"""With fewer tracked points than this, a few objects could pass for the whole scene."""
_STILL_PERCENT = 35
"""A camera stands still if this percentage of the tracked points do, so traffic may fill most of the picture."""
_TILES_ACROSS = 24
"""One corner is taken from each tile of a lattice that is about this many tiles wide."""
_LEAST_EIGENVALUE = 2e-4
"""The least texture in a window, as OpenCV's `minEigThreshold`. With less, the flow would follow noise."""
_RETURN_PX = 0.4
"""A point that is tracked there and back must end this near to its start, or it has slipped onto something else."""
_RETURN_SHARE = 0.05
"""The share of the flow's length that is added to that limit, since fast points are tracked less exactly."""


def camera_moves(grey: Array, other: Array) -> bool:
    """Tells whether most of the picture's texture has shifted. Traffic before a fixed camera moves the lesser part."""
    flows, is_tracked = track(grey, other, corners_by_tile(grey))
    if is_tracked.sum() < _LEAST_TRACKS:
        return False
    lengths_px = np.linalg.norm(flows[is_tracked], axis=1)
    return bool(np.percentile(lengths_px, _STILL_PERCENT) > 2 * NOISE_PX)


def corners_by_tile(grey: Array) -> Array:
    """Gives the best corner in each tile, as (tiles, 2), so that faint road texture counts beside strong facades."""
    small = cv2.pyrDown(grey)
    strength = cv2.cornerMinEigenVal(small, 5)
    side = max(small.shape[1] // _TILES_ACROSS, 4)
    rows = small.shape[0] // side
    columns = small.shape[1] // side

    whole_tiles = strength[: rows * side, : columns * side]
    tiles = whole_tiles.reshape(rows, side, columns, side).swapaxes(1, 2)
    strongest = tiles.reshape(rows, columns, side * side).argmax(axis=-1)

    y_in_tile, x_in_tile = np.divmod(strongest, side)
    x = x_in_tile + np.arange(columns) * side
    y = y_in_tile + np.arange(rows)[:, None] * side
    return 2.0 * np.stack([x, y], axis=-1).reshape(-1, 2)


def track(grey: Array, other: Array, points: Array, window_px: int = 11, levels: int = 3) -> tuple[Array, Array]:
    """Gives each point's Lucas-Kanade flow in pixels, as (points, 2), and whether to believe it.

    Each point is also tracked back, and one that does not return to its start is not believed.
    """
    if not len(points):
        return np.empty((0, 2)), np.empty(0, bool)

    start = points.astype(np.float32)
    options = {"winSize": (window_px, window_px), "maxLevel": levels, "minEigThreshold": _LEAST_EIGENVALUE}
    there, found_there, _ = cv2.calcOpticalFlowPyrLK(grey, other, start, None, **options)
    back, found_back, _ = cv2.calcOpticalFlowPyrLK(other, grey, there, None, **options)
    is_found = (found_there.ravel() > 0) & (found_back.ravel() > 0)

    flows = (there - start).astype(np.float64)
    allowed_px = _RETURN_PX + _RETURN_SHARE * np.linalg.norm(flows, axis=1)
    has_returned = np.linalg.norm(back - start, axis=1) < allowed_px
    return flows, has_returned & is_found


def dense_flow(grey: Array, other: Array) -> Array:
    """Gives how far each pixel moves from one picture to the other, as (rows, columns, 2)."""
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    finder.setFinestScale(1 if max(grey.shape) > _FULL_DETAIL_SIDE else 0)
    return np.asarray(finder.calc(np.ascontiguousarray(grey), np.ascontiguousarray(other), None))
