"""The evidence at one level of detail, on which a mapping and a clock are measured for all pairs at once.

A level's `sigma_px` is the blur of its pictures, in event pixels. A fit reaches about that far, so it goes from the
coarse level through the middle one to the finest.
"""

from math import ceil

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence, smoothed
from evmill.calibration.fit.cells import CellSums
from evmill.calibration.mapping import Mapping
from evmill.geometry.transforms import pixel_grid
from evmill.geometry.warp import resized_mask

COARSE_SIDE = 64
"""The longer side of the events' picture at the coarse level, in pixels. It is small enough to try every shift."""

_FINEST_SIDE = 640
"""The same at the finest level, at most. A larger sensor is shrunk, which bounds the time of a fit."""
_LEAST_SIGMA_PX = 1.2
"""The blur of a level in its own pixels. With less, the gradients would follow the noise of single events."""
_CELLS_ACROSS = 20
"""The number of cells along the longer side of the picture."""
_LEAST_CELL_PX = 8
"""The least side of a cell, in the level's pixels. A smaller one holds too little for a regression."""
_LEAST_SEEN_SHARE = 0.3
"""A cell belongs to the common view if both cameras see more than this share of it."""
_RATE_STEP_MS_PER_PX = 2.0
"""The events' rate of change is a central difference over this many ms to each side, for each pixel of blur."""


def coarse_sigma_px(evidence: Evidence) -> float:
    """Gives the blur of the coarse level, on which the search works."""
    return _LEAST_SIGMA_PX * max(evidence.event_size) / COARSE_SIDE


def middle_sigma_px(evidence: Evidence, mapping: Mapping) -> float:
    """Gives the blur of the middle level, on which rival alignments are compared."""
    return max(coarse_sigma_px(evidence) / 4, 2 * finest_sigma_px(evidence, mapping))


def finest_sigma_px(evidence: Evidence, mapping: Mapping) -> float:
    """Gives the blur of the finest level, which is no finer than a pixel of the shrunk frames."""
    frame_pixel_px = mapping.scale * evidence.frame_size[0] / evidence.changes[0].shape[1]
    large_sensor_px = _LEAST_SIGMA_PX * max(evidence.event_size) / _FINEST_SIDE
    return max(_LEAST_SIGMA_PX, frame_pixel_px, large_sensor_px)


class DetailLevel:
    """Holds both cameras' pictures at one blur, and compares them under any mapping and clock.

    `scale` is in event pixels per frame pixel. Only `with_time` can the cells say anything about the clock.
    """

    def __init__(self, evidence: Evidence, sigma_px: float, scale: float, with_time: bool = False) -> None:
        self.sigma_px = sigma_px
        self.phases = evidence.phases
        self._evidence = evidence
        self._events = _EventPictures(evidence, sigma_px, with_time)
        self._changes = [smoothed(change, evidence.frame_size, sigma_px / scale)[0] for change in evidence.changes]
        self._change_size = self._changes[0].shape[::-1]
        self._frame_visible = resized_mask(evidence.frame_visible, self._change_size).astype(np.uint8)
        self._parallax_moves: list[Array] = []
        self._parallax_direction: Array | None = None

    def remove_parallax(self, moves: list[Array], direction: Array) -> None:
        """Has each pair's change moved by its parallax from now on.

        `moves` are in event pixels, at any resolution, and run along the unit vector `direction`.
        """
        self._parallax_moves = moves
        self._parallax_direction = direction

    def sums(self, mapping: Mapping, offsets_us: Array, readout_us: float = 0) -> CellSums:
        """Warps the frames' changes onto the events, and sums their products. Each pair has its own offset."""
        events = self._events
        events.retime(mapping, offsets_us, readout_us)
        rows, columns = events.pictures[0].shape
        size = columns, rows
        places = mapping.frame_map(size, self._change_size)
        seen = self._seen_by_both(places)

        cell_side = max(round(max(size) / _CELLS_ACROSS), _LEAST_CELL_PX)
        cell_rows = ceil(rows / cell_side)
        cell_columns = ceil(columns / cell_side)
        seen_share = cv2.resize(seen.astype(np.float32), (cell_columns, cell_rows), interpolation=cv2.INTER_AREA)

        products = np.zeros((len(self._changes), cell_rows, cell_columns, 5, 5))
        small_per_px = events.small_H_event[0, 0]
        pixels = pixel_grid(size).astype(np.float32)
        for pair, out in enumerate(products):
            change = cv2.remap(self._changes[pair], places, None, cv2.INTER_LINEAR)
            if self._parallax_moves:
                moves = cv2.resize(self._parallax_moves[pair], size) * np.float32(small_per_px)
                change = cv2.remap(change, pixels - moves, None, cv2.INTER_LINEAR)
            _add_products(events.pictures[pair], change, events.rates[pair], seen, cell_side, small_per_px, out)

        return CellSums(
            products=products,
            cell_side=cell_side,
            event_H_small=np.linalg.inv(events.small_H_event),
            event_pictures=events.pictures,
            seen=seen,
            overlap=seen_share.ravel() > _LEAST_SEEN_SHARE,
            evidence=self._evidence,
            mapping=mapping,
            parallax_direction=self._parallax_direction,
        )

    def _seen_by_both(self, places: Array) -> Array:
        """Gives 1 for each pixel in both cameras' views, less a rim in which the blur mixes in what lies outside."""
        seen = cv2.remap(self._frame_visible, places, None, cv2.INTER_NEAREST)
        seen &= resized_mask(self._evidence.event_visible, seen.shape[::-1])
        return cv2.erode(seen, np.ones((5, 5), np.uint8), borderValue=0)


