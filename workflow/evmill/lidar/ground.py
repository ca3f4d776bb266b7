"""Tells the ground from what stands on it. The points' z axis must point roughly up."""

import cv2
import numpy as np

from evmill.arrays import Array

_REACH_M = 100
"""The map of the ground has cells of one metre, and reaches this far each way."""
_HEIGHT_M = 0.2
"""Points up to this high above the lowest surface are ground, which takes in kerbs and grass."""
_SLOPE = 0.12
"""A road rises by at most this much in a metre."""
_SPREAD_CELLS = 8
"""A low cell bounds the ground this far around it, which reaches under a lorry."""
_PLANE_REACH_M = 20
"""The plane is fitted this near to the sensor, where the ground is densely hit."""
_LEAST_PLANE_CELLS = 20
"""Fewer cells give no plane."""
_PLANE_SCALES_M = (0.5, 0.3, 0.2, 0.1, 0.1)
"""In each round of the fit, a cell this far from the plane has half of its weight."""
_REFLECTION_M = 0.25
"""A point that lies this far under the plane is a reflection."""
_REFLECTION_SLOPE = 0.015
"""That margin grows by this much for each metre from the sensor, since the road is not quite a plane."""
_LAYER_M = 0.5
"""A cell's lowest layer is this thick."""
_STRAY_M = 0.12
"""Points of that layer that lie this far under its mean may be reflections too."""
_STRAY_SHARE = 0.1
"""They are taken for reflections if they make up less than this share of the layer."""
_EMPTY_M = 1e3
"""The height of a cell without points."""


def on_ground(points: Array) -> Array:
    """Tells for each point whether it lies near the lowest surface that rises no faster than a road does."""
    x, y, z = np.ascontiguousarray(points.T, np.float32)
    cells = _cells(x, y)

    # Reflections in wet roads and car bodies seem to lie under the ground, and would drag it down.
    slope_x, slope_y, height_m = _plane(_lowest(cells, z)).tolist()
    margins_m = _REFLECTION_M + _REFLECTION_SLOPE * (np.abs(x) + np.abs(y))
    is_real = z > slope_x * x + slope_y * y + height_m - margins_m
    heights_m = np.where(is_real, z, _EMPTY_M)
    heights_m[_strays(cells, heights_m)] = _EMPTY_M

    lowest = _lowest(cells, heights_m)
    for _ in range(_SPREAD_CELLS):
        lowest_around = cv2.erode(lowest, np.ones((3, 3), np.uint8))
        lowest = np.minimum(lowest, lowest_around + np.float32(_SLOPE))
    return np.asarray(z < lowest.take(cells) + _HEIGHT_M)


def ground_slope(points: Array) -> Array:
    """Gives how much the ground near the sensor rises for a metre along x, and along y."""
    x, y, z = np.ascontiguousarray(points.T, np.float32)
    return _plane(_lowest(_cells(x, y), z))[:2]


def _cells(x: Array, y: Array) -> Array:
    """Gives each point's cell, counted row by row. Points beyond the map fall into the cells at its edge."""
    side = 2 * _REACH_M
    columns = np.clip(x + _REACH_M, 0, side - 1).astype(np.int64)
    rows = np.clip(y + _REACH_M, 0, side - 1).astype(np.int64)
    return np.asarray(rows * side + columns)


def _lowest(cells: Array, heights_m: Array) -> Array:
    """Gives the map of each cell's lowest point."""
    lowest = np.full((2 * _REACH_M, 2 * _REACH_M), _EMPTY_M, np.float32)
    np.minimum.at(lowest.ravel(), cells, heights_m)
    return lowest


def _strays(cells: Array, heights_m: Array) -> Array:
    """Gives the rows of the few points that lie just under a cell's dense surface."""
    rows = np.flatnonzero(heights_m < _lowest(cells, heights_m).take(cells) + _LAYER_M)
    cells = cells[rows]
    heights_m = heights_m[rows]
    counts = np.bincount(cells)
    means_m = np.bincount(cells, heights_m) / np.maximum(counts, 1)
    is_under = heights_m < means_m[cells] - _STRAY_M
    are_few = np.bincount(cells[is_under], minlength=len(counts)) < _STRAY_SHARE * counts
    return rows[is_under & are_few[cells]]


def _plane(lowest: Array) -> Array:
    """Gives the two slopes and the height of the plane that the lowest points near the sensor lie on."""
    near = slice(_REACH_M - _PLANE_REACH_M, _REACH_M + _PLANE_REACH_M)
    lowest = lowest[near, near]
    rows, columns = np.nonzero(lowest < _EMPTY_M)
    if len(rows) < _LEAST_PLANE_CELLS:
        return np.array([0, 0, -np.inf])

    middle = _PLANE_REACH_M - 0.5
    design = np.column_stack([columns - middle, rows - middle, np.ones(len(rows))])
    heights_m = lowest[rows, columns]
    plane = np.array([0, 0, np.percentile(heights_m, 30)])
    for scale_m in _PLANE_SCALES_M:
        weights = 1 / (1 + ((design @ plane - heights_m) / scale_m) ** 2)
        plane = np.linalg.lstsq(design * weights[:, None], heights_m * weights)[0]
    return plane
