"""Finds the events that mains-powered lamps cause, at twice the mains frequency.

A lamp makes a pixel fire with the same polarity at the same phase, cycle after cycle. A passing edge fires it for a
cycle or two, so events of an object in front of a flickering road mostly survive.
"""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

BLOCK_US = 100_000
_PHASES = 16
_LEAST_CYCLES = 4
_LEAST_SHARE_OF_CYCLES = 0.4
_LEAST_COHERENCE = 0.45
_LEAST_POWER = 4.0


def find_flicker(events: Events, size: Size, start_us: int, end_us: int, frequency_hz: float) -> Array:
    """Which events of one block flicker. A block holds 4 to 60 cycles; in a shorter one nothing is found."""
    cycles = (end_us - start_us) * frequency_hz / 1e6
    flickers = np.zeros(len(events), np.bool_)
    if _LEAST_CYCLES <= cycles <= 63:
        least = max(_LEAST_CYCLES, round(_LEAST_SHARE_OF_CYCLES * min(cycles, 12)))
        rate = frequency_hz * _PHASES / 1e6
        _find(events.t, events.x, events.y, events.p, size[0], size[1], start_us, rate, least, flickers)
    return flickers


@njit(cache=True, nogil=True)
def _find(
    t: Array, x: Array, y: Array, p: Array, width: int, height: int, start: int, rate: float, least: int, out: Array
) -> None:
    angles = (np.arange(_PHASES) + 0.5) * (2 * np.pi / _PHASES)
    cos, sin = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)

    # Per pixel: the sum of polarity times phase, the count, and how often the polarity changed.
    sums = np.zeros((height * width, 4), np.float32)
    last_sign = np.zeros(height * width, np.int8)
    for i in range(len(t)):
        if x[i] < width and y[i] < height:
            pixel, tick = np.uint64(y[i] * width + x[i]), np.int64((t[i] - start) * rate)
            sign = np.float32(2 * (p[i] & 1) - 1)
            sums[pixel, 0] += sign * cos[tick % _PHASES]
            sums[pixel, 1] += sign * sin[tick % _PHASES]
            sums[pixel, 2] += 1
            sums[pixel, 3] += last_sign[pixel] != sign
            last_sign[pixel] = sign

    slots, used = np.full(height * width, -1, np.int32), 0
    for k in range(height * width):
        power, count = sums[k, 0] ** 2 + sums[k, 1] ** 2, sums[k, 2]
        # Random phases give a power of about the count, so few events must be more coherent than many.
        if sums[k, 3] >= 2 * least - 1 and power >= max((_LEAST_COHERENCE * count) ** 2, _LEAST_POWER * count):
            slots[k], used = used, used + 1
    if used == 0:
        return

    # A pixel that an object covers for part of the block shows fewer cycles, so sure pixels nearby vouch for it.
    sure = used
    for k in range(2 * width + 2, (height - 2) * width - 2):
        if slots[k] < 0 and sums[k, 3] >= 3:
            for near in (k - 2, k + 2, k - 2 * width, k + 2 * width):
                if 0 <= slots[near] < sure and slots[k] < 0:
                    slots[k], used = used, used + 1

    # Per suspect pixel, polarity and phase: one bit for each cycle in which it fired at or beside that phase.
    fired = np.zeros((used, 2, _PHASES), np.int64)
    for judging in (False, True):
        for i in range(len(t)):
            slot = slots[y[i] * width + x[i]] if x[i] < width and y[i] < height else -1
            if slot < 0:
                continue
            tick = np.int64((t[i] - start) * rate)
            if judging:
                bits, repeats = fired[slot, p[i] & 1, tick % _PHASES], 0
                while bits:
                    bits, repeats = bits & (bits - 1), repeats + 1
                out[i] = repeats >= 2
            else:
                for near in range(tick - 2, tick + 3):
                    fired[slot, p[i] & 1, near % _PHASES] |= 1 << (near // _PHASES & 63)
