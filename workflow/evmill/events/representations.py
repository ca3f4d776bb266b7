"""Dense pictures of a window of events. Each kernel skips an event that lies outside the sensor or the window."""

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size
from evmill.events.pixels import places_of, spare_place

NO_EVENT = 128
_POLARITY_BGR = np.full((256, 3), 255, np.uint8)
_POLARITY_BGR[255], _POLARITY_BGR[0] = (0, 0, 255), (255, 0, 0)


def grey(events: Events, size: Size) -> Array:
    """TUMTraf Event's image: white where a pixel's last event is positive, black where negative, else grey."""
    return painted(places_of(events.x, events.y, size), events.p, size)


def painted(places: Array, p: Array, size: Size) -> Array:
    """`grey` of events whose places are known."""
    image = np.full(spare_place(size) + 1, NO_EVENT, np.uint8)
    _paint(places, p, image)
    return image[:-1].reshape(size[::-1])


def red_and_blue(grey_image: Array) -> Array:
    """TUMTraf EMOT's colours, in BGR: red for positive and blue for negative, on white."""
    return np.take(_POLARITY_BGR, grey_image, axis=0)


def counts(events: Events, size: Size) -> Array:
    """uint16 of shape (2, rows, columns), negative events first. It saturates."""
    image = np.zeros((2, *size[::-1]), np.uint16)
    _count(events.x, events.y, events.p, image)
    return image


def signed_sum(events: Events, size: Size) -> Array:
    """Positive minus negative events at each pixel, as float32."""
    negative, positive = counts(events, size)
    return positive.astype(np.float32) - negative


def time_surface(events: Events, size: Size, end_us: int, decay_us: float) -> Array:
    """float32 of shape (2, rows, columns): exp(-age / decay) of each pixel's last event, 0 where there is none."""
    ages = np.full((2, *size[::-1]), -np.inf, np.float32)
    _age(events.t, events.x, events.y, events.p, end_us, 1 / decay_us, ages)
    return np.exp(ages, out=ages)


def voxel_grid(events: Events, size: Size, start_us: int, end_us: int, bins: int) -> Array:
    """float32 of shape (bins, rows, columns). Each polarity, -1 or 1, is shared between the two nearest bins.

    The first bin lies at the window's start, and the last at its end.
    """
    grid = np.zeros((bins, *size[::-1]), np.float32)
    _share(events.t, events.x, events.y, events.p, start_us, end_us, grid)
    return grid


def histogram(events: Events, size: Size, start_us: int, end_us: int, bins: int) -> Array:
    """Counts in equal slices of the window, as uint8 of shape (2, bins, rows, columns). It saturates."""
    edges = [start_us - (-(end_us - start_us) * i // bins) for i in range(bins + 1)]
    slices = [counts(events.between(edges[i], edges[i + 1]), size) for i in range(bins)]
    return np.minimum(np.stack(slices, axis=1), 255).astype(np.uint8)


@njit(cache=True, nogil=True)
def _paint(places: Array, p: Array, image: Array) -> None:
    for i in range(len(places)):
        image[places[i]] = 255 * (p[i] & 1)


@njit(cache=True, nogil=True)
def _count(x: Array, y: Array, p: Array, image: Array) -> None:
    """Finds the cells of a block of events in a loop of its own, which vectorises."""
    cells, places = image.ravel(), np.empty(1024, np.uint32)
    rows, columns, outside = np.uint32(image.shape[1]), np.uint32(image.shape[2]), np.uint32(len(cells))
    for start in range(0, len(x), len(places)):
        length = min(len(places), len(x) - start)
        for k in range(length):
            i = np.uint64(start + k)
            column, row = x[i], y[i]
            place = np.uint32(((p[i] & 1) * rows + row) * columns + column)
            places[k] = place if (column < columns) & (row < rows) else outside
        for k in range(length):
            place = places[k]
            if place < outside and cells[place] != 65535:
                cells[place] += 1


@njit(cache=True, nogil=True)
def _age(t: Array, x: Array, y: Array, p: Array, end: int, rate: float, ages: Array) -> None:
    _, rows, columns = ages.shape
    for i in range(len(x)):
        if x[i] < columns and y[i] < rows and t[i] < end:
            ages[np.uint8(p[i] & 1), y[i], x[i]] = (t[i] - end) * rate


@njit(cache=True, nogil=True)
def _share(t: Array, x: Array, y: Array, p: Array, start: int, end: int, grid: Array) -> None:
    bins, rows, columns = grid.shape
    rate = (bins - 1) / max(end - start, 1)
    last = np.uint64(bins - 1)
    for i in range(len(x)):
        if x[i] < columns and y[i] < rows and start <= t[i] < end:
            place = (t[i] - start) * rate
            below = min(np.uint64(np.int64(place)), last)
            sign = np.float32(2 * np.int64(p[i] & 1) - 1)
            upper = sign * np.float32(place - np.int64(place))
            grid[below, y[i], x[i]] += sign - upper
            grid[min(below + np.uint64(1), last), y[i], x[i]] += upper
