"""Finds the events that mains-powered lamps cause, at twice the mains frequency.

A lamp makes a pixel fire with the same polarity at the same phase, cycle after cycle. A passing edge fires it for a
cycle or two, so events of an object in front of a flickering road mostly survive.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size
from evmill.events.pixels import look_up, spare_place

BLOCK_US = 100_000
"""Flicker is sought in blocks of this length, which hold 10 or 12 cycles of a lamp."""

_PHASES = 16
"""A cycle is cut into this many phases. A tick is the time that one phase lasts."""
_TICKS_PER_QUARTER = _PHASES // 4
_LEAST_CYCLES = 4
"""A block must hold, and a pixel must show, this many cycles. Fewer may as well come from passing edges."""
_MOST_CYCLES = 63
"""A block may hold this many cycles, since each gets one bit of a 64-bit number."""
_LEAST_SHARE_OF_CYCLES = 0.4
"""A pixel must show this share of a block's cycles. It need not show all, since an object may cover it for a time."""
_MOST_COUNTED_CYCLES = 12
"""That share is taken of at most this many cycles, so that a longer block asks no more of a pixel."""
_LEAST_COHERENCE = 0.45
"""The mean of a pixel's phases, as signed unit vectors, must be this long. It is 1 if all agree, and 0 for noise."""
_LEAST_POWER = 4.0
"""The squared sum of those vectors must be this many times their number. Random phases give about 1."""
_LEAST_RUNS = 3
"""A pixel with fewer runs of one polarity has not gone back and forth, and is not looked at."""
_NEIGHBOUR_SIDE_PX = 9
"""A pixel that surely flickers makes the others in a square of this side suspects."""
_EDGE_STEPS = 3
"""An event is kept as part of an edge if its polarity leads by this many events in the cycle around it."""

_ANGLES = (np.arange(_PHASES) + 0.5) * (2 * np.pi / _PHASES)
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]).astype(np.float32)
"""The unit vector of each phase."""


def _state_transitions() -> Array:
    """Gives the table of a pixel's next state, at index 256 * polarity + state.

    A state is one byte: twice the pixel's number of runs of one polarity, plus its last polarity.
    """
    next_states = np.empty((2, 256), np.uint8)
    for polarity in (0, 1):
        for state in range(256):
            runs, last_polarity = divmod(state, 2)
            if state == 0 or polarity != last_polarity:
                runs = min(runs + 1, 127)
            next_states[polarity, state] = 2 * runs + polarity
    return next_states.ravel()


_NEXT_STATES = _state_transitions()


@dataclass(frozen=True)
class _AlternatingPixels:
    """The pixels whose polarity goes back and forth in a block, and their events. Only these can flicker."""

    places: Array
    """Each such pixel's place on the sensor."""
    runs: Array
    """Each such pixel's number of runs of one polarity."""
    event_rows: Array
    """The rows of their events in the block."""
    event_pixels: Array
    """Each such event's pixel, as an index into `places`."""


def find_flicker(
    events: Events, places: Array, size: Size, start_us: int, end_us: int, frequencies_hz: Sequence[float]
) -> Array:
    """Gives the rows of one block's events that flicker. `places` holds the events' pixels, from `places_of`.

    A frequency is sought only if the block holds 4 to 63 of its cycles.
    """
    if not frequencies_hz:
        return np.empty(0, np.intp)

    pixels = _alternating_pixels(places, events.p, size)
    since_start_us = events.t.take(pixels.event_rows) - start_us
    polarities = events.p.take(pixels.event_rows) & 1

    is_flicker = np.zeros(len(pixels.event_rows), bool)
    for frequency_hz in frequencies_hz:
        cycles = (end_us - start_us) * frequency_hz / 1e6
        if not _LEAST_CYCLES <= cycles <= _MOST_CYCLES:
            continue
        ticks_per_us = frequency_hz * _PHASES / 1e6
        ticks = (since_start_us * ticks_per_us).astype(np.int64)
        is_sure = _surely_flicker(pixels, ticks, polarities, cycles)
        if is_sure.any():
            is_suspect = _with_neighbours(is_sure, pixels.places, size)
            is_flicker |= _recurring_events(pixels, is_suspect, ticks, polarities, cycles)
    return pixels.event_rows[is_flicker]


def _alternating_pixels(places: Array, p: Array, size: Size) -> _AlternatingPixels:
    """Finds the pixels with several runs of one polarity. Most have not, so this spares most of the work."""
    states = np.zeros(spare_place(size) + 1, np.uint8)
    _count_runs(places, p, _NEXT_STATES, states)
    states[-1] = 0  # the place of the events outside the sensor

    least_state = 2 * _LEAST_RUNS
    alternating = np.flatnonzero(states >= least_state)
    index_by_place = np.empty(len(states), np.int32)
    index_by_place[alternating] = np.arange(len(alternating))

    event_rows = np.flatnonzero(look_up(places, states) >= least_state)
    return _AlternatingPixels(
        places=alternating,
        runs=states[alternating] >> 1,
        event_rows=event_rows,
        event_pixels=index_by_place.take(places.take(event_rows)),
    )


