"""How far each part of a frame lies from its events.

After the calibration's mapping, what is left runs along one direction, and its length follows the inverse depth. So
the change of log intensity is slid along that direction, and compared with the signed sum of events.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.calibration.evidence.pairs import smoothed
from evmill.geometry.parallax import Field, cell_points, directions

_CELL = 4
"""The side of a cell that gets one shift, in pixels of the shrunk pictures."""
_MOST_SIDE = 640
"""Larger pictures are shrunk to this longer side, in pixels, which bounds the time for each sample."""
_QUIET_EVENTS = 0.05
"""The energy of the events in a cell with only noise. It is added to each cell's, so that noise does not correlate."""
_QUIET_CHANGE = 0.0015
"""The same for the frames' change."""
_NEAR_WINDOW = 1.3
"""The sigma of the narrow window over which cells are correlated, in cells. It keeps the edges of objects."""
_WIDE_WINDOW = 3.0
"""The sigma of the wide window, in cells. It settles what the narrow one leaves ambiguous."""
_PULL_TO_EXPECTED = 0.006
"""The correlation that a shift loses for each pixel from the expected one. It decides between equal matches."""
_LEAST_PEAK = 0.35
"""A match with a lower correlation gets no weight."""
_PEAK_RAMP = 0.35
"""Its weight rises to the full value over this much further correlation."""
_LEAST_SHARPNESS = 0.03
"""A match gets no weight unless its correlation falls by more than this, three steps to each side."""
_SHARPNESS_RAMP = 0.2
"""Its weight rises to the full value over this much further fall."""
_SURE_WEIGHT = 0.5
"""A shift counts as surely measured if its weight is above this."""
_MATCH_WINDOWS = 0.7, 2.5
"""The sigmas over which measured shifts spread to cells without a match, in cells."""
_DEPTH_WINDOWS = 0.5, 1.5, 4, 12
"""The same for shifts from depth, which may have wide gaps."""
_FALLBACK_WEIGHT = 0.02
"""Where a window holds less weight than this, the next wider one takes over."""


