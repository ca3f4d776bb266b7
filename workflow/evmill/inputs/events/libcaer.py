"""The `libcaer_cmp` encoding of event_camera_msgs."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events
from evmill.inputs.bags.ros_messages import EventPacket
from evmill.inputs.text.units import ns_to_us

# A word's upper 4 bits give its kind, and the lower 12 its value.
_TIME_HIGH = 0
_TIME_LOW = 1
_COLUMN = 2
_EVENT = 3  # a polarity and a row
_VECTOR_BASE = 4  # the polarity and the first row of the vectors that follow
_VECTOR = 5  # a bit for each of the next 8 rows

_VECTOR_ROWS = 8
_MAX_ROW = 60000
"""A vector's row stops here, so that a damaged run of vectors cannot wrap round to a valid row."""


class CompressedLibcaerDecoder:
    """Decodes one camera's packets in turn. The column, row and polarity carry over from one to the next."""

    def __init__(self) -> None:
        self._state = np.zeros(3, np.int64)

    def decode(self, packet: EventPacket) -> Events:
        """Gives the events of the next packet."""
        words = np.frombuffer(bytes(packet.payload), "<u2")
        out = Events.allocate(_VECTOR_ROWS * len(words))
        count = _decode_words(words, ns_to_us(packet.time_base_ns), self._state, out.t, out.x, out.y, out.p)
        return out[np.arange(count)]  # a copy, so that the unused room is freed


@njit(cache=True)
def _decode_words(words: Array, base_us: int, state: Array, t: Array, x: Array, y: Array, p: Array) -> int:
    """Writes the events to `t`, `x`, `y` and `p`, and gives their number."""
    column, vector_row, vector_polarity = state
    high_us = 0
    low_us = 0
    count = 0
    for word in words:
        kind = int(word >> 12)
        bits = int(word & 4095)
        if kind == _TIME_HIGH:
            high_us = bits << 12
        elif kind == _TIME_LOW:
            low_us = bits
        elif kind == _COLUMN:
            column = bits & 2047
        elif kind == _EVENT:
            t[count] = base_us + high_us + low_us
            x[count] = column
            y[count] = bits & 2047
            p[count] = bits >> 11
            count += 1
        elif kind == _VECTOR_BASE:
            vector_row = bits & 2047
            vector_polarity = bits >> 11
        elif kind == _VECTOR:
            for bit in range(_VECTOR_ROWS):
                if (bits >> bit) & 1:
                    t[count] = base_us + high_us + low_us
                    x[count] = column
                    y[count] = vector_row + bit
                    p[count] = vector_polarity
                    count += 1
            vector_row = min(vector_row + _VECTOR_ROWS, _MAX_ROW)

    state[0] = column
    state[1] = vector_row
    state[2] = vector_polarity
    return count
