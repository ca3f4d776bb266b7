"""The `libcaer_cmp` encoding of event_camera_msgs."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events
from evmill.inputs.bags.ros_messages import Packet


def compressed_libcaer_events(packet: Packet, state: Array) -> Events:
    """`state` is three int64 values that carry over from packet to packet."""
    words = np.frombuffer(bytes(packet.payload), "<u2")
    out = Events.allocate(8 * len(words))
    count = _compressed(words, (packet.time_base_ns + 500) // 1000, state, out.t, out.x, out.y, out.p)
    return out[np.arange(count)]


@njit(cache=True)
def _compressed(words: Array, base_us: int, state: Array, t: Array, x: Array, y: Array, p: Array) -> int:
    column, row, polarity = state
    high = low = count = 0
    for word in words:
        kind, bits = int(word >> 12), int(word & 4095)
        if kind == 0:
            high = bits << 12
        elif kind == 1:
            low = bits
        elif kind == 2:
            column = bits & 2047
        elif kind == 3:
            t[count], x[count], y[count], p[count] = base_us + high + low, column, bits & 2047, bits >> 11
            count += 1
        elif kind == 4:
            row, polarity = bits & 2047, bits >> 11
        elif kind == 5:
            for bit in range(8):
                if bits >> bit & 1:
                    t[count], x[count], y[count], p[count] = base_us + high + low, column, row + bit, polarity
                    count += 1
            row = min(row + 8, 60000)
    state[0], state[1], state[2] = column, row, polarity
    return count
