"""Marks by which a stretch of events is known again: under another name, in another format, or cut elsewhere."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events

_ONE_IN = 512


class Fingerprinter:
    """A rolling hash covers the last 16 events' pixels and intervals, and the places where it is small are kept."""

    def __init__(self) -> None:
        self._state = np.zeros(2, np.int64)
        self._marks = [np.empty((0, 2), np.int64)]

    def add(self, events: Events) -> None:
        marks = np.empty((len(events) // _ONE_IN * 4 + 64, 2), np.int64)
        self._marks.append(marks[: _roll(events.t, events.x, events.y, self._state, marks)].copy())

    def marks(self) -> Array:
        """Rows of hash and time."""
        return np.concatenate(self._marks)


@njit(cache=True, nogil=True)
def _roll(t: Array, x: Array, y: Array, state: Array, marks: Array) -> int:
    rolling, last, count = state[0], state[1], 0
    for i in range(len(t)):
        word = (t[i] - last) << 32 | np.int64(y[i]) << 16 | x[i]
        mixed = word * 0x2545F4914F6CDD1D
        rolling, last = (rolling << 4) + (mixed ^ mixed >> 29), t[i]
        if (rolling >> 48) & (_ONE_IN - 1) == 0 and count < len(marks):
            marks[count], count = (rolling, t[i]), count + 1
    state[0], state[1] = rolling, last
    return count
