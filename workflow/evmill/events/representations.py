"""Dense pictures of a window of events. Each kernel skips an event that lies outside the sensor or the window."""

from itertools import pairwise

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size
from evmill.events.pixels import places_of, spare_place

NO_EVENT = 128
"""The level of a pixel without events in a `grey` image."""

_BGR_BY_GREY = np.full((256, 3), 255, np.uint8)
_BGR_BY_GREY[255] = (0, 0, 255)
_BGR_BY_GREY[0] = (255, 0, 0)
_BLOCK_EVENTS = 1024
"""Events are counted in blocks of this many, whose indexes stay in the processor's cache."""
_MAX_COUNT = 65535
"""A count stops at the largest uint16."""


def grey(events: Events, size: Size) -> Array:
    """Gives TUMTraf Event's uint8 image: white where a pixel's last event is positive, black if negative, else grey."""
    places = places_of(events.x, events.y, size)
    return painted(places, events.p, size)


def painted(places: Array, p: Array, size: Size) -> Array:
    """Gives the `grey` image of events whose places are already known."""
    width, height = size
    image = np.full(spare_place(size) + 1, NO_EVENT, np.uint8)
    _paint(places, p, image)
    return image[:-1].reshape(height, width)


def red_and_blue(grey_image: Array) -> Array:
    """Colours a `grey` image as TUMTraf EMOT does, in BGR: red for positive and blue for negative, on white."""
    return np.take(_BGR_BY_GREY, grey_image, axis=0)


def counts(events: Events, size: Size) -> Array:
    """Counts each pixel's events, as uint16 of shape (2, rows, columns) with negative events first. It saturates."""
    width, height = size
    image = np.zeros((2, height, width), np.uint16)
    _count(events.x, events.y, events.p, image)
    return image


def signed_sum(events: Events, size: Size) -> Array:
    """Gives each pixel's positive events minus its negative ones, as float32 of shape (rows, columns)."""
    negative, positive = counts(events, size)
    return positive.astype(np.float32) - negative


def time_surface(events: Events, size: Size, end_us: int, decay_us: float) -> Array:
    """Gives exp(-age / decay) of each pixel's last event before `end_us`, and 0 where there is none.

    The result is float32 of shape (2, rows, columns), with negative events first.
    """
    width, height = size
    exponents = np.full((2, height, width), -np.inf, np.float32)
    _fill_exponents(events.t, events.x, events.y, events.p, end_us, 1 / decay_us, exponents)
    return np.exp(exponents, out=exponents)


def voxel_grid(events: Events, size: Size, start_us: int, end_us: int, bins: int) -> Array:
    """Shares each polarity, -1 or 1, between the two bins nearest in time, as float32 of shape (bins, rows, columns).

    The first bin lies at the window's start, and the last at its end.
    """
    width, height = size
    grid = np.zeros((bins, height, width), np.float32)
    _fill_voxels(events.t, events.x, events.y, events.p, start_us, end_us, grid)
    return grid


def histogram(events: Events, size: Size, start_us: int, end_us: int, bins: int) -> Array:
    """Counts events in equal slices of the window, as uint8 of shape (2, bins, rows, columns). It saturates."""
    length_us = end_us - start_us
    edges_us = []
    for i in range(bins + 1):
        offset_us = (length_us * i + bins - 1) // bins  # rounded up
        edges_us.append(start_us + offset_us)

    slices = [counts(events.between(*span_us), size) for span_us in pairwise(edges_us)]
    return np.minimum(np.stack(slices, axis=1), 255).astype(np.uint8)


@njit(cache=True, nogil=True)
def _paint(places: Array, p: Array, image: Array) -> None:
    for i in range(len(places)):
        image[places[i]] = 255 * (p[i] & 1)


@njit(cache=True, nogil=True)
def _count(x: Array, y: Array, p: Array, image: Array) -> None:
    """Adds the events to the counts. The cells of each block are found in a loop of their own, which vectorises."""
    cells = image.ravel()
    rows = np.uint32(image.shape[1])
    columns = np.uint32(image.shape[2])
    outside = np.uint32(len(cells))
    block = np.empty(_BLOCK_EVENTS, np.uint32)

    for start in range(0, len(x), len(block)):
        length = min(len(block), len(x) - start)
        for k in range(length):
            i = np.uint64(start + k)
            column = x[i]
            row = y[i]
            cell = np.uint32(((p[i] & 1) * rows + row) * columns + column)
            block[k] = cell if (column < columns) & (row < rows) else outside

        for k in range(length):
            cell = block[k]
            if cell < outside and cells[cell] != _MAX_COUNT:
                cells[cell] += 1


@njit(cache=True, nogil=True)
def _fill_exponents(t: Array, x: Array, y: Array, p: Array, end_us: int, decay_per_us: float, exponents: Array) -> None:
    """Writes -age / decay of each event to its polarity and pixel, over that of any earlier event."""
    _, rows, columns = exponents.shape
    for i in range(len(x)):
        if x[i] < columns and y[i] < rows and t[i] < end_us:
            exponents[np.uint8(p[i] & 1), y[i], x[i]] = (t[i] - end_us) * decay_per_us


@njit(cache=True, nogil=True)
def _fill_voxels(t: Array, x: Array, y: Array, p: Array, start_us: int, end_us: int, grid: Array) -> None:
    """Adds each event's sign to the bins before and after it, by linear interpolation."""
    bins, rows, columns = grid.shape
    bins_per_us = (bins - 1) / max(end_us - start_us, 1)
    last_bin = np.uint64(bins - 1)
    for i in range(len(x)):
        if x[i] < columns and y[i] < rows and start_us <= t[i] < end_us:
            position = (t[i] - start_us) * bins_per_us
            whole = np.int64(position)
            earlier_bin = min(np.uint64(whole), last_bin)
            later_bin = min(earlier_bin + np.uint64(1), last_bin)

            sign = np.float32(2 * np.int64(p[i] & 1) - 1)
            later_share = sign * np.float32(position - whole)
            grid[earlier_bin, y[i], x[i]] += sign - later_share
            grid[later_bin, y[i], x[i]] += later_share