class Matcher:
    """Measures the parallax on a grid of this `size`, along the epipole's directions, up to `reach_px` either way."""

    def __init__(self, size: Size, epipole: Array, reach_px: float) -> None:
        self.size = size
        self._epipole = epipole
        self._step_px = max(max(size) / _MOST_SIDE, 1)

        width, height = size
        columns = max(round(width / self._step_px / _CELL), 2)
        rows = max(round(height / self._step_px / _CELL), 2)
        self._small_size = columns * _CELL, rows * _CELL
        self.points = cell_points(size, (rows, columns))
        """The cells' centres in pixels of the grid, as (rows, columns, 2)."""

        steps = int(np.ceil(reach_px / self._step_px))
        self._shifts_px = np.arange(-steps, steps + 1, dtype=np.float32) * np.float32(self._step_px)

        small_per_px = np.array(self._small_size) / size
        by_cell = np.moveaxis(directions(epipole, self.points) * small_per_px, -1, 0)
        self._directions = np.ascontiguousarray(by_cell.repeat(_CELL, axis=2), np.float32)

    def products(self, events: Array, change: Array) -> Array:
        """Gives the sums that each cell's correlations need, from the two pictures of one pair, both on the grid.

        The shape is (rows, columns, 2 * shifts + 1): events times change at each shift, the change's energy at each
        shift, and the events' energy. The products of several pairs may be added.
        """
        events = self._shrunk(events)
        change = self._shrunk(change)
        margin = int(np.abs(self._directions).max() * self._shifts_px[-1]) + 2

        out = self.no_products()
        _slide(events, np.pad(change, margin), margin, self._directions, self._shifts_px, out)
        mean_energy = cv2.resize(events**2, out.shape[1::-1], interpolation=cv2.INTER_AREA)
        out[..., -1] = mean_energy * _CELL**2
        return out

    def no_products(self) -> Array:
        """Gives the `products` of a pair in which nothing happens."""
        rows, columns, _ = self.points.shape
        return np.zeros((rows, columns, 2 * len(self._shifts_px) + 1), np.float32)

    def field(
        self,
        products: Array,
        expected_px: Array | float = 0,
        from_depth_px: Array | None = None,
        depth_weight: float = 0,
    ) -> Field:
        """Gives each cell's shift from its `products`. `expected_px` holds where nothing else is known.

        `from_depth_px` is NaN in cells without a depth. It counts `depth_weight` times as much as a sure match.
        """
        expected_px = np.broadcast_to(expected_px, products.shape[:2]).astype(np.float32)
        if from_depth_px is not None:
            has_depth = np.isfinite(from_depth_px).astype(np.float32)
            from_depth_px = np.nan_to_num(from_depth_px)
            expected_px = _filled(from_depth_px, has_depth, expected_px, _DEPTH_WINDOWS)

        shift_px, weight = self._best_shifts(self._scores(products), expected_px)

        if from_depth_px is not None:
            total = weight + depth_weight * has_depth
            shift_px = (weight * shift_px + depth_weight * from_depth_px) / (total + 1e-6)
            weight = np.minimum(total, 1)
        return Field(self.size, self._epipole, _filled(shift_px, weight, expected_px, _MATCH_WINDOWS), weight)

    def _shrunk(self, picture: Array) -> Array:
        """Resizes a picture to whole cells, and keeps only its finest detail."""
        small = cv2.resize(picture, self._small_size, interpolation=cv2.INTER_AREA)
        return smoothed(small, self._small_size, 1.0)[0]

    def _scores(self, products: Array) -> Array:
        """Gives each cell's correlation at each shift, as a blend of those over a near and a wide window."""
        # OpenCV takes at most 128 channels, so the three parts are blurred apart.
        parts = np.split(products, [len(self._shifts_px), -1], axis=2)
        near = [cv2.GaussianBlur(np.ascontiguousarray(part), (0, 0), _NEAR_WINDOW) for part in parts]

        # The wide ones are smooth, and are found for every other cell. `pyrUp` blurs them by one cell more.
        further_sigma = np.sqrt(_WIDE_WINDOW**2 - _NEAR_WINDOW**2 - 1) / 2
        wide = [cv2.GaussianBlur(part[::2, ::2], (0, 0), further_sigma) for part in near]
        wide_scores = cv2.pyrUp(_correlations(*wide), dstsize=products.shape[1::-1])
        return cv2.addWeighted(_correlations(*near), 0.7, wide_scores, 0.3, 0)

    def _best_shifts(self, scores: Array, expected_px: Array) -> tuple[Array, Array]:
        """Gives the shift at which each cell's score peaks, to a fraction of a step, and its weight from 0 to 1."""
        away_px = np.abs(self._shifts_px - expected_px[..., None])
        best = (scores - _PULL_TO_EXPECTED * away_px).argmax(axis=2)
        best = cv2.medianBlur(best.astype(np.float32), 3).astype(int)

        def score_beside(steps: int) -> Array:
            layer = np.clip(best + steps, 0, len(self._shifts_px) - 1)
            return np.take_along_axis(scores, layer[..., None], axis=2)[..., 0]

        # The top of a parabola through the peak and its two neighbours.
        before = score_beside(-1)
        peak = score_beside(0)
        after = score_beside(1)
        curvature = np.maximum(2 * peak - before - after, 1e-3)
        fraction = np.clip((after - before) / 2 / curvature, -1, 1)
        shift_px = self._shifts_px[best] + fraction * np.float32(self._step_px)

        # An edge that runs along the direction matches at every shift, and so says nothing.
        sharpness = peak - np.maximum(score_beside(-3), score_beside(3))
        by_height = np.clip((peak - _LEAST_PEAK) / _PEAK_RAMP, 0, 1)
        by_sharpness = np.clip((sharpness - _LEAST_SHARPNESS) / _SHARPNESS_RAMP, 0, 1)
        return shift_px, by_height * by_sharpness


@dataclass(frozen=True)
class SureShifts:
    """The cells of some fields whose shifts were surely measured."""

    mask: Array
    """True for those cells, as (fields, rows, columns)."""
    points: Array
    """Their centres in pixels of the grid, as (count, 2)."""
    shifts_px: Array


