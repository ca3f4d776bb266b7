"""Decodes Prophesee's EVT2, EVT2.1 and EVT3 word streams.

The upper four bits of a word give its kind. Time comes in two parts: a TIME_HIGH word sets the upper bits of a counter
of microseconds, which wraps, and the words after it carry the lower bits.

Each kernel takes words, the state, the four columns of events and rows for trigger edges. It stops before a word that
might not fit these outputs, so no input can make it write out of bounds. It gives the numbers of words that it used,
and of events and edges that it wrote. Unsigned indexes spare numba its test for negative ones.

The kernels share this file since numba's cache does not notice a change to a function that another file defines.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numba import njit
from numba.cpython.unsafe.numbers import trailing_zeros

from evmill.arrays import Array, Events, trigger_table
from evmill.errors import Notes

_WORD_TYPES = {"evt2": "<u4", "evt21": "<u8", "evt21-legacy": "<u8", "evt3": "<u2"}

# The slots of the state that a kernel carries from block to block.
_HIGH = 0  # the value of the last TIME_HIGH word, or -1 before the first
_WRAPS = 1  # how often the time counter has wrapped
_LOW = 2  # EVT3: the lower bits of the time
_ROW = 3  # EVT3: the row of the events that follow
_BASE = 4  # EVT3: the first column of the next vector
_POLARITY = 5  # EVT3: the polarity of the next vector
_UNTIMED = 6  # the number of event words before the first TIME_HIGH
_BEFORE_JUMP = 7  # the unwrapped TIME_HIGH from which time has just jumped, or -1 if it runs on evenly
_GAPS = 8  # the number of wraps around which data is missing
_SLOT_COUNT = 9

# The kinds of words that all encodings share.
_TIME_HIGH = 8
_TRIGGER = 10

_MOST_EVENTS_IN_A_WORD = 32
"""A word of EVT2.1 holds this many events, and so do the vector words that EVT3's kernel decodes in one step."""
_TRIGGER_ROOM = 4096
"""A kernel has room for this many trigger edges. If there are more, it is called again."""


class WordDecoder:
    """Decodes a stream that arrives in blocks of any length."""

    def __init__(self, encoding: str, triggers: list[Array]) -> None:
        """The trigger edges that it meets are appended to `triggers`."""
        self.word_type = np.dtype(_WORD_TYPES[encoding])
        self._encoding = encoding
        self._triggers = triggers
        self._state = np.zeros(_SLOT_COUNT, np.int64)
        self._state[_HIGH] = -1
        self._state[_BEFORE_JUMP] = -1

    def decode(self, words: Array) -> Iterator[Events]:
        """Gives the events of the next block of words, in one or more chunks."""
        if self._encoding == "evt21-legacy":
            words = (words << np.uint64(32)) | (words >> np.uint64(32))
            words.flags.writeable = False  # as words from a file are, so one compiled version serves both word orders
        kernel = {"evt2": _decode_evt2, "evt3": _decode_evt3}.get(self._encoding, _decode_evt21)

        while len(words):
            out = Events.allocate(len(words) + _MOST_EVENTS_IN_A_WORD)
            edges = np.empty((_TRIGGER_ROOM, 3), np.int64)
            used, count, edge_count = kernel(words, self._state, out.t, out.x, out.y, out.p, edges)
            if edge_count:
                self._triggers.append(trigger_table(*edges[:edge_count].T))
            yield out[:count]
            words = words[used:]

    def report(self, path: Path, notes: Notes) -> None:
        """Notes the events that had no time, and the wraps at which data is missing."""
        notes.drop(path, self._state[_UNTIMED], "event words", "they come before the first time word", quiet=True)
        if gaps := int(self._state[_GAPS]):
            notes.unchecked(
                f"{path}: data is missing where the sensor's time counter wraps ({gaps:,} of its wraps). The events "
                "after such a gap are taken to follow within half of the counter's range."
            )


@njit(cache=True, inline="always")
def _wraps_after(state: Array, wraps: int, old: int, new: int, period: int) -> int:
    """Gives how often the time counter has wrapped, once its upper bits have gone from `old` to `new`."""
    if old < 0 or new == old:
        return wraps
    if new == old + 1:
        state[_BEFORE_JUMP] = -1
        return wraps
    return _wraps_at_jump(state, wraps, old, new, period)


