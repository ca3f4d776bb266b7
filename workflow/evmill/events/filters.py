"""Noise filters. Each is called with time-sorted chunks in turn, and gives True for the events to remove."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

_NEVER_US = -(1 << 62)
"""The last time of a pixel that has not fired. It lies before any event, and differences with it fit into int64."""
_LEAST_HOT_EVENTS = 20
"""A hot pixel has more events than this. Fewer may stand out from quiet neighbours by chance."""
_LEAST_HOT_RATE_HZ = 10
"""A hot pixel fires faster than this, so that a long recording does not make every noisy pixel a hot one."""
_CROWD_RADIUS_PX = 5
"""A pixel is also compared with all others within this many rows and columns."""
_CROWD_DIVISOR = 30
"""The events of those 120 pixels are divided by this, which gives four times their mean."""


def find_hot_pixels(counts: Array, duration_us: int, ratio: float) -> Array:
    """Marks the pixels that fire `ratio` times as often as all but one of their neighbours.

    `counts` is an image of each pixel's events over a whole recording. An edge always has two busy neighbours, so it
    survives, while two hot pixels side by side are still found.
    """
    beats_neighbours = counts > ratio * (_second_busiest_neighbour(counts) + 1.0)
    # At the rim of a lamp's light, scattered pixels flicker. Hot pixels do not come in such crowds.
    beats_crowd = counts > ratio * _sum_around(counts, _CROWD_RADIUS_PX) / _CROWD_DIVISOR
    least_events = max(_LEAST_HOT_EVENTS, _LEAST_HOT_RATE_HZ * duration_us / 1e6)
    return beats_neighbours & beats_crowd & (counts > least_events)


def _second_busiest_neighbour(counts: Array) -> Array:
    """Gives for each pixel the second largest count among the eight pixels around it."""
    rows, columns = counts.shape
    padded = np.pad(counts, 1)
    neighbours = []
    for top in range(3):
        for left in range(3):
            if (top, left) != (1, 1):
                neighbours.append(padded[top : top + rows, left : left + columns])
    return np.partition(np.stack(neighbours), -2, axis=0)[-2]


def _sum_around(counts: Array, radius: int) -> Array:
    """Gives for each pixel the sum over the square around it, without the pixel itself."""
    padded = np.pad(counts, (radius + 1, radius))
    integral = padded.cumsum(axis=0, dtype=np.int64).cumsum(axis=1)

    side = 2 * radius + 1
    bottom_right = integral[side:, side:]
    top_right = integral[:-side, side:]
    bottom_left = integral[side:, :-side]
    top_left = integral[:-side, :-side]
    return bottom_right - top_right - bottom_left + top_left - counts


class Refractory:
    """Removes an event that follows its pixel's last kept event by less than the period."""

    def __init__(self, size: Size, period_us: int) -> None:
        width, height = size
        self._last_us = np.full((height, width), _NEVER_US, np.int64)
        self._period_us = period_us

    def __call__(self, events: Events) -> Array:
        return _mark_too_soon(events.t, events.x, events.y, self._last_us, self._period_us)


class BackgroundActivity:
    """Removes an event unless one of the eight pixels around it fired within the window before."""

    def __init__(self, size: Size, window_us: int) -> None:
        width, height = size
        # With a border of one pixel, every pixel of the sensor has eight neighbours.
        self._last_us = np.full((height + 2, width + 2), _NEVER_US, np.int64)
        self._window_us = window_us

    def __call__(self, events: Events) -> Array:
        return _mark_isolated(events.t, events.x, events.y, self._last_us, self._window_us)