def sure_shifts(fields: list[Field], among: Array | bool = True) -> SureShifts:
    """Gathers the surely measured cells of one or more fields. `among` is a mask of the cells that may be taken."""
    weights = np.array([field.weight for field in fields])
    shifts_px = np.array([field.shift_px for field in fields])
    mask = (weights > _SURE_WEIGHT) & among
    points = cell_points(fields[0].size, fields[0].weight.shape)
    return SureShifts(mask, np.broadcast_to(points, (*mask.shape, 2))[mask], shifts_px[mask])


def _correlations(shared: Array, change_energy: Array, event_energy: Array) -> Array:
    energies = (event_energy[..., None] + _QUIET_EVENTS) * (change_energy + _QUIET_CHANGE)
    return shared / np.sqrt(energies)


def _filled(values: Array, weights: Array, fallback: Array, windows: tuple[float, ...]) -> Array:
    """Gives a weighted mean over the narrowest window that holds enough weight, and `fallback` where none does."""
    both = np.dstack([values * weights, weights]).astype(np.float32)
    filled = fallback
    for window in reversed(windows):
        total, weight = cv2.split(cv2.GaussianBlur(both, (0, 0), window))
        filled = (total + _FALLBACK_WEIGHT * filled) / (weight + _FALLBACK_WEIGHT)
    return filled


@njit(cache=True, nogil=True, fastmath=True)
def _slide(events: Array, change: Array, margin: int, vectors: Array, shifts: Array, out: Array) -> None:
    """Slides the change, which is padded by `margin`, by each shift, and writes each cell's two sums into `out`.

    `vectors` has the x and the y of each cell's direction, as (2, rows of cells, columns of pixels). They are repeated
    for each pixel of a cell so that the loops vectorise. Indices are unsigned, which spares the test for negative ones.
    """
    count = len(shifts)
    width = events.shape[1]
    stride = np.uint64(change.shape[1])
    flat_change = change.ravel()
    flat_events = events.ravel()

    # For each column of pixels: where it reads the change, in whole pixels and in fractions of one, and its sums.
    offsets = np.empty(width, np.int32)
    scratch = np.empty((4, width), np.float32)
    down = scratch[0]
    across = scratch[1]
    shared = scratch[2]
    energy = scratch[3]

    for row in range(out.shape[0]):
        vectors_x = vectors[0, row]
        vectors_y = vectors[1, row]
        for layer in range(count):
            shift = shifts[layer]
            middle = np.float32(margin)
            for u in range(width):
                x = middle - shift * vectors_x[u]
                y = middle - shift * vectors_y[u]
                offsets[u] = np.int32(y) * np.int32(stride) + np.int32(x)
                down[u] = y - np.floor(y)
                across[u] = x - np.floor(x)
                shared[u] = 0
                energy[u] = 0

            # Neighbouring cells slide by nearly the same vector. Those that share its whole pixels go as one strip.
            first = 0
            for last in range(_CELL, width + 1, _CELL):
                if last < width and offsets[np.uint64(last)] == offsets[np.uint64(first)]:
                    continue
                for v in range(row * _CELL, (row + 1) * _CELL):
                    change_row = np.uint64(offsets[first]) + np.uint64(v) * stride
                    event_row = np.uint64(v * width)
                    for u in range(last - first):
                        at = np.uint64(first + u)
                        i = change_row + at
                        j = change_row + at + stride
                        above = flat_change[i] + across[at] * (flat_change[i + np.uint64(1)] - flat_change[i])
                        below = flat_change[j] + across[at] * (flat_change[j + np.uint64(1)] - flat_change[j])
                        value = above + down[at] * (below - above)
                        shared[at] += value * flat_events[event_row + at]
                        energy[at] += value * value
                first = last

            for column in range(out.shape[1]):
                product = square = np.float32(0)
                for u in range(_CELL):
                    product += shared[np.uint64(column * _CELL + u)]
                    square += energy[np.uint64(column * _CELL + u)]
                out[row, column, layer] = product
                out[row, column, count + layer] = square