@njit(cache=True)
def _wraps_at_jump(state: Array, wraps: int, old: int, new: int, period: int) -> int:
    """Gives the count of wraps after a jump of the upper bits. A fall by half of their range is a wrap, as in OpenEB.

    But one spoilt time word must not shift all that follows. So if `new` continues from the value before `old`, and not
    from `old`, the count of wraps returns to what it was.
    """
    longest_even_step = period // 256
    largest_fall_with_gap = period - period // 16  # a larger fall leaves no room for missing data

    before = state[_BEFORE_JUMP]
    step_from_before = (new - before) % period
    step_from_old = (new - old) % period
    if before >= 0 and step_from_before <= longest_even_step < step_from_old:
        # The spoilt word may have been counted as a wrap with a gap.
        was_wrap = wraps > before // period
        state[_GAPS] -= was_wrap and before % period - old <= largest_fall_with_gap
        return (before + step_from_before) // period

    state[_BEFORE_JUMP] = wraps * period + old
    fall = old - new
    if fall < period // 2:
        return wraps
    state[_GAPS] += fall <= largest_fall_with_gap
    return wraps + 1


@njit(cache=True, inline="always")
def _set_edge(edges: Array, row: int, t_us: int, channel: int, is_rising: int) -> None:
    """Writes a trigger edge cell by cell. Assigning to the row as a whole would take numba seconds to compile."""
    edges[row, 0] = t_us
    edges[row, 1] = channel
    edges[row, 2] = is_rising


# EVT2. From the top, an event's word has its polarity as its kind, 6 bits of time, 11 of x and 11 of y. A TIME_HIGH
# word has the 28 bits of time above those 6.

_LAST_EVT2_EVENT_KIND = 1
"""The kinds up to this one are events."""
_EVT2_HIGH_PERIOD = 1 << 28
"""The number of values that EVT2's TIME_HIGH takes before it wraps."""
_EVT2_RUN = 64
"""Events are decoded in runs of this many words. The compiler unrolls a shorter loop, and does not vectorise it."""


@njit(cache=True, inline="always")
def _decode_evt2_run(words: Array, used: int, count: int, high_us: int, t: Array, x: Array, y: Array, p: Array) -> int:
    """Decodes a run of words as if all were events, which vectorises, and gives how many at its start really are."""
    length = np.uint32(_EVT2_RUN)
    for k in range(_EVT2_RUN):
        is_no_event = words[np.uint64(used + k)] >> 29
        length = min(length, np.uint32(k) if is_no_event else np.uint32(_EVT2_RUN))

    for k in range(_EVT2_RUN):
        word = words[np.uint64(used + k)]
        t[np.uint64(count + k)] = high_us + ((word >> 22) & 63)

    for k in range(_EVT2_RUN):
        word = words[np.uint64(used + k)]
        row = np.uint64(count + k)
        x[row] = (word >> 11) & 2047
        y[row] = word & 2047
        p[row] = word >> 28
    return int(length)


@njit(cache=True, nogil=True)
def _decode_evt2(
    words: Array, state: Array, t: Array, x: Array, y: Array, p: Array, edges: Array
) -> tuple[int, int, int]:
    """Decodes EVT2: in runs where it can, and else word by word."""
    high = state[_HIGH]
    wraps = state[_WRAPS]
    high_us = (wraps << 34) + (high << 6)
    used = 0
    count = 0
    edge_count = 0

    while used < len(words) and count < len(t) and edge_count < len(edges):
        is_timed_event = high >= 0 and words[used] >> 29 == 0
        if is_timed_event and used + _EVT2_RUN <= len(words) and count + _EVT2_RUN <= len(t):
            length = _decode_evt2_run(words, used, count, high_us, t, x, y, p)
            used += length
            count += length
            continue

        word = np.int64(words[used])
        used += 1
        kind = word >> 28
        low_us = (word >> 22) & 63
        if kind == _TIME_HIGH:
            wraps = _wraps_after(state, wraps, high, word & 0xFFFFFFF, _EVT2_HIGH_PERIOD)
            high = word & 0xFFFFFFF
            high_us = (wraps << 34) + (high << 6)
        elif high < 0:
            state[_UNTIMED] += kind <= _LAST_EVT2_EVENT_KIND
        elif kind <= _LAST_EVT2_EVENT_KIND:
            t[count] = high_us + low_us
            x[count] = (word >> 11) & 2047
            y[count] = word & 2047
            p[count] = kind
            count += 1
        elif kind == _TRIGGER:
            _set_edge(edges, edge_count, high_us + low_us, (word >> 8) & 31, word & 1)
            edge_count += 1

    state[_HIGH] = high
    state[_WRAPS] = wraps
    return used, count, edge_count


