"""Sorts points into cubic cells, to thin a cloud or to group it."""

import numpy as np
from numba import njit

from evmill.arrays import Array

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)
"""The multiplier of Fibonacci hashing, which spreads neighbouring cells over the table."""


def one_per_cell(points: Array, side_m: float) -> Array:
    """Gives the row of the first point in each cell. Without thinning, the nearest wall would outvote all else."""
    return number_cells(points, side_m)[0]


def number_cells(points: Array, side_m: float) -> tuple[Array, Array]:
    """Gives the row of each cell's first point, and the cell of each point. Cells are numbered as they are met."""
    return _number_cells(np.ascontiguousarray(points, np.float64), float(side_m))


def sort_by_group(groups: Array) -> tuple[Array, Array]:
    """Gives the rows in the order of their groups, and where each group starts in that order. The end comes last."""
    starts = np.append(0, np.bincount(groups).cumsum())
    return _sorted_rows(groups, starts), starts


@njit(cache=True, nogil=True)
def _number_cells(points: Array, side: float) -> tuple[Array, Array]:
    """Numbers the cells through a hash table. `np.unique` sorts, and takes over twice as long on a sweep."""
    bits = int(np.log2(len(points) + 1)) + 2
    table = np.full(1 << bits, -1, np.int32)
    keys = np.empty(len(points), np.int64)
    firsts = np.empty(len(points), np.int64)
    cells = np.empty(len(points), np.int64)
    count = 0
    for row in range(len(points)):
        key = 0
        for axis in range(3):
            key = (key << 20) + int(np.floor(points[row, axis] / side))
        slot = np.int64((np.uint64(key) * _SCRAMBLER) >> np.uint64(64 - bits))
        while table[slot] >= 0 and keys[table[slot]] != key:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot] = count
            keys[count] = key
            firsts[count] = row
            count += 1
        cells[row] = table[slot]
    return firsts[:count], cells


@njit(cache=True, nogil=True)
def _sorted_rows(groups: Array, starts: Array) -> Array:
    order = np.empty(len(groups), np.int64)
    free = starts.copy()
    for row in range(len(groups)):
        order[free[groups[row]]] = row
        free[groups[row]] += 1
    return order
