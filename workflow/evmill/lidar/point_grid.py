"""Finds neighbours in a LiDAR's cloud, which is wide and low, through a grid of upright columns.

A sweep's cloud is searched only a few thousand times, so the cost of building the index counts most.
On 35,000 points, SciPy's KDTree takes over ten times as long to build.
"""

import numpy as np
from numba import njit

from evmill.arrays import Array

_SIDE = 128
"""The grid has this many columns each way, and wraps around. Far points that share a column only cost time."""


class PointGrid:
    """An index of (n, 3) points. It is fastest where a column of `cell_m` holds some tens of them."""

    def __init__(self, points: Array, cell_m: float) -> None:
        self._cell_m = float(cell_m)
        self._starts, self._rows, self._points = _sort_into_columns(_as_float32(points), self._cell_m)

    def nearest(self, places: Array, reach_m: float | Array) -> Array:
        """Gives the row of the nearest point to each place, or -1 if there is none within the reach."""
        return self.around(places, 1, reach_m)[:, 0]

    def around(self, places: Array, count: int, reach_m: float | Array) -> Array:
        """Gives the rows of the `count` nearest points to each place, nearest first. -1 stands for none in reach."""
        reaches_m = np.full(len(places), reach_m, np.float32)
        index = self._starts, self._rows, self._points, self._cell_m
        return _find_nearest(*index, _as_float32(places), reaches_m, count)

    def linked_groups(self, links_m: Array) -> Array:
        """Numbers the groups that form when each point is linked to all within its own length of link."""
        roots = _link(self._starts, self._points, self._cell_m, _as_float32(links_m[self._rows]))
        groups = np.empty(len(roots), np.int64)
        groups[self._rows] = np.unique(roots, return_inverse=True)[1]
        return groups


def _as_float32(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)


@njit(cache=True, nogil=True)
def _column(x: int, y: int) -> int:
    return (x & (_SIDE - 1)) * _SIDE + (y & (_SIDE - 1))


@njit(cache=True, nogil=True)
def _sort_into_columns(points: Array, cell: float) -> tuple[Array, Array, Array]:
    """Gives where each column starts, and the rows and the points in the order of the columns."""
    columns = np.empty(len(points), np.int32)
    starts = np.zeros(_SIDE * _SIDE + 1, np.int32)
    for row in range(len(points)):
        columns[row] = _column(int(np.floor(points[row, 0] / cell)), int(np.floor(points[row, 1] / cell)))
        starts[columns[row]] += 1
    for column in range(_SIDE * _SIDE):
        starts[column + 1] += starts[column]

    rows = np.empty(len(points), np.int64)
    ordered = np.empty_like(points)
    for row in range(len(points)):
        starts[columns[row]] -= 1  # each column fills from its end, so that this ends as its start
        place = starts[columns[row]]
        rows[place] = row
        for axis in range(3):
            ordered[place, axis] = points[row, axis]
    return starts, rows, ordered


@njit(cache=True, nogil=True, inline="always")
def _squared_distance(points: Array, row: int, others: Array, other: int) -> float:
    x = points[row, 0] - others[other, 0]
    y = points[row, 1] - others[other, 1]
    z = points[row, 2] - others[other, 2]
    return x * x + y * y + z * z


@njit(cache=True, nogil=True)
def _find_nearest(
    starts: Array, rows: Array, points: Array, cell: float, places: Array, reaches: Array, count: int
) -> Array:
    """Searches the rings of columns around each place, until no further ring can hold a nearer point."""
    found = np.full((len(places), count), -1, np.int64)
    squares = np.empty(count, np.float32)
    for place in range(len(places)):
        x = places[place, 0] / cell
        y = places[place, 1] / cell
        own_x = int(np.floor(x))
        own_y = int(np.floor(y))
        margin = min(x - own_x, own_x + 1 - x, y - own_y, own_y + 1 - y)
        worst = reaches[place] ** 2
        squares[:] = worst
        for ring in range(_SIDE // 2):
            for across in range(-ring, ring + 1):
                step = 1 if abs(across) == ring else 2 * ring
                for along in range(-ring, ring + 1, step):
                    column = _column(own_x + across, own_y + along)
                    for other in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
                        square = _squared_distance(places, place, points, other)
                        if square < worst:
                            _insert(squares, found[place], square, rows[other])
                            worst = squares[count - 1]
            if ((ring + margin) * cell) ** 2 >= worst:
                break
    return found


@njit(cache=True, nogil=True, inline="always")
def _insert(squares: Array, rows: Array, square: float, row: int) -> None:
    """Puts a point into a list that is sorted by distance, and pushes the last one out."""
    rank = len(squares) - 1
    while rank and squares[rank - 1] > square:
        squares[rank] = squares[rank - 1]
        rows[rank] = rows[rank - 1]
        rank -= 1
    squares[rank] = square
    rows[rank] = row


@njit(cache=True, nogil=True)
def _link(starts: Array, points: Array, cell: float, links: Array) -> Array:
    """Gives each point's root in a union-find forest of the links."""
    parents = np.arange(len(points))
    for row in range(len(points)):
        link = links[row]
        root = _root(parents, row)
        for x in _cells_within(points[row, 0], link, cell):
            for y in _cells_within(points[row, 1], link, cell):
                column = _column(x, y)
                for other in range(starts[column], starts[column + 1]):
                    if parents[other] != root and _squared_distance(points, row, points, other) < link * link:
                        other_root = _root(parents, other)
                        parents[max(root, other_root)] = min(root, other_root)
                        root = min(root, other_root)
                        parents[other] = root
    for row in range(len(points)):
        parents[row] = _root(parents, row)
    return parents


@njit(cache=True, nogil=True, inline="always")
def _cells_within(middle: float, reach: float, cell: float) -> range:
    return range(int(np.floor((middle - reach) / cell)), int(np.floor((middle + reach) / cell)) + 1)


@njit(cache=True, nogil=True, inline="always")
def _root(parents: Array, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row
