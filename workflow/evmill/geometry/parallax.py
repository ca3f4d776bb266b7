"""Parallax between two cameras on one grid: a shift at each place, along a direction that the baseline fixes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import centres, corners
from evmill.geometry.transforms import map_points, pixel_grid, resizing

_LEAST_WEIGHT = 0.01
_TRACK_SIGMA = 1.5  # in frames
_TRACK_REACH = 4
_OUTLIER_PX = 0.7


def directions(epipole: Array, points: Array) -> Array:
    """The way that near things shift at each point. `epipole` is homogeneous."""
    return epipole[:2] - points * epipole[2]


def mean_length_px(epipole: Array, size: Size) -> float:
    """Of an epipole's directions over the image. Divided by this, it measures shifts in pixels."""
    return float(np.linalg.norm(directions(epipole, pixel_grid(size, 8)), axis=-1).mean())


def cell_points(size: Size, shape: tuple[int, ...]) -> Array:
    """The centres of the cells that tile an image in `shape` rows and columns."""
    cells = shape[1], shape[0]
    return map_points(resizing(cells, size), pixel_grid(cells))


@dataclass(frozen=True)
class Field:
    """One sample's parallax, in cells that tile the grid.

    What lies at x in the events lies at x - shift * direction in the frame, once that is mapped to the grid.
    """

    size: Size
    epipole: Array
    shift_px: Array
    weight: Array
    """From 0, where the shift is only filled in, to 1."""

    def moves(self) -> Array:
        """(rows, columns, 2): the shifts as vectors."""
        ways = directions(self.epipole, cell_points(self.size, self.shift_px.shape))
        return (self.shift_px[..., None] * ways).astype(np.float32)

    def within(self, box: Array) -> tuple[float, float]:
        """The shift of most of what is measured in a box on the events, and how much was measured."""
        cells = np.array(self.shift_px.shape[::-1])
        first, last = (corners(box).reshape(2, 2) + 0.5) * cells / self.size
        first = np.clip(np.floor(first), 0, cells - 1).astype(int)
        last = np.clip(np.ceil(last), first + 1, cells).astype(int)
        place = slice(first[1], last[1]), slice(first[0], last[0])
        shifts_px, weights = self.shift_px[place].ravel(), self.weight[place].ravel() + _LEAST_WEIGHT
        order = np.argsort(shifts_px)
        middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
        return float(shifts_px[order[middle]]), float(weights.mean())


def onto_events(boxes: Array, frames: Array, track_ids: Array, field_of: Callable[[int], Field]) -> Array:
    """Boxes from the frames, each moved onto its own events, smoothly along its track. A negative id is no track."""
    shifts_px, weights, ways = np.zeros(len(boxes)), np.full(len(boxes), _LEAST_WEIGHT), np.zeros((len(boxes), 4))
    for row, field in _with_fields(boxes, frames, field_of):
        ways[row, :2] = directions(field.epipole, centres(boxes[row]))
        for _ in range(2):  # the field lies on the events, where the box is yet to go
            shifts_px[row], weights[row] = field.within(boxes[row] + shifts_px[row] * ways[row])
    for rows in _groups(track_ids):
        if track_ids[rows[0]] >= 0:
            rows = rows[np.argsort(frames[rows], kind="stable")]
            shifts_px[rows] = _smoothed(frames[rows], shifts_px[rows], weights[rows])
    return boxes + shifts_px[:, None] * ways


def onto_frames(boxes: Array, frames: Array, field_of: Callable[[int], Field]) -> Array:
    """Boxes on the events, moved back to where the frame shows them."""
    moved = boxes.astype(np.float64)
    for row, field in _with_fields(boxes, frames, field_of):
        moved[row, :2] -= field.within(boxes[row])[0] * directions(field.epipole, centres(boxes[row]))
    return moved


def _with_fields(boxes: Array, frames: Array, field_of: Callable[[int], Field]) -> Iterator[tuple[int, Field]]:
    for rows in _groups(frames):
        field = field_of(int(frames[rows[0]]))
        yield from ((row, field) for row in rows.tolist() if np.isfinite(boxes[row]).all())


def _groups(keys: Array) -> list[Array]:
    """The rows of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def _smoothed(frames: Array, shifts_px: Array, weights: Array) -> Array:
    """A weighted mean over neighbouring frames, which leaves out what strays from their median."""
    near = np.arange(len(frames))[:, None] + np.arange(-_TRACK_REACH, _TRACK_REACH + 1)
    exists, near = (near >= 0) & (near < len(frames)), np.clip(near, 0, len(frames) - 1)
    votes = exists * weights[near] * np.exp(-0.5 * ((frames[near] - frames[:, None]) / _TRACK_SIGMA) ** 2)
    values = shifts_px[near]
    distances = (np.abs(values[:, :, None] - values[:, None, :]) * votes[:, None, :]).sum(axis=2)
    medians = np.take_along_axis(values, distances.argmin(axis=1)[:, None], axis=1)
    return np.average(values, axis=1, weights=votes / (1 + ((values - medians) / _OUTLIER_PX) ** 2))
