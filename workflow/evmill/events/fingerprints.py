"""Marks by which a stretch of events is known again: under another name, in another format, or cut elsewhere."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events

_EVENTS_PER_CANDIDATE = 512
"""On average, one event in this many has a hash that makes it a candidate for a mark. It must be a power of two."""
_LONGEST_PAUSE_US = 1023
"""A candidate needs a pause since the last one of up to this long, as its hash decides. It is a mask of ten bits."""
_MIXER = 0x2545F4914F6CDD1D
"""An odd multiplier that spreads an event's bits over the whole hash."""


class Fingerprinter:
    """Picks marks from a stream of events, by a rolling hash of the last 16 events' pixels and intervals.

    An event is a candidate if certain bits of the hash are 0. Candidates that follow closely on another are thinned,
    also by their hash, so no event rate gives much over 1,000 marks a second.
    """

    def __init__(self) -> None:
        self._state = np.zeros(3, np.int64)
        self._marks = bytearray()

    def add(self, events: Events) -> None:
        """Takes the next chunk of the stream."""
        expected = len(events) // _EVENTS_PER_CANDIDATE
        marks = np.empty((4 * expected + 64, 2), np.int64)
        count = _find_marks(events.t, events.x, events.y, self._state, marks)
        self._marks += marks[:count].tobytes()

    def marks(self) -> Array:
        """Gives the marks so far, as int64 rows of hash and time in µs."""
        return np.frombuffer(bytes(self._marks), np.int64).reshape(-1, 2)


@njit(cache=True, nogil=True)
def _find_marks(t: Array, x: Array, y: Array, state: Array, marks: Array) -> int:
    """Fills `marks` as far as it has room, and gives their number. `state` carries over from chunk to chunk."""
    rolling = state[0]
    last_event_us = state[1]
    last_candidate_us = state[2]

    count = 0
    for i in range(len(t)):
        interval_us = t[i] - last_event_us
        word = (interval_us << 32) | (np.int64(y[i]) << 16) | x[i]
        mixed = word * _MIXER
        # Each event shifts the hash by 4 of its 64 bits, so an event has left it 16 events later.
        rolling = (rolling << 4) + (mixed ^ (mixed >> 29))
        last_event_us = t[i]

        if (rolling >> 48) & (_EVENTS_PER_CANDIDATE - 1) == 0:
            needed_pause_us = (rolling >> 32) & _LONGEST_PAUSE_US
            if needed_pause_us <= t[i] - last_candidate_us and count < len(marks):
                marks[count, 0] = rolling
                marks[count, 1] = t[i]
                count += 1
            last_candidate_us = t[i]

    state[0] = rolling
    state[1] = last_event_us
    state[2] = last_candidate_us
    return count
