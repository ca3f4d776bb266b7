"""Each event's pixel as one number. Finding these in a loop of their own, which vectorises, halves the work on them."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size


def places_of(x: Array, y: Array, size: Size) -> Array:
    """Counted row by row. What lies outside the sensor gets the place after its last pixel."""
    places = np.empty(len(x), np.uint32)
    _number(x, y, *size, places)
    return places


def spare_place(size: Size) -> int:
    return size[0] * size[1]


def by_place(image: Array) -> Array:
    """A byte for each place, with 0 for the spare one."""
    return np.append(image.astype(np.uint8), np.uint8(0))


def look_up(places: Array, table: Array) -> Array:
    """`table` has a byte for each place."""
    found = np.empty(len(places), np.uint8)
    _look_up(places, table, found)
    return found


class PixelTotals:
    """Each pixel's number of events. They are counted in bytes, which stay in the processor's cache, and carried."""

    def __init__(self, size: Size) -> None:
        self._size = size
        self._low, self._carried = np.zeros(spare_place(size) + 1, np.uint8), np.zeros(spare_place(size) + 1, np.int64)

    def add(self, events: Events) -> None:
        _total(places_of(events.x, events.y, self._size), self._low, self._carried)

    def counts(self) -> Array:
        return (self._carried + self._low)[:-1].reshape(self._size[::-1])


@njit(cache=True, nogil=True)
def _number(x: Array, y: Array, width: int, height: int, places: Array) -> None:
    columns, rows = np.uint32(width), np.uint32(height)
    for i in range(len(x)):
        is_inside = (x[i] < columns) & (y[i] < rows)
        places[i] = np.uint32(y[i] * columns + x[i]) if is_inside else np.uint32(columns * rows)


@njit(cache=True, nogil=True)
def _look_up(places: Array, table: Array, found: Array) -> None:
    for i in range(len(places)):
        found[i] = table[places[i]]


@njit(cache=True, nogil=True)
def _total(places: Array, low: Array, carried: Array) -> None:
    for i in range(len(places)):
        place = places[i]
        low[place] = count = np.uint8(low[place] + 1)
        if not count:
            carried[place] += 256
