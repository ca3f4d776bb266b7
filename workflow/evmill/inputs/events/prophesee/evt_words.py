"""Prophesee's EVT2, EVT2.1 and EVT3 word streams.

A kernel stops before a word that might not fit its outputs and returns how far it came, so no input can
make it write out of bounds.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numba import njit
from numba.cpython.unsafe.numbers import trailing_zeros

from evmill.arrays import Array, Events, trigger_table
from evmill.errors import Notes

WORD_TYPES = {"evt2": "<u4", "evt21": "<u8", "evt21-legacy": "<u8", "evt3": "<u2"}

# Slots of the state that a kernel carries from block to block. HIGH is -1 until the first TIME_HIGH word.
HIGH, WRAPS, LOW, ROW, BASE, POLARITY, UNTIMED, BEFORE, GAPS = range(9)
_MOST_EVENTS_IN_A_WORD = 32
_TRIGGER_ROOM = 4096
_RUN = 64
"""The compiler unrolls a shorter loop, and then does not vectorise it."""
_COMMON_KINDS = 1 << 0 | 1 << 2 | 1 << 6
"""EVT3's rows, single events and low times."""
# An EVT3 event is first packed in one number, whose 16-bit lanes hold the column, polarity, row and low time.
_EACH_LANE, _EVENT_BITS, _ROW_BITS, _LOW_BITS = 0x0001_0001_0001_0001, 2047 | 2048 << 16, 2047 << 32, 4095 << 48
_BITS_SET_BY_KIND = np.array([_ROW_BITS, 0, 0, 0, 0, 0, _LOW_BITS], np.int64)


class WordDecoder:
    """Decodes a stream that arrives in blocks of any length."""

    def __init__(self, encoding: str, triggers: list[Array]) -> None:
        self.encoding = encoding
        self.word_type = np.dtype(WORD_TYPES[encoding])
        self._triggers = triggers
        self._state = np.zeros(9, np.int64)
        self._state[[HIGH, BEFORE]] = -1

    def report(self, path: Path, notes: Notes) -> None:
        notes.drop(path, self._state[UNTIMED], "event words", "they come before the first time word", quiet=True)
        if gaps := int(self._state[GAPS]):
            notes.unchecked(
                f"{path}: data is missing where the sensor's time counter wraps ({gaps:,} of its wraps). The events "
                "after such a gap are taken to follow within half of the counter's range."
            )

    def decode(self, words: Array) -> Iterator[Events]:
        if self.encoding == "evt21-legacy":
            words = (words << np.uint64(32)) | (words >> np.uint64(32))
            words.flags.writeable = False  # one compiled version serves both word orders
        kernel = {"evt2": _evt2, "evt3": _evt3}.get(self.encoding, _evt21)
        while len(words):
            out = Events.allocate(len(words) + _MOST_EVENTS_IN_A_WORD)
            edges = np.empty((_TRIGGER_ROOM, 3), np.int64)
            used, count, edge_count = kernel(words, self._state, out.t, out.x, out.y, out.p, edges)
            if edge_count:
                self._triggers.append(trigger_table(*edges[:edge_count].T))
            yield out[:count]
            words = words[used:]


@njit(cache=True)
def _wraps_at_jump(state: Array, wraps: int, old: int, new: int, period: int) -> int:
    """A fall by half of the range is a wrap, as in OpenEB. But one spoilt time word must not shift all that follows.

    So if `new` continues from the value before `old`, and not from `old`, the count of wraps returns to what it was.
    """
    before, near = state[BEFORE], period // 256
    if before >= 0 and (new - before) % period <= near < (new - old) % period:
        resumed = (before + (new - before) % period) // period
        state[GAPS] -= wraps > before // period and before % period - old <= period - period // 16
        return resumed
    state[BEFORE] = wraps * period + old
    if old - new < period // 2:
        return wraps
    state[GAPS] += old - new <= period - period // 16
    return wraps + 1


