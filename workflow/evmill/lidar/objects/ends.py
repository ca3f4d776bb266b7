"""Measures how far the two ends of each cluster lie from those of its points in another sweep."""

import numpy as np
from numba import njit

from evmill.arrays import Array

_END_REACH_M = 0.5
"""The other sweep's end is sought this far beyond ours."""
_SLACK_M = 0.12
"""Across and upwards, its points may lie this far outside our cluster's box."""


@njit(cache=True, nogil=True)
def end_shifts(ours: Array, starts: Array, theirs: Array, owners: Array) -> tuple[Array, Array, Array, Array]:
    """Gives each cluster's direction in the plane, the shifts of its rear and front along it, and its count of points.

    `ours` are sorted by cluster, and each starts at its entry in `starts`. `owners` are the clusters of `theirs`.
    """
    count = len(starts) - 1
    along = np.empty((count, 2))
    low = np.full((count, 3), np.inf)
    high = np.full((count, 3), -np.inf)
    for owner in range(count):
        members = ours[starts[owner] : starts[owner + 1]]
        angle = _longest_direction(members)
        along[owner, 0] = np.cos(angle)
        along[owner, 1] = np.sin(angle)
        for row in range(len(members)):
            for axis, value in enumerate(_along_across_up(members, row, along[owner, 0], along[owner, 1])):
                low[owner, axis] = min(low[owner, axis], value)
                high[owner, axis] = max(high[owner, axis], value)

    rear = np.empty(count)
    front = np.empty(count)
    for owner in range(count):
        rear[owner] = high[owner, 0] - low[owner, 0] + _END_REACH_M
        front[owner] = -rear[owner]
    counts = np.zeros(count, np.int64)
    for row, owner in enumerate(owners):
        x, y, z = _along_across_up(theirs, row, along[owner, 0], along[owner, 1])
        if (
            low[owner, 0] - _END_REACH_M < x < high[owner, 0] + _END_REACH_M
            and low[owner, 1] - _SLACK_M < y < high[owner, 1] + _SLACK_M
            and low[owner, 2] - _SLACK_M < z < high[owner, 2] + _SLACK_M
        ):
            rear[owner] = min(rear[owner], x - low[owner, 0])
            front[owner] = max(front[owner], x - high[owner, 0])
            counts[owner] += 1
    return along, rear, front, counts


@njit(cache=True, nogil=True)
def _longest_direction(points: Array) -> float:
    """Gives the angle of the points' principal axis in the plane."""
    mean_x = mean_y = 0.0
    for row in range(len(points)):
        mean_x += points[row, 0] / len(points)
        mean_y += points[row, 1] / len(points)
    mixed = difference = 0.0
    for row in range(len(points)):
        x = points[row, 0] - mean_x
        y = points[row, 1] - mean_y
        mixed += 2 * x * y
        difference += x * x - y * y
    return np.arctan2(mixed, difference) / 2


@njit(cache=True, nogil=True, inline="always")
def _along_across_up(points: Array, row: int, cos: float, sin: float) -> tuple[float, float, float]:
    x = points[row, 0]
    y = points[row, 1]
    return x * cos + y * sin, y * cos - x * sin, points[row, 2]
