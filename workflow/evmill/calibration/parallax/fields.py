"""How far each part of a frame lies from its events.

After the calibration's mapping, what is left runs along one direction, and its length follows the inverse depth. So
the change of log intensity is slid along that direction, and compared with the signed sum of events.
"""

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.calibration.evidence import smoothed
from evmill.geometry.parallax import Field, cell_points, directions

_CELL = 4
_MOST_SIDE = 640
_QUIET_EVENTS, _QUIET_CHANGE = 0.05, 0.0015  # energies of a cell in which there is only noise
_NEAR_WINDOW, _WIDE_WINDOW = 1.3, 3.0  # in cells
_PULL_TO_EXPECTED = 0.006  # of correlation, per pixel


class Matcher:
    def __init__(self, size: Size, epipole: Array, reach_px: float) -> None:
        self.size, self._epipole = size, epipole
        self._step_px = max(max(size) / _MOST_SIDE, 1)
        columns, rows = (max(round(side / self._step_px / _CELL), 2) for side in size)
        self._small_size = columns * _CELL, rows * _CELL
        self.points = cell_points(size, (rows, columns))
        layers = int(np.ceil(reach_px / self._step_px))
        self._shifts_px = np.arange(-layers, layers + 1, dtype=np.float32) * np.float32(self._step_px)
        small_per_px = np.array(self._small_size) / size
        ways = np.moveaxis(directions(epipole, self.points) * small_per_px, -1, 0)
        self._ways = np.ascontiguousarray(ways.repeat(_CELL, axis=2), np.float32)

    def products(self, events: Array, change: Array) -> Array:
        """(rows, columns, 2 * shifts + 1), from the two pictures of one pair of frames, both on the grid.

        The products of several pairs may be added.
        """
        small = (cv2.resize(image, self._small_size, interpolation=cv2.INTER_AREA) for image in (events, change))
        events, change = (smoothed(image, self._small_size, 1.0)[0] for image in small)
        margin = int(np.abs(self._ways).max() * self._shifts_px[-1]) + 2
        out = self.no_products()
        _slide(events, np.pad(change, margin), margin, self._ways, self._shifts_px, out)
        out[..., -1] = cv2.resize(events**2, out.shape[1::-1], interpolation=cv2.INTER_AREA) * _CELL**2
        return out

    def no_products(self) -> Array:
        return np.zeros((*self.points.shape[:2], 2 * len(self._shifts_px) + 1), np.float32)

    def field(
        self,
        products: Array,
        expected_px: Array | float = 0,
        from_depth_px: Array | None = None,
        depth_weight: float = 0,
    ) -> Field:
        """Gives the shifts. `expected_px` holds where nothing else is known.

        `from_depth_px` is NaN in cells without a depth. It counts `depth_weight` times as much as a sure match.
        """
        expected_px = np.broadcast_to(expected_px, products.shape[:2]).astype(np.float32)
        if from_depth_px is not None:
            measured = np.isfinite(from_depth_px).astype(np.float32)
            expected_px = _filled(np.nan_to_num(from_depth_px), measured, expected_px, (0.5, 1.5, 4, 12))
        scores, away_px = self._scores(products), np.abs(self._shifts_px - expected_px[..., None])
        best = (scores - _PULL_TO_EXPECTED * away_px).argmax(axis=2).astype(np.float32)
        best = cv2.medianBlur(best, 3).astype(int)

        def at(offset: int) -> Array:
            layer = np.clip(best + offset, 0, len(self._shifts_px) - 1)
            return np.take_along_axis(scores, layer[..., None], axis=2)[..., 0]

        before, peak, after = at(-1), at(0), at(1)
        between = np.clip((after - before) / 2 / np.maximum(2 * peak - before - after, 1e-3), -1, 1)
        shift_px = self._shifts_px[best] + between * np.float32(self._step_px)
        # An edge that runs along the direction matches at every shift, and so says nothing.
        sharpness = peak - np.maximum(at(-3), at(3))
        weight = np.clip((peak - 0.35) / 0.35, 0, 1) * np.clip((sharpness - 0.03) / 0.2, 0, 1)
        if from_depth_px is not None:
            total = weight + depth_weight * measured
            shift_px = (weight * shift_px + depth_weight * np.nan_to_num(from_depth_px)) / (total + 1e-6)
            weight = np.minimum(total, 1)
        return Field(self.size, self._epipole, _filled(shift_px, weight, expected_px, (0.7, 2.5)), weight)

    def _scores(self, products: Array) -> Array:
        """Correlations over a near and a wide window. The wide ones are smooth, and are found for every other cell."""
        # OpenCV takes at most 128 channels, so the three parts are blurred apart.
        parts = np.split(products, [len(self._shifts_px), -1], axis=2)
        near = [cv2.GaussianBlur(np.ascontiguousarray(part), (0, 0), _NEAR_WINDOW) for part in parts]
        rest = np.sqrt(_WIDE_WINDOW**2 - _NEAR_WINDOW**2 - 1) / 2  # `pyrUp` blurs by one cell
        wide = [cv2.GaussianBlur(part[::2, ::2], (0, 0), rest) for part in near]
        spread = cv2.pyrUp(_correlations(*wide), dstsize=products.shape[1::-1])
        return cv2.addWeighted(_correlations(*near), 0.7, spread, 0.3, 0)