@njit(cache=True, inline="always")
def _wraps_after(state: Array, wraps: int, old: int, new: int, period: int) -> int:
    """How often the time counter has wrapped, once its high bits have gone from `old` to `new`."""
    if old < 0 or new == old:
        return wraps
    if new == old + 1:
        state[BEFORE] = -1
        return wraps
    return _wraps_at_jump(state, wraps, old, new, period)


@njit(cache=True, inline="always")
def _set_edge(edges: Array, row: int, t_us: int, channel: int, is_rising: int) -> None:
    """Assigning to the row as a whole would take numba seconds to compile."""
    edges[row, 0], edges[row, 1], edges[row, 2] = t_us, channel, is_rising


@njit(cache=True, inline="always")
def _evt2_run(words: Array, used: int, count: int, now: int, t: Array, x: Array, y: Array, p: Array) -> int:
    """Decodes `_RUN` words as if all were events, which vectorises, and returns how many at the start really are."""
    length = np.uint32(_RUN)
    for k in range(_RUN):
        length = min(length, np.uint32(k) if words[np.uint64(used + k)] >> 29 else np.uint32(_RUN))
    for k in range(_RUN):
        t[np.uint64(count + k)] = now + (words[np.uint64(used + k)] >> 22 & 63)
    for k in range(_RUN):
        word, at = words[np.uint64(used + k)], np.uint64(count + k)
        x[at], y[at], p[at] = word >> 11 & 2047, word & 2047, word >> 28
    return int(length)


@njit(cache=True, nogil=True)
def _evt2(words: Array, state: Array, t: Array, x: Array, y: Array, p: Array, edges: Array) -> tuple[int, int, int]:
    high, wraps = state[HIGH], state[WRAPS]
    now = (wraps << 34) + (high << 6)
    used = count = edge_count = 0
    while used < len(words) and count < len(t) and edge_count < len(edges):
        if high >= 0 and words[used] >> 29 == 0 and used + _RUN <= len(words) and count + _RUN <= len(t):
            length = _evt2_run(words, used, count, now, t, x, y, p)
            used, count = used + length, count + length
            continue
        word = np.int64(words[used])
        used += 1
        kind = word >> 28
        if kind == 8:
            wraps = _wraps_after(state, wraps, high, word & 0xFFFFFFF, 1 << 28)
            high = word & 0xFFFFFFF
            now = (wraps << 34) + (high << 6)
        elif high < 0:
            state[UNTIMED] += kind <= 1
        elif kind <= 1:
            t[count], x[count], y[count], p[count] = now + (word >> 22 & 63), word >> 11 & 2047, word & 2047, kind
            count += 1
        elif kind == 10:
            _set_edge(edges, edge_count, now + (word >> 22 & 63), word >> 8 & 31, word & 1)
            edge_count += 1
    state[HIGH], state[WRAPS] = high, wraps
    return used, count, edge_count


@njit(cache=True, nogil=True)
def _evt21(words: Array, state: Array, t: Array, x: Array, y: Array, p: Array, edges: Array) -> tuple[int, int, int]:
    high, wraps = state[HIGH], state[WRAPS]
    used = count = edge_count = 0
    while used < len(words) and count + _MOST_EVENTS_IN_A_WORD <= len(t) and edge_count < len(edges):
        word = np.int64(words[used] >> np.uint64(32)).item()
        mask = np.int64(words[used] & np.uint64(0xFFFFFFFF)).item()
        used += 1
        kind = word >> 28
        now = (wraps << 34) + (high << 6) + (word >> 22 & 63)
        if kind == 8:
            wraps = _wraps_after(state, wraps, high, word & 0xFFFFFFF, 1 << 28)
            high = word & 0xFFFFFFF
        elif high < 0:
            state[UNTIMED] += kind <= 1
        elif kind <= 1:
            column = word >> 11 & 2047
            while mask:
                t[count], x[count], y[count], p[count] = now, column, word & 2047, kind
                count += mask & 1
                mask >>= 1
                column += 1
        elif kind == 10:
            _set_edge(edges, edge_count, now, word >> 8 & 31, word & 1)
            edge_count += 1
    state[HIGH], state[WRAPS] = high, wraps
    return used, count, edge_count