@njit(cache=True, nogil=True)
def _decode_evt21(
    words: Array, state: Array, t: Array, x: Array, y: Array, p: Array, edges: Array
) -> tuple[int, int, int]:
    """Decodes EVT2.1. A word's upper half is one of EVT2, and its lower half has a bit for each of 32 columns."""
    high = state[_HIGH]
    wraps = state[_WRAPS]
    used = 0
    count = 0
    edge_count = 0

    while used < len(words) and count + _MOST_EVENTS_IN_A_WORD <= len(t) and edge_count < len(edges):
        word = np.int64(words[used] >> np.uint64(32)).item()
        mask = np.int64(words[used] & np.uint64(0xFFFFFFFF)).item()
        used += 1
        kind = word >> 28
        t_us = (wraps << 34) + (high << 6) + ((word >> 22) & 63)
        if kind == _TIME_HIGH:
            wraps = _wraps_after(state, wraps, high, word & 0xFFFFFFF, _EVT2_HIGH_PERIOD)
            high = word & 0xFFFFFFF
        elif high < 0:
            state[_UNTIMED] += kind <= _LAST_EVT2_EVENT_KIND
        elif kind <= _LAST_EVT2_EVENT_KIND:
            column = (word >> 11) & 2047
            while mask:
                # Each column is written, and is overwritten by the next unless its bit is set.
                t[count] = t_us
                x[count] = column
                y[count] = word & 2047
                p[count] = kind
                count += mask & 1
                mask >>= 1
                column += 1
        elif kind == _TRIGGER:
            _set_edge(edges, edge_count, t_us, (word >> 8) & 31, word & 1)
            edge_count += 1

    state[_HIGH] = high
    state[_WRAPS] = wraps
    return used, count, edge_count


# EVT3. A word has 12 bits below its kind, and most words only set the state for the events that follow.

_EVT3_ROW = 0
_EVT3_EVENT = 2  # a polarity and a column
_EVT3_VECTOR_BASE = 3  # the polarity and the first column of the vectors that follow
_EVT3_VECTOR_12 = 4  # a bit for each of the next 12 columns
_EVT3_VECTOR_8 = 5  # a bit for each of the next 8 columns
_EVT3_TIME_LOW = 6

_EVT3_HIGH_PERIOD = 1 << 12
"""The number of values that EVT3's TIME_HIGH takes before it wraps."""
_EVT3_COMMON_KINDS = (1 << _EVT3_ROW) | (1 << _EVT3_EVENT) | (1 << _EVT3_TIME_LOW)
"""A bit for each of the kinds that most words have."""
_MAX_COLUMN = 60000
"""A vector's column stops here, so that a damaged run of vectors cannot wrap round to a valid column."""

# An event is first packed into one int64 and stored in `t`. From the bottom, its four lanes of 16 bits hold the column,
# the polarity, the row and the lower time. Each field lies in its lane where it lies in its own word, so multiplying a
# word by `_EACH_LANE` puts it in place for any of these masks.
_EACH_LANE = 0x0001_0001_0001_0001
_POLARITY_SHIFT = 27  # bit 11 of the second lane
_ROW_SHIFT = 32  # the third lane
_LOW_SHIFT = 48  # the fourth lane
_EVENT_BITS = 2047 | (1 << _POLARITY_SHIFT)  # the column and the polarity
_ROW_BITS = 2047 << _ROW_SHIFT
_LOW_BITS = 4095 << _LOW_SHIFT
_BITS_SET_BY_KIND = np.array([_ROW_BITS, 0, 0, 0, 0, 0, _LOW_BITS], np.int64)
"""The bits of the packed row and time that a word of each common kind replaces."""


@njit(cache=True, inline="always")
def _pack_vector(mask: int, count: int, first_event: int, packed: Array) -> int:
    """Appends a packed event for each bit of the mask, and gives the new count. Bit 0 stands for `first_event`.

    Most masks have few bits, so four events at a time are written without a test, and only the real ones are counted.
    """
    while mask:
        for _ in range(4):
            packed[np.uint64(count)] = first_event + trailing_zeros(mask | (1 << 32))
            count += mask != 0
            mask &= mask - 1
    return count


@njit(cache=True)
def _unpack_events(start: int, end: int, high_us: int, t: Array, x: Array, y: Array, p: Array) -> None:
    """Spreads the packed events in `t[start:end]` over the four columns.

    This loop vectorises, and leaves the decoder only one store for each event.
    """
    for i in range(end - start):
        row = np.uint64(start + i)
        packed = t[row]
        x[row] = packed  # a uint16 keeps only the lowest lane
        y[row] = packed >> _ROW_SHIFT
        p[row] = (packed >> _POLARITY_SHIFT) & 1
        t[row] = high_us + (packed >> _LOW_SHIFT)