class _EventPictures:
    """Holds the events' blurred picture of each pair, and sums the events again only when the clock has moved."""

    pictures: list[Array]
    rates: list[Array]
    """How fast each picture changes as its window moves later, per ms."""
    small_H_event: Array

    def __init__(self, evidence: Evidence, sigma_px: float, with_time: bool) -> None:
        self._evidence = evidence
        self._sigma_px = sigma_px
        self._with_time = with_time

        # The clocks at which the pictures and the rates were made. At first they are unlike any real one.
        self._offsets_us: Array = np.full(len(evidence), np.nan)
        self._readout_us = 0.0
        self._rate_offsets_us: Array = np.full(len(evidence), np.inf)
        self._rate_readout_us = 0.0

    def retime(self, mapping: Mapping, offsets_us: Array, readout_us: float) -> None:
        """Brings the pictures to a clock. The rates follow only once it has moved by more than their own step."""
        if np.array_equal(offsets_us, self._offsets_us) and readout_us == self._readout_us:
            return
        evidence = self._evidence.rolled(readout_us, mapping)
        self._offsets_us = offsets_us.copy()
        self._readout_us = readout_us
        self.pictures = self._smoothed_sums(evidence.shifted(offsets_us))
        if not self._with_time:
            self.rates = [np.zeros_like(self.pictures[0])] * len(self.pictures)
            return

        step_ms = _RATE_STEP_MS_PER_PX * self._sigma_px
        step_us = 1000 * step_ms
        moved_us = np.abs(offsets_us - self._rate_offsets_us).max() + abs(readout_us - self._rate_readout_us) / 2
        if moved_us > step_us:
            later = self._smoothed_sums(evidence.shifted(offsets_us + step_us))
            earlier = self._smoothed_sums(evidence.shifted(offsets_us - step_us))
            span_ms = np.float32(2 * step_ms)
            self.rates = [(after - before) / span_ms for after, before in zip(later, earlier, strict=True)]
            self._rate_offsets_us = self._offsets_us
            self._rate_readout_us = readout_us

    def _smoothed_sums(self, evidence: Evidence) -> list[Array]:
        pictures = []
        for summed in evidence.event_sums():
            picture, self.small_H_event = smoothed(summed, evidence.event_size, self._sigma_px)
            pictures.append(picture)
        return pictures


@njit(cache=True, nogil=True, fastmath=True)
def _add_products(events: Array, change: Array, rate: Array, seen: Array, cell: int, scale: float, out: Array) -> None:
    """Adds the products of the five regressors at each `seen` pixel to its cell's 5x5 matrix in `out`.

    `scale` is in the pictures' pixels per event pixel, so that the gradients are per event pixel.
    """
    rows, columns = events.shape
    values = np.empty((5, cell), np.float32)
    half = np.float32(scale / 2)
    for y in range(1, rows - 1):
        for left in range(0, columns, cell):
            # Gathers one row of one cell. The next pixel overwrites one that is not seen, which spares a branch.
            count = 0
            for x in range(max(left, 1), min(left + cell, columns - 1)):
                values[0, count] = events[y, x]
                values[1, count] = change[y, x]
                values[2, count] = (change[y, x + 1] - change[y, x - 1]) * half
                values[3, count] = (change[y + 1, x] - change[y - 1, x]) * half
                values[4, count] = rate[y, x]
                count += seen[y, x] != 0

            sums = out[y // cell, left // cell]
            for a in range(5):
                for b in range(a + 1):
                    total = np.float32(0)
                    for k in range(count):
                        total += values[a, k] * values[b, k]
                    sums[a, b] = sums[b, a] = sums[a, b] + total