@njit(cache=True, inline="always")
def _evt3_vector(mask: int, count: int, first: int, packed: Array) -> int:
    """An event for each bit. Most masks have few, so four at a time are written, and only the real ones counted."""
    while mask:
        for _ in range(4):
            packed[np.uint64(count)] = first + trailing_zeros(mask | 1 << 32)
            count += mask != 0
            mask &= mask - 1
    return count


@njit(cache=True)
def _unpack(first: int, last: int, coarse: int, t: Array, x: Array, y: Array, p: Array) -> None:
    """`t` holds the packed events. This loop vectorises, and leaves the decoder one store for each."""
    for i in range(last - first):
        at = np.uint64(first + i)
        x[at], y[at], p[at], t[at] = t[at], t[at] >> 32, t[at] >> 27 & 1, coarse + (t[at] >> 48)


@njit(cache=True, nogil=True)
def _evt3(words: Array, state: Array, t: Array, x: Array, y: Array, p: Array, edges: Array) -> tuple[int, int, int]:
    high, wraps, base, polarity = state[HIGH], state[WRAPS], state[BASE], state[POLARITY]
    lasting = state[ROW] << 32 | state[LOW] << 48
    used = count = unpacked = edge_count = 0
    while used < len(words) and count + _MOST_EVENTS_IN_A_WORD < len(t) and edge_count < len(edges):
        end = min(len(words), used + len(t) - _MOST_EVENTS_IN_A_WORD - count) - 1 if high >= 0 else 0
        word = np.int64(words[np.uint64(used)]).item()
        # The common words follow each other at random, so they share a path without a branch.
        while used < end and _COMMON_KINDS >> (word >> 12) & 1:
            spread, changed = word * _EACH_LANE, _BITS_SET_BY_KIND[np.uint64(word >> 12)]
            t[np.uint64(count)] = lasting | spread & _EVENT_BITS
            count += word >> 12 == 2
            lasting = lasting & ~changed | spread & changed
            used += 1
            word = np.int64(words[np.uint64(used)]).item()
        used += 1
        kind, bits = word >> 12, word & 4095
        if kind == 3 and high >= 0:
            base, polarity = bits & 2047, bits >> 11
            if used + 3 <= len(words):
                first, second, third = np.int64(words[used]), np.int64(words[used + 1]), np.int64(words[used + 2])
                if first >> 12 == 4 and second >> 12 == 4 and third >> 12 == 5:  # as sensors send 32 columns
                    joined = int(first & 4095 | (second & 4095) << 12 | (third & 255) << 24)
                    count = _evt3_vector(joined, count, lasting | polarity << 27 | base, t)
                    used, base = used + 3, base + 32
        elif kind == 8:
            if bits != high:
                _unpack(unpacked, count, (wraps << 24) + (high << 12), t, x, y, p)
                unpacked, lasting = count, lasting & _ROW_BITS
            wraps, high = _wraps_after(state, wraps, high, bits, 1 << 12), bits
        elif kind == 0:
            lasting = lasting & _LOW_BITS | (bits & 2047) << 32
        elif high < 0:
            state[UNTIMED] += kind == 2 or kind == 4 or kind == 5
        elif kind == 4 or kind == 5:
            count = _evt3_vector(bits if kind == 4 else bits & 255, count, lasting | polarity << 27 | base, t)
            # Capped, so that a damaged run of vectors cannot wrap round to a valid column.
            base = min(base + (12 if kind == 4 else 8), 60000)
        elif kind == 2:
            t[count] = lasting | word * _EACH_LANE & _EVENT_BITS
            count += 1
        elif kind == 6:
            lasting = lasting & _ROW_BITS | bits << 48
        elif kind == 10:
            _set_edge(edges, edge_count, (wraps << 24) + (high << 12) + (lasting >> 48), bits >> 8, bits & 1)
            edge_count += 1
    _unpack(unpacked, count, (wraps << 24) + (high << 12), t, x, y, p)
    state[HIGH], state[WRAPS], state[LOW] = high, wraps, lasting >> 48
    state[ROW], state[BASE], state[POLARITY] = lasting >> 32 & 2047, base, polarity
    return used, count, edge_count