@njit(cache=True, inline="always")
def _evt3_high_us(wraps: int, high: int) -> int:
    """Gives the time in µs at which the lower bits are 0."""
    return (wraps << 24) + (high << 12)


@njit(cache=True, nogil=True)
def _decode_evt3(
    words: Array, state: Array, t: Array, x: Array, y: Array, p: Array, edges: Array
) -> tuple[int, int, int]:
    """Decodes EVT3. Events are packed into `t`, and are unpacked whenever the upper time changes and at the end."""
    high = state[_HIGH]
    wraps = state[_WRAPS]
    base = state[_BASE]
    polarity = state[_POLARITY]
    row_and_low = (state[_ROW] << _ROW_SHIFT) | (state[_LOW] << _LOW_SHIFT)
    used = 0
    count = 0
    unpacked = 0
    edge_count = 0

    while used < len(words) and count + _MOST_EVENTS_IN_A_WORD < len(t) and edge_count < len(edges):
        # The common words follow each other at random, so they share a path without a branch. It stops a word early.
        room = len(t) - _MOST_EVENTS_IN_A_WORD - count
        common_end = min(len(words), used + room) - 1 if high >= 0 else 0
        word = np.int64(words[np.uint64(used)]).item()
        while used < common_end and (_EVT3_COMMON_KINDS >> (word >> 12)) & 1:
            in_each_lane = word * _EACH_LANE
            replaced = _BITS_SET_BY_KIND[np.uint64(word >> 12)]
            t[np.uint64(count)] = row_and_low | (in_each_lane & _EVENT_BITS)
            count += (word >> 12) == _EVT3_EVENT
            row_and_low = (row_and_low & ~replaced) | (in_each_lane & replaced)
            used += 1
            word = np.int64(words[np.uint64(used)]).item()

        used += 1
        kind = word >> 12
        bits = word & 4095
        if kind == _EVT3_VECTOR_BASE and high >= 0:
            base = bits & 2047
            polarity = bits >> 11
            # Sensors send 32 columns as vectors of 12, 12 and 8, which are decoded in one step.
            if used + 3 <= len(words):
                first = np.int64(words[used])
                second = np.int64(words[used + 1])
                third = np.int64(words[used + 2])
                if first >> 12 == _EVT3_VECTOR_12 and second >> 12 == _EVT3_VECTOR_12 and third >> 12 == _EVT3_VECTOR_8:
                    mask = int((first & 4095) | ((second & 4095) << 12) | ((third & 255) << 24))
                    count = _pack_vector(mask, count, row_and_low | (polarity << _POLARITY_SHIFT) | base, t)
                    used += 3
                    base += 32
        elif kind == _TIME_HIGH:
            if bits != high:
                _unpack_events(unpacked, count, _evt3_high_us(wraps, high), t, x, y, p)
                unpacked = count
                row_and_low &= _ROW_BITS
            wraps = _wraps_after(state, wraps, high, bits, _EVT3_HIGH_PERIOD)
            high = bits
        elif kind == _EVT3_ROW:
            row_and_low = (row_and_low & _LOW_BITS) | ((bits & 2047) << _ROW_SHIFT)
        elif high < 0:
            state[_UNTIMED] += kind in (_EVT3_EVENT, _EVT3_VECTOR_12, _EVT3_VECTOR_8)
        elif kind in (_EVT3_VECTOR_12, _EVT3_VECTOR_8):
            width = 12 if kind == _EVT3_VECTOR_12 else 8
            mask = bits & ((1 << width) - 1)
            count = _pack_vector(mask, count, row_and_low | (polarity << _POLARITY_SHIFT) | base, t)
            base = min(base + width, _MAX_COLUMN)
        elif kind == _EVT3_EVENT:
            t[count] = row_and_low | ((word * _EACH_LANE) & _EVENT_BITS)
            count += 1
        elif kind == _EVT3_TIME_LOW:
            row_and_low = (row_and_low & _ROW_BITS) | (bits << _LOW_SHIFT)
        elif kind == _TRIGGER:
            t_us = _evt3_high_us(wraps, high) + (row_and_low >> _LOW_SHIFT)
            _set_edge(edges, edge_count, t_us, bits >> 8, bits & 1)
            edge_count += 1

    _unpack_events(unpacked, count, _evt3_high_us(wraps, high), t, x, y, p)
    state[_HIGH] = high
    state[_WRAPS] = wraps
    state[_BASE] = base
    state[_POLARITY] = polarity
    state[_ROW] = (row_and_low >> _ROW_SHIFT) & 2047
    state[_LOW] = row_and_low >> _LOW_SHIFT
    return used, count, edge_count