class Neighbourhood:
    """Removes an event with fewer than `least` events in its box of space and past time (TUMTraf Event, eq. 9).

    The box is closed, and holds the event itself and those before it in the stream.
    """

    def __init__(self, size: Size, radius_px: int, window_us: int, least: int) -> None:
        width, height = size
        self._radius_px = radius_px
        self._window_us = window_us
        self._least = least
        # Each cell counts the recent events in its row within the radius, so a box is one column of cells.
        self._row_sums = np.zeros((height + 2 * radius_px, width + 2 * radius_px), np.int32)
        self._recent = Events.allocate(0)

    def __call__(self, events: Events) -> Array:
        both = Events.join([self._recent, events])
        first_new = len(self._recent)
        removed, oldest = _mark_sparse(
            both.t, both.x, both.y, first_new, self._row_sums, self._radius_px, self._window_us, self._least
        )
        self._recent = both[oldest:]
        return removed


# The kernels remove events that lie outside the sensor. Unsigned indexes spare numba its test for negative ones.


@njit(cache=True, nogil=True)
def _mark_too_soon(t: Array, x: Array, y: Array, last_us: Array, period_us: int) -> Array:
    """Marks the events that `Refractory` removes. `last_us` holds the time of each pixel's last kept event."""
    removed = np.ones(len(t), np.bool_)
    rows, columns = last_us.shape
    for i in range(len(t)):
        row = y[i]
        column = x[i]
        if row < rows and column < columns and t[i] - last_us[row, column] >= period_us:
            last_us[row, column] = t[i]
            removed[i] = False
    return removed


@njit(cache=True, nogil=True)
def _mark_isolated(t: Array, x: Array, y: Array, last_us: Array, window_us: int) -> Array:
    """Marks the events that `BackgroundActivity` removes. `last_us` holds each pixel's last time, inside a border."""
    removed = np.ones(len(t), np.bool_)
    rows = last_us.shape[0] - 2
    columns = last_us.shape[1] - 2
    cells = last_us.ravel()
    stride = np.uint64(last_us.shape[1])
    one = np.uint64(1)
    two = np.uint64(2)

    for i in range(len(t)):
        if y[i] < rows and x[i] < columns:
            # These are the left cells of the three rows around the event.
            above = np.uint64(y[i]) * stride + np.uint64(x[i])
            level = above + stride
            below = above + two * stride

            latest_us = max(cells[above], cells[above + one], cells[above + two])
            latest_us = max(latest_us, cells[level], cells[level + two])
            latest_us = max(latest_us, cells[below], cells[below + one], cells[below + two])
            removed[i] = t[i] - latest_us > window_us
            cells[level + one] = t[i]
    return removed


@njit(cache=True, nogil=True)
def _mark_sparse(
    t: Array, x: Array, y: Array, first_new: int, row_sums: Array, radius: int, window_us: int, least: int
) -> tuple[Array, int]:
    """Marks the events from `first_new` on that `Neighbourhood` removes. The earlier ones are already in `row_sums`.

    It also gives the index of the oldest event that is still in `row_sums` at the end.
    """
    removed = np.ones(len(t) - first_new, np.bool_)
    rows = row_sums.shape[0] - 2 * radius
    columns = row_sums.shape[1] - 2 * radius
    cells = row_sums.ravel()
    stride = np.uint64(row_sums.shape[1])
    border = np.uint64(radius)
    side = np.uint64(2 * radius + 1)

    oldest = 0
    for i in range(first_new, len(t)):
        # Take out the events that have left the window.
        while oldest < i and t[oldest] < t[i] - window_us:
            if x[oldest] < columns and y[oldest] < rows:
                left = (np.uint64(y[oldest]) + border) * stride + np.uint64(x[oldest])
                for k in range(side):
                    cells[left + np.uint64(k)] -= 1
            oldest += 1

        if x[i] < columns and y[i] < rows:
            top = np.uint64(y[i]) * stride + np.uint64(x[i]) + border
            in_box = 1  # the event itself
            for k in range(side):
                in_box += cells[top + np.uint64(k) * stride]
            removed[i - first_new] = in_box < least

            left = (np.uint64(y[i]) + border) * stride + np.uint64(x[i])
            for k in range(side):
                cells[left + np.uint64(k)] += 1
    return removed, oldest
