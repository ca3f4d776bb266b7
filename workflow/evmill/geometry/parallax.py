"""Parallax between two cameras on one grid: a shift at each place, along a direction that the baseline fixes.

The epipole is the frame camera's centre in homogeneous pixels of the grid. All shifts run along lines through it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import centres, corners
from evmill.geometry.transforms import map_points, pixel_grid, resizing

_LEAST_WEIGHT = 0.01
"""Added to each cell's weight, so that a box in which nothing was measured still has a median."""
_TRACK_SIGMA = 1.5
"""The width of the Gaussian that smooths a track's shifts, in frames. A wider one would blur a change of depth."""
_TRACK_REACH = 4
"""The number of boxes on each side that take part in that smoothing. Further ones would weigh next to nothing."""
_OUTLIER_PX = 0.7
"""A shift this far from its neighbours' median counts half, so that one bad frame does not throw a track."""


def directions(epipole: Array, points: Array) -> Array:
    """Gives the vector along which near things shift at each point of shape (..., 2). It has no fixed length."""
    return epipole[:2] - points * epipole[2]


def mean_length_px(epipole: Array, size: Size) -> float:
    """Gives the mean length of an epipole's directions over an image. Divided by it, the epipole measures pixels."""
    vectors = directions(epipole, pixel_grid(size, 8))
    return float(np.linalg.norm(vectors, axis=-1).mean())


def cell_points(size: Size, shape: tuple[int, ...]) -> Array:
    """Gives the centres of the cells that tile an image in `shape` rows and columns, as (rows, columns, 2)."""
    cells = shape[1], shape[0]
    return map_points(resizing(cells, size), pixel_grid(cells))


def cells_in_box(box: Array, size: Size, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Gives the rows and columns of those cells that a box touches. A box outside the image gets the nearest ones."""
    counts = np.array([shape[1], shape[0]])
    start, end = (corners(box).reshape(2, 2) + 0.5) * counts / size
    start = np.clip(np.floor(start), 0, counts - 1).astype(int)
    end = np.clip(np.ceil(end), start + 1, counts).astype(int)
    return slice(start[1], end[1]), slice(start[0], end[0])


@dataclass(frozen=True)
class Field:
    """One sample's parallax, in cells that tile the grid.

    What lies at x in the events lies at x - shift * direction in the frame, once that is mapped to the grid.
    """

    size: Size
    """The size of the grid, in pixels."""
    epipole: Array
    shift_px: Array
    """Each cell's shift, as (rows, columns)."""
    weight: Array
    """How surely each shift was measured: from 0, where it is only filled in, to 1."""

    def moves(self) -> Array:
        """Gives the shifts as vectors in pixels, of shape (rows, columns, 2)."""
        points = cell_points(self.size, self.shift_px.shape)
        return (self.shift_px[..., None] * directions(self.epipole, points)).astype(np.float32)

    def within(self, box: Array) -> tuple[float, float]:
        """Gives the weighted median of the shifts in a box on the events, and their mean weight."""
        cells = cells_in_box(box, self.size, self.shift_px.shape)
        shifts_px = self.shift_px[cells].ravel()
        weights = self.weight[cells].ravel() + _LEAST_WEIGHT

        order = np.argsort(shifts_px)
        middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
        return float(shifts_px[order[middle]]), float(weights.mean())


def onto_events(boxes: Array, frames: Array, track_ids: Array, field_of: Callable[[int], Field]) -> Array:
    """Moves boxes from the frames onto their own events, smoothly along each track. A negative id is no track."""
    shifts_px = np.zeros(len(boxes))
    weights = np.full(len(boxes), _LEAST_WEIGHT)
    box_directions = np.zeros((len(boxes), 4))  # the width and the height do not change
    for row, field in _with_fields(boxes, frames, field_of):
        box_directions[row, :2] = directions(field.epipole, centres(boxes[row]))
        for _ in range(2):  # the field lies on the events, where the box is yet to go
            moved = boxes[row] + shifts_px[row] * box_directions[row]
            shifts_px[row], weights[row] = field.within(moved)

    for rows in _rows_by_key(track_ids):
        if track_ids[rows[0]] >= 0:
            rows = rows[np.argsort(frames[rows], kind="stable")]
            shifts_px[rows] = _smoothed_along_track(frames[rows], shifts_px[rows], weights[rows])
    return boxes + shifts_px[:, None] * box_directions


def onto_frames(boxes: Array, frames: Array, field_of: Callable[[int], Field]) -> Array:
    """Moves boxes on the events back to where the frame shows them."""
    moved = boxes.astype(np.float64)
    for row, field in _with_fields(boxes, frames, field_of):
        shift_px, _ = field.within(boxes[row])
        moved[row, :2] -= shift_px * directions(field.epipole, centres(boxes[row]))
    return moved


def _with_fields(boxes: Array, frames: Array, field_of: Callable[[int], Field]) -> Iterator[tuple[int, Field]]:
    """Yields the row of each finite box with its frame's field, and asks for each field only once."""
    for rows in _rows_by_key(frames):
        field = field_of(int(frames[rows[0]]))
        for row in rows.tolist():
            if np.isfinite(boxes[row]).all():
                yield row, field


def _rows_by_key(keys: Array) -> list[Array]:
    """Gives the rows of each distinct key."""
    if not len(keys):
        return []
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order])) + 1
    return np.split(order, starts)


def _smoothed_along_track(frames: Array, shifts_px: Array, weights: Array) -> Array:
    """Gives a weighted mean over neighbouring frames, which leaves out what strays from their median."""
    count = len(frames)
    neighbours = np.arange(count)[:, None] + np.arange(-_TRACK_REACH, _TRACK_REACH + 1)
    exists = (neighbours >= 0) & (neighbours < count)
    neighbours = np.clip(neighbours, 0, count - 1)

    gaps = frames[neighbours] - frames[:, None]
    votes = exists * weights[neighbours] * np.exp(-0.5 * (gaps / _TRACK_SIGMA) ** 2)
    values = shifts_px[neighbours]

    # The weighted median is the value with the least weighted distance to the others.
    differences = np.abs(values[:, :, None] - values[:, None, :])
    distances = (differences * votes[:, None, :]).sum(axis=2)
    medians = np.take_along_axis(values, distances.argmin(axis=1)[:, None], axis=1)

    robust_votes = votes / (1 + ((values - medians) / _OUTLIER_PX) ** 2)
    return np.average(values, axis=1, weights=robust_votes)
