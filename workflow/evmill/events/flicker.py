"""Finds the events that mains-powered lamps cause, at twice the mains frequency.

A lamp makes a pixel fire with the same polarity at the same phase, cycle after cycle. A passing edge fires it for a
cycle or two, so events of an object in front of a flickering road mostly survive.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

BLOCK_US = 100_000
_PHASES = 16
_LEAST_CYCLES = 4
_LEAST_SHARE_OF_CYCLES = 0.4
_LEAST_COHERENCE = 0.45
_LEAST_POWER = 4.0
_LEAST_RUNS = 3
_EDGE_STEPS = 3
_ANGLES = (np.arange(_PHASES) + 0.5) * (2 * np.pi / _PHASES)
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]).astype(np.float32)


def find_flicker(events: Events, size: Size, start_us: int, end_us: int, frequencies_hz: Sequence[float]) -> Array:
    """Which events of one block flicker. A block holds 4 to 60 cycles; in a shorter one nothing is found."""
    flickers = np.zeros(len(events), np.bool_)
    if not frequencies_hz:
        return flickers
    rows, owners, pixels, runs = _restless(events, size)
    since_us, polarities = events.t[rows] - start_us, events.p[rows] & 1
    for frequency_hz in frequencies_hz:
        if _LEAST_CYCLES <= (cycles := (end_us - start_us) * frequency_hz / 1e6) <= 63:
            least = max(_LEAST_CYCLES, round(_LEAST_SHARE_OF_CYCLES * min(cycles, 12)))
            ticks = (since_us * (frequency_hz * _PHASES / 1e6)).astype(np.int64)
            sums = np.zeros((len(runs), 3), np.float32)
            _add_phases(ticks, polarities, owners, _DIRECTIONS, sums)
            power, count = sums[:, 0] ** 2 + sums[:, 1] ** 2, sums[:, 2].astype(np.float64)
            # Random phases give a power of about the count, so few events must be more coherent than many.
            is_coherent = power >= np.maximum((_LEAST_COHERENCE * count) ** 2, _LEAST_POWER * count)
            is_sure = (runs >= 2 * least - 1) & is_coherent
            if is_sure.any():
                is_suspect = _with_neighbours(is_sure, pixels, size)
                numbers = np.where(is_suspect, np.cumsum(is_suspect) - 1, -1)[owners]
                fired = np.zeros((is_suspect.sum(), 2, _PHASES), np.int64)
                steps, recurs = np.zeros((len(fired), int(4 * cycles) + 5), np.int16), np.zeros(len(rows), bool)
                _mark_recurring(ticks, polarities, numbers, fired, steps, recurs)
                flickers[rows[recurs]] = True
    return flickers


def _restless(events: Events, size: Size) -> tuple[Array, Array, Array, Array]:
    """Only a pixel whose polarity goes back and forth can flicker, and most do not. Each that does gets a slot.

    Returns the rows of their events and each row's slot, and each slot's pixel and number of runs of one polarity.
    """
    places, states = np.empty(len(events), np.uint32), np.zeros(size[0] * size[1] + 1, np.uint8)
    _count_runs(events.x, events.y, events.p, size[0], size[1], places, states)
    pixels, slots = np.flatnonzero(states[:-1] >= 2 * _LEAST_RUNS), np.full(len(states), -1, np.int32)
    slots[pixels], states[-1] = np.arange(len(pixels)), 0
    rows = np.empty(len(events), np.intp)
    rows = rows[: _rows_of_restless(places, states, rows)]
    return rows, slots[places[rows]], pixels, states[pixels] >> 1


def _with_neighbours(is_sure: Array, pixels: Array, size: Size) -> Array:
    """A pixel that an object covers for part of the block shows fewer cycles, so sure pixels nearby vouch for it."""
    sure = np.zeros(size[::-1], np.uint8)
    sure.ravel()[pixels[is_sure]] = 1
    return np.asarray(cv2.dilate(sure, np.ones((9, 9), np.uint8)).ravel()[pixels] > 0)


@njit(cache=True, nogil=True)
def _count_runs(x: Array, y: Array, p: Array, width: int, height: int, places: Array, states: Array) -> None:
    """A pixel's state is twice its runs, plus its last polarity. The last state is that of all outside the sensor."""
    for i in range(len(x)):
        place = np.uint32(y[i] * width + x[i] if x[i] < width and y[i] < height else width * height)
        state, polarity = np.int64(states[place]), np.int64(p[i] & 1)
        places[i] = place
        states[place] = min((state >> 1) + ((state == 0) | (state & 1 != polarity)), 127) << 1 | polarity


@njit(cache=True, nogil=True)
def _rows_of_restless(places: Array, states: Array, rows: Array) -> int:
    count = 0
    for i in range(len(places)):
        rows[np.uint64(count)] = i
        count += states[places[i]] >= 2 * _LEAST_RUNS
    return count


@njit(cache=True, nogil=True)
def _add_phases(ticks: Array, polarities: Array, owners: Array, directions: Array, sums: Array) -> None:
    for i in range(len(ticks)):
        slot, phase, sign = np.uint32(owners[i]), ticks[i] % _PHASES, np.float32(2 * polarities[i] - 1)
        sums[slot, 0] += sign * directions[phase, 0]
        sums[slot, 1] += sign * directions[phase, 1]
        sums[slot, 2] += 1


@njit(cache=True, nogil=True)
def _mark_recurring(ticks: Array, polarities: Array, numbers: Array, fired: Array, steps: Array, out: Array) -> None:
    """`fired` gets a bit for each cycle in which a suspect pixel fired at or beside a phase. Two bits mark an event.

    `steps` sums polarities by quarter cycle. A lamp's cancel over a whole one, so where they do not, an edge passes.
    """
    last = steps.shape[1] - 5
    for i in range(len(ticks)):
        if numbers[i] >= 0:
            steps[numbers[i], min(max(ticks[i] // 4, 0), last) + 2] += 2 * polarities[i] - 1
            for near in range(ticks[i] - 2, ticks[i] + 3):
                fired[numbers[i], polarities[i], near % _PHASES] |= 1 << (near // _PHASES & 63)
    for i in range(len(ticks)):
        if numbers[i] >= 0:
            bits = fired[numbers[i], polarities[i], ticks[i] % _PHASES]
            around, first = steps[numbers[i]], min(max((ticks[i] + 2) // 4, 0), last + 1)
            net = around[first] + around[first + 1] + around[first + 2] + around[first + 3]
            out[i] = bits & (bits - 1) != 0 and net * (2 * polarities[i] - 1) < _EDGE_STEPS
