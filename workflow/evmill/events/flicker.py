"""Finds the events that mains-powered lamps cause, at twice the mains frequency.

A lamp makes a pixel fire with the same polarity at the same phase, cycle after cycle. A passing edge fires it for a
cycle or two, so events of an object in front of a flickering road mostly survive.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size
from evmill.events.pixels import look_up, spare_place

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


def _after(state: int, polarity: int) -> int:
    """A pixel's state is twice its number of runs of one polarity, plus its last polarity."""
    is_new_run = state == 0 or state & 1 != polarity
    return min(state // 2 + is_new_run, 127) * 2 + polarity


_NEXT_STATES = np.array([_after(state, polarity) for polarity in (0, 1) for state in range(256)], np.uint8)


def find_flicker(
    events: Events, places: Array, size: Size, start_us: int, end_us: int, frequencies_hz: Sequence[float]
) -> Array:
    """The rows of one block's events that flicker. A block holds 4 to 60 cycles; in a shorter one nothing is found."""
    if not frequencies_hz:
        return np.empty(0, np.intp)
    rows, owners, pixels, runs = _restless(places, events.p, size)
    flickers = np.zeros(len(rows), bool)
    since_us, polarities = events.t.take(rows) - start_us, events.p.take(rows) & 1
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
                flickers |= recurs
    return rows[flickers]


def _restless(places: Array, p: Array, size: Size) -> tuple[Array, Array, Array, Array]:
    """Only a pixel whose polarity goes back and forth can flicker, and most do not. Each that does gets a slot.

    Returns the rows of their events and each row's slot, and each slot's pixel and number of runs of one polarity.
    """
    states = np.zeros(spare_place(size) + 1, np.uint8)
    _count_runs(places, p, _NEXT_STATES, states)
    states[-1] = 0
    pixels, slots = np.flatnonzero(states >= 2 * _LEAST_RUNS), np.empty(len(states), np.int32)
    slots[pixels] = np.arange(len(pixels))
    rows = np.flatnonzero(look_up(places, states) >= 2 * _LEAST_RUNS)
    return rows, slots.take(places.take(rows)), pixels, states[pixels] >> 1


def _with_neighbours(is_sure: Array, pixels: Array, size: Size) -> Array:
    """A pixel that an object covers for part of the block shows fewer cycles, so sure pixels nearby vouch for it."""
    sure = np.zeros(size[::-1], np.uint8)
    sure.ravel()[pixels[is_sure]] = 1
    return np.asarray(cv2.dilate(sure, np.ones((9, 9), np.uint8)).ravel()[pixels] > 0)


@njit(cache=True, nogil=True)
def _count_runs(places: Array, p: Array, next_states: Array, states: Array) -> None:
    for i in range(len(places)):
        place = places[i]
        states[place] = next_states[np.uint64(p[i] & 1) * np.uint64(256) + states[place]]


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
