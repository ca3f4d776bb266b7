"""Noise filters. Each is called with time-sorted chunks in turn, and says which events to remove."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

_NEVER = -(1 << 62)


def find_hot_pixels(counts: Array, duration_us: int, ratio: float) -> Array:
    """Pixels that, over a whole recording, fire `ratio` times as often as all but one of their neighbours.

    An edge always has two busy neighbours, so it survives, while two hot pixels side by side are still found.
    """
    rows, columns = counts.shape
    padded = np.pad(counts, 1)
    beside = [padded[dy : dy + rows, dx : dx + columns] for dy in range(3) for dx in range(3) if (dy, dx) != (1, 1)]
    second_busiest = np.partition(np.stack(beside), -2, axis=0)[-2]
    # At the rim of a lamp's light, scattered pixels flicker. Hot pixels do not come in such crowds.
    sums = np.pad(counts, ((6, 5), (6, 5))).cumsum(axis=0, dtype=np.int64).cumsum(axis=1)
    around = sums[11:, 11:] - sums[:-11, 11:] - sums[11:, :-11] + sums[:-11, :-11] - counts
    return (
        (counts > ratio * (second_busiest + 1.0))
        & (counts > ratio * around / 30)
        & (counts > max(20, 10 * duration_us / 1e6))
    )


class Refractory:
    """Removes an event that follows its pixel's last kept event by less than the period."""

    def __init__(self, size: Size, period_us: int) -> None:
        self._last, self._period_us = np.full(size[::-1], _NEVER, np.int64), period_us

    def __call__(self, events: Events) -> Array:
        return _refractory(events.t, events.x, events.y, self._last, self._period_us)


class BackgroundActivity:
    """Removes an event unless one of the eight pixels around it fired within the window before."""

    def __init__(self, size: Size, window_us: int) -> None:
        self._last, self._window_us = np.full((size[1] + 2, size[0] + 2), _NEVER, np.int64), window_us

    def __call__(self, events: Events) -> Array:
        return _lonely(events.t, events.x, events.y, self._last, self._window_us)


class Neighbourhood:
    """TUMTraf Event's eq. 9: removes an event with fewer than `least` events in its box of space and past time.

    The box is closed, and holds the event itself and those before it in the stream.
    """

    def __init__(self, size: Size, radius_px: int, window_us: int, least: int) -> None:
        # Each cell counts the recent events in its row within the radius, so a box is one column of cells.
        self._row_sums = np.zeros((size[1] + 2 * radius_px, size[0] + 2 * radius_px), np.int32)
        self._settings = radius_px, window_us, least
        self._recent = Events.allocate(0)

    def __call__(self, events: Events) -> Array:
        both = Events.join([self._recent, events])
        removed, oldest = _sparse(both.t, both.x, both.y, len(self._recent), self._row_sums, *self._settings)
        self._recent = both[oldest:]
        return removed


@njit(cache=True, nogil=True)
def _refractory(t: Array, x: Array, y: Array, last: Array, period: int) -> Array:
    removed = np.ones(len(t), np.bool_)
    for i in range(len(t)):
        if y[i] < last.shape[0] and x[i] < last.shape[1] and t[i] - last[y[i], x[i]] >= period:
            last[y[i], x[i]], removed[i] = t[i], False
    return removed


@njit(cache=True, nogil=True)
def _lonely(t: Array, x: Array, y: Array, last: Array, window: int) -> Array:
    removed = np.ones(len(t), np.bool_)
    cells, stride = last.ravel(), np.uint64(last.shape[1])
    one, two = np.uint64(1), np.uint64(2)
    for i in range(len(t)):
        if y[i] < last.shape[0] - 2 and x[i] < last.shape[1] - 2:
            above = np.uint64(y[i]) * stride + np.uint64(x[i])
            level, below = above + stride, above + two * stride
            latest = max(cells[above], cells[above + one], cells[above + two], cells[level], cells[level + two])
            latest = max(latest, cells[below], cells[below + one], cells[below + two])
            removed[i] = t[i] - latest > window
            cells[level + one] = t[i]
    return removed


@njit(cache=True, nogil=True)
def _sparse(
    t: Array, x: Array, y: Array, first: int, row_sums: Array, radius: int, window: int, least: int
) -> tuple[Array, int]:
    removed = np.ones(len(t) - first, np.bool_)
    rows, columns = row_sums.shape[0] - 2 * radius, row_sums.shape[1] - 2 * radius
    cells, stride = row_sums.ravel(), np.uint64(row_sums.shape[1])
    reach, side = np.uint64(radius), np.uint64(2 * radius + 1)
    oldest = 0
    for i in range(first, len(t)):
        while oldest < i and t[oldest] < t[i] - window:
            if x[oldest] < columns and y[oldest] < rows:
                left = (np.uint64(y[oldest]) + reach) * stride + np.uint64(x[oldest])
                for k in range(side):
                    cells[left + np.uint64(k)] -= 1
            oldest += 1
        if x[i] < columns and y[i] < rows:
            top, total = np.uint64(y[i]) * stride + np.uint64(x[i]) + reach, 1
            for k in range(side):
                total += cells[top + np.uint64(k) * stride]
            removed[i - first] = total < least
            left = (np.uint64(y[i]) + reach) * stride + np.uint64(x[i])
            for k in range(side):
                cells[left + np.uint64(k)] += 1
    return removed, oldest
