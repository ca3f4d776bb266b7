"""Gives each event's pixel as one number, its place.

Finding the places in a loop of their own, which vectorises, halves the work of the loops that use them.
"""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size


def places_of(x: Array, y: Array, size: Size) -> Array:
    """Numbers the pixels row by row, as uint32. A pixel outside the sensor gets the spare place."""
    width, height = size
    places = np.empty(len(x), np.uint32)
    _fill_places(x, y, width, height, places)
    return places


def spare_place(size: Size) -> int:
    """Gives the place after the sensor's last pixel, which stands for everything outside the sensor."""
    width, height = size
    return width * height


def as_table(image: Array) -> Array:
    """Turns an image into a table with one byte for each place, and 0 for the spare one."""
    return np.append(image.astype(np.uint8), np.uint8(0))


def look_up(places: Array, table: Array) -> Array:
    """Gives `table[places]`, for a table with one byte for each place."""
    found = np.empty(len(places), np.uint8)
    _look_up(places, table, found)
    return found


class PixelTotals:
    """Counts each pixel's events.

    The counting is done in bytes, which stay in the processor's cache. A byte that overflows is carried into an int64.
    """

    def __init__(self, size: Size) -> None:
        self._size = size
        place_count = spare_place(size) + 1
        self._low_bytes = np.zeros(place_count, np.uint8)
        self._carried = np.zeros(place_count, np.int64)

    def add(self, events: Events) -> None:
        """Counts a further chunk of events."""
        places = places_of(events.x, events.y, self._size)
        _count_with_carry(places, self._low_bytes, self._carried)

    def counts(self) -> Array:
        """Gives the counts so far, as int64 of shape (rows, columns)."""
        width, height = self._size
        totals = self._carried + self._low_bytes
        return totals[:-1].reshape(height, width)


@njit(cache=True, nogil=True)
def _fill_places(x: Array, y: Array, width: int, height: int, places: Array) -> None:
    columns = np.uint32(width)
    rows = np.uint32(height)
    spare = np.uint32(columns * rows)
    for i in range(len(x)):
        is_inside = (x[i] < columns) & (y[i] < rows)
        places[i] = np.uint32(y[i] * columns + x[i]) if is_inside else spare


@njit(cache=True, nogil=True)
def _look_up(places: Array, table: Array, found: Array) -> None:
    for i in range(len(places)):
        found[i] = table[places[i]]


@njit(cache=True, nogil=True)
def _count_with_carry(places: Array, low_bytes: Array, carried: Array) -> None:
    for i in range(len(places)):
        place = places[i]
        low_byte = np.uint8(low_bytes[place] + 1)
        low_bytes[place] = low_byte
        if low_byte == 0:
            carried[place] += 256