def _surely_flicker(pixels: _AlternatingPixels, ticks: Array, polarities: Array, cycles: float) -> Array:
    """Marks the pixels that alternate in enough cycles, and whose events keep to their phases."""
    counted_cycles = min(cycles, _MOST_COUNTED_CYCLES)
    least_cycles = max(_LEAST_CYCLES, round(_LEAST_SHARE_OF_CYCLES * counted_cycles))
    alternates_enough = pixels.runs >= 2 * least_cycles - 1

    sums = np.zeros((len(pixels.places), 3), np.float32)
    _add_phases(ticks, polarities, pixels.event_pixels, _DIRECTIONS, sums)
    power = sums[:, 0] ** 2 + sums[:, 1] ** 2
    count = sums[:, 2].astype(np.float64)
    # Random phases give a power of about the count, so few events must be more coherent than many.
    least_power = np.maximum((_LEAST_COHERENCE * count) ** 2, _LEAST_POWER * count)
    return alternates_enough & (power >= least_power)


def _with_neighbours(is_sure: Array, places: Array, size: Size) -> Array:
    """Marks those of the `places` that surely flicker, or lie near one that does.

    A pixel that an object covers for part of the block shows too few cycles by itself.
    """
    width, height = size
    sure = np.zeros((height, width), np.uint8)
    sure.ravel()[places[is_sure]] = 1

    square = np.ones((_NEIGHBOUR_SIDE_PX, _NEIGHBOUR_SIDE_PX), np.uint8)
    near_sure = cv2.dilate(sure, square)
    return np.asarray(near_sure.ravel()[places] > 0)


def _recurring_events(
    pixels: _AlternatingPixels, is_suspect: Array, ticks: Array, polarities: Array, cycles: float
) -> Array:
    """Marks the events of suspect pixels that recur at their phase in another cycle, and are no part of an edge."""
    suspect_by_pixel = np.where(is_suspect, np.cumsum(is_suspect) - 1, -1)
    suspects = suspect_by_pixel[pixels.event_pixels]
    suspect_count = is_suspect.sum()

    fired = np.zeros((suspect_count, 2, _PHASES), np.int64)
    last_quarter = int(4 * cycles)
    steps = np.zeros((suspect_count, last_quarter + 5), np.int16)
    recurs = np.zeros(len(ticks), bool)
    _mark_recurring(ticks, polarities, suspects, fired, steps, recurs)
    return recurs


@njit(cache=True, nogil=True)
def _count_runs(places: Array, p: Array, next_states: Array, states: Array) -> None:
    """Moves each event's pixel to its next state."""
    for i in range(len(places)):
        place = places[i]
        table_start = np.uint64(p[i] & 1) * np.uint64(256)
        states[place] = next_states[table_start + states[place]]


@njit(cache=True, nogil=True)
def _add_phases(ticks: Array, polarities: Array, event_pixels: Array, directions: Array, sums: Array) -> None:
    """Adds to each pixel's row of `sums` the x and y of its events' signed phase vectors, and their number."""
    for i in range(len(ticks)):
        pixel = np.uint32(event_pixels[i])
        phase = ticks[i] % _PHASES
        sign = np.float32(2 * polarities[i] - 1)
        sums[pixel, 0] += sign * directions[phase, 0]
        sums[pixel, 1] += sign * directions[phase, 1]
        sums[pixel, 2] += 1


@njit(cache=True, nogil=True)
def _mark_recurring(
    ticks: Array, polarities: Array, suspects: Array, fired: Array, steps: Array, recurs: Array
) -> None:
    """Fills in `recurs`. `suspects` gives each event's row in the two scratch arrays, or -1 if it has none.

    `fired[suspect, polarity, phase]` gets a bit for each cycle in which the pixel fired within two ticks of the phase.
    `steps[suspect]` sums signed polarities by quarter cycle, with two empty quarters at each end. A lamp's events
    cancel over a whole cycle, so where they do not, an edge passes.
    """
    last_quarter = steps.shape[1] - 5
    for i in range(len(ticks)):
        suspect = suspects[i]
        if suspect >= 0:
            quarter = min(max(ticks[i] // _TICKS_PER_QUARTER, 0), last_quarter)
            steps[suspect, quarter + 2] += 2 * polarities[i] - 1
            for tick in range(ticks[i] - 2, ticks[i] + 3):
                cycle = (tick // _PHASES) & 63
                fired[suspect, polarities[i], tick % _PHASES] |= 1 << cycle

    for i in range(len(ticks)):
        suspect = suspects[i]
        if suspect >= 0:
            cycle_bits = fired[suspect, polarities[i], ticks[i] % _PHASES]
            is_in_two_cycles = cycle_bits & (cycle_bits - 1) != 0

            nearest_quarter = (ticks[i] + 2) // _TICKS_PER_QUARTER
            first = min(max(nearest_quarter, 0), last_quarter + 1)
            own = steps[suspect]
            net_steps = own[first] + own[first + 1] + own[first + 2] + own[first + 3]
            sign = 2 * polarities[i] - 1
            recurs[i] = is_in_two_cycles and net_steps * sign < _EDGE_STEPS
