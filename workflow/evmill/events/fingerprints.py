"""Marks by which a stretch of events is known again: under another name, in another format, or cut elsewhere."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events

_ONE_IN = 512


class Fingerprinter:
    """A rolling hash covers the last 16 events' pixels and intervals, and the places where it is small are kept.

    Those that follow closely on another are thinned by their hash, so no event rate gives much over 1,000 a second.
    """

    def __init__(self) -> None:
        self._state = np.zeros(3, np.int64)
        self._marks = bytearray()

    def add(self, events: Events) -> None:
        marks = np.empty((len(events) // _ONE_IN * 4 + 64, 2), np.int64)
        self._marks += marks[: _roll(events.t, events.x, events.y, self._state, marks)].tobytes()

    def marks(self) -> Array:
        """Rows of hash and time."""
        return np.frombuffer(bytes(self._marks), np.int64).reshape(-1, 2)


@njit(cache=True, nogil=True)
def _roll(t: Array, x: Array, y: Array, state: Array, marks: Array) -> int:
    rolling, last, last_place, count = state[0], state[1], state[2], 0
    for i in range(len(t)):
        word = (t[i] - last) << 32 | np.int64(y[i]) << 16 | x[i]
        mixed = word * 0x2545F4914F6CDD1D
        rolling, last = (rolling << 4) + (mixed ^ mixed >> 29), t[i]
        if (rolling >> 48) & (_ONE_IN - 1) == 0:
            if (rolling >> 32) & 1023 <= t[i] - last_place and count < len(marks):
                marks[count, 0], marks[count, 1], count = rolling, t[i], count + 1
            last_place = t[i]
    state[0], state[1], state[2] = rolling, last, last_place
    return count