def _correlations(shared: Array, change: Array, events: Array) -> Array:
    return shared / np.sqrt((events[..., None] + _QUIET_EVENTS) * (change + _QUIET_CHANGE))


def _filled(values: Array, weights: Array, elsewhere: Array, windows: tuple[float, ...]) -> Array:
    """A weighted mean over the narrowest window that holds enough weight."""
    pair = np.dstack([values * weights, weights]).astype(np.float32)
    for window in reversed(windows):
        total, weight = cv2.split(cv2.GaussianBlur(pair, (0, 0), window))
        elsewhere = (total + 0.02 * elsewhere) / (weight + 0.02)
    return elsewhere


@njit(cache=True, nogil=True, fastmath=True)
def _slide(events: Array, change: Array, margin: int, ways: Array, shifts: Array, out: Array) -> None:
    """Neighbouring cells slide by nearly the same vector, so those that share its whole pixels go as one strip.

    `ways` has the x and the y of each row of cells, repeated for each pixel of a cell, so that the loops vectorise.
    """
    count, width, stride = len(shifts), events.shape[1], np.uint64(change.shape[1])
    changes, fired, sums = change.ravel(), events.ravel(), np.empty((4, width), np.float32)
    down, across, shared, energy = sums[0], sums[1], sums[2], sums[3]
    offsets = np.empty(width, np.int32)
    for row in range(out.shape[0]):
        ways_x, ways_y = ways[0, row], ways[1, row]
        for layer in range(count):
            shift, middle = shifts[layer], np.float32(margin)
            for u in range(width):
                x, y = middle - shift * ways_x[u], middle - shift * ways_y[u]
                offsets[u] = np.int32(y) * np.int32(stride) + np.int32(x)
                down[u], across[u], shared[u], energy[u] = y - np.floor(y), x - np.floor(x), 0, 0
            first = 0
            for last in range(_CELL, width + 1, _CELL):
                if last < width and offsets[np.uint64(last)] == offsets[np.uint64(first)]:
                    continue
                for v in range(row * _CELL, (row + 1) * _CELL):
                    upper, own = np.uint64(offsets[first]) + np.uint64(v) * stride, np.uint64(v * width)
                    for u in range(last - first):
                        at = np.uint64(first + u)
                        i, j = upper + at, upper + at + stride
                        above = changes[i] + across[at] * (changes[i + np.uint64(1)] - changes[i])
                        below = changes[j] + across[at] * (changes[j + np.uint64(1)] - changes[j])
                        value = above + down[at] * (below - above)
                        shared[at] += value * fired[own + at]
                        energy[at] += value * value
                first = last
            for column in range(out.shape[1]):
                product = square = np.float32(0)
                for u in range(_CELL):
                    product += shared[np.uint64(column * _CELL + u)]
                    square += energy[np.uint64(column * _CELL + u)]
                out[row, column, layer], out[row, column, count + layer] = product, square
