"""Measures how well a mapping and a clock fit, on all frame pairs at once.

The event image is cut into cells. In each, the events are regressed on the warped frame change and its gradients,
which gives the cell's own gain and its misfit in pixels.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.calibration.evidence import Evidence, smoothed
from evmill.calibration.mapping import Mapping
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import resized_mask

_CELLS_ACROSS = 20
_MAP_STEP = 4
_LEAST_CELL_PX = 8
_LEAST_CORRELATION = 0.2
_EVENTS, _CHANGE = 0, 1  # the other regressors are the change's two gradients and the events' rate of change


@dataclass(frozen=True)
class CellEvidence:
    """What each cell of the event image says about the alignment at which it was measured."""

    points: Array
    """Cell centres in event pixels."""
    correlation: Array
    energy: Array
    """Of the events, within the frame camera's view."""
    overlap: Array
    """Whether the frame camera sees the cell."""
    information: Array
    """(cells, 4, 4) over the misfit in x and y (pixels), the clock's offset (ms) and its drift (ms per half span)."""
    pull: Array
    """(cells, 4): information times misfit."""
    row_phases: Array
    """The share of its readout by which a rolling shutter delays each cell, from -0.5 to 0.5."""
    normal: Array | None = None
    """With parallax, a misfit counts only along this unit vector."""

    @property
    def misfit_px(self) -> Array:
        """Along the directions that each cell can measure."""
        return self.residual_px(np.zeros((len(self.points), 4)))

    @property
    def strength(self) -> Array:
        """How much each cell says about its place."""
        return self.information[:, 0, 0] + self.information[:, 1, 1]

    @property
    def unexplained(self) -> float:
        """The share of the events' picture that the frames do not account for, from 0 to 1."""
        shares = 1 - np.maximum(self.correlation, 0) ** 2
        return float(np.average(shares, weights=np.sqrt(self.energy) + 1e-12))

    def residual_px(self, corrections: Array) -> Array:
        x, y = (self.pull[:, :2] - (self.information[:, :2] @ corrections[..., None])[..., 0]).T
        xx, xy, yy = self.information[:, 0, 0], self.information[:, 0, 1], self.information[:, 1, 1]
        damping = 0.02 * (xx + yy) + 1e-12
        xx, yy = xx + damping, yy + damping
        misfits = np.array([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)
        return np.hypot(*misfits) if self.normal is None else np.abs(self.normal @ misfits)

    def across(self, way: Array) -> "CellEvidence":
        """With little left of what they say along a unit vector, which parallax accounts for."""
        along = self.information[:, :, :2] @ way
        share = 0.9 / (along[:, :2] @ way + 1e-12)
        information = self.information - along[:, :, None] * along[:, None, :] * share[:, None, None]
        pull = self.pull - along * (self.pull[:, :2] @ way * share)[:, None]
        return replace(self, information=information, pull=pull, normal=np.array([-way[1], way[0]]))


def frame_map(mapping: Mapping, event_size: Size, frame_size: Size) -> Array:
    """For `cv2.remap`, between copies of the two images that are resized to these sizes."""
    (width, height), step = event_size, _MAP_STEP
    knots = pixel_grid((width + 2 * step, height + 2 * step), step) - (step + 1) / 2
    points = map_points(resizing(event_size, mapping.event_size), knots)
    places = map_points(resizing(mapping.frame_size, frame_size), mapping.to_frame(points)).astype(np.float32)
    places = cv2.resize(places, None, fx=step, fy=step)[step : step + height, step : step + width]
    return np.clip(np.nan_to_num(places, nan=-10), -10, 30_000)


class Level:
    """The evidence at one scale of detail. `scale` is in event pixels per frame pixel."""

    def __init__(self, evidence: Evidence, sigma_px: float, scale: float, with_time: bool) -> None:
        self.sigma_px, self.size, self._evidence, self._with_time = sigma_px, evidence.event_size, evidence, with_time
        self._changes = [smoothed(change, evidence.frame_size, sigma_px / scale)[0] for change in evidence.changes]
        self._frame_visible = resized_mask(evidence.frame_visible, self._changes[0].shape[::-1]).astype(np.uint8)
        self.phases = evidence.phases
        self._offsets_us: Array = np.full(len(evidence), np.nan)
        self._readout_us = 0.0
        self._rate_readout_us = 0.0
        self._rate_offsets_us = np.full(len(evidence), np.inf)
        self._parallax: list[Array] = []
        self._parallax_way: Array | None = None

    def remove_parallax(self, moves: list[Array], way: Array) -> None:
        """`moves` are each pair's, in event pixels at any resolution, and run along the unit vector `way`."""
        self._parallax, self._parallax_way = moves, way

    def sums(self, mapping: Mapping, offsets_us: Array, readout_us: float = 0) -> Array:
        """Sums of products of the five regressors, of shape (pairs, rows of cells, columns of cells, 5, 5)."""
        self._mapping = mapping
        if not (np.array_equal(offsets_us, self._offsets_us) and readout_us == self._readout_us):
            self._load_events(offsets_us, readout_us)
        rows, columns = self._events[0].shape
        places = frame_map(mapping, (columns, rows), self._changes[0].shape[::-1])
        seen = cv2.remap(self._frame_visible, places, None, cv2.INTER_NEAREST)
        seen &= resized_mask(self._evidence.event_visible, (columns, rows))
        seen = cv2.erode(seen, np.ones((5, 5), np.uint8), borderValue=0)
        self._seen, self._cell = seen, max(round(max(rows, columns) / _CELLS_ACROSS), _LEAST_CELL_PX)
        shape = -(-rows // self._cell), -(-columns // self._cell)
        self._overlap = cv2.resize(seen.astype(np.float32), shape[::-1], interpolation=cv2.INTER_AREA).ravel() > 0.3
        sums, small_per_px = np.zeros((len(self._changes), *shape, 5, 5)), self._small_H_event[0, 0]
        pixels = pixel_grid((columns, rows)).astype(np.float32)
        for pair, out in enumerate(sums):
            warped = cv2.remap(self._changes[pair], places, None, cv2.INTER_LINEAR)
            if self._parallax:
                moves = cv2.resize(self._parallax[pair], (columns, rows)) * np.float32(small_per_px)
                warped = cv2.remap(warped, pixels - moves, None, cv2.INTER_LINEAR)
            _accumulate(self._events[pair], warped, self._rates[pair], seen, self._cell, small_per_px, out)
        return sums

    def cells(self, sums: Array, pairs: slice | Array = slice(None)) -> CellEvidence:
        """From the result of the last call of `sums`."""
        points = (pixel_grid(sums.shape[2:0:-1]).reshape(-1, 2) + 0.5) * self._cell - 0.5
        sums = sums.reshape(len(sums), -1, 5, 5)[pairs]
        # A sixth regressor, the rate times the pair's phase, measures drift.
        lifts = np.tile(np.eye(6, 5), (len(sums), 1, 1))
        lifts[:, 5, 4] = self.phases[pairs]
        gram = (lifts[:, None] @ sums @ lifts[:, None].transpose(0, 1, 3, 2)).sum(axis=0)
        ee, ef, ff = gram[:, _EVENTS, _EVENTS], gram[:, _EVENTS, _CHANGE], gram[:, _CHANGE, _CHANGE] + 1e-12
        correlation, gain = ef / np.sqrt(ee * ff + 1e-18), ef / ff
        rest = gram - gram[:, :, _CHANGE, None] * gram[:, None, _CHANGE, :] / ff[:, None, None]
        factors = np.column_stack([-gain, -gain, -np.ones_like(gain), -np.ones_like(gain)])
        noise = rest[:, _EVENTS, _EVENTS] + 0.05 * ee + 0.02 * ee.mean() + 1e-12
        weight = np.clip((correlation - _LEAST_CORRELATION) / 0.3, 0, 1) / noise
        information = rest[:, 2:, 2:] * factors[:, :, None] * factors[:, None, :] * weight[:, None, None]
        pull = rest[:, 2:, _EVENTS] * factors * weight[:, None]
        points = map_points(np.linalg.inv(self._small_H_event), points)
        row_phases = self._evidence.row_phases(self._mapping, points)
        cells = CellEvidence(points, correlation, ee, self._overlap, information, pull, row_phases)
        return cells if self._parallax_way is None else cells.across(self._parallax_way)

    @staticmethod
    def pair_correlations(sums: Array) -> Array:
        """Gives each pair's correlation, as a mean over its cells that is weighted by their events."""
        events = sums[..., _EVENTS, _EVENTS]
        shared = sums[..., _EVENTS, _CHANGE] / np.sqrt(sums[..., _CHANGE, _CHANGE] + 1e-12)
        return shared.sum(axis=(1, 2)) / (np.sqrt(events).sum(axis=(1, 2)) + 1e-12)

    def centroids(self) -> Array:
        """Where in each cell the events lie, in event pixels, as of the last call of `sums`."""
        energy = sum(events**2 for events in self._events) * self._seen + 1e-12
        places = pixel_grid(energy.shape[::-1])
        totals = np.dstack([places * energy[..., None], energy])
        for axis in (0, 1):
            totals = np.add.reduceat(totals, np.arange(0, totals.shape[axis], self._cell), axis)
        return map_points(np.linalg.inv(self._small_H_event), (totals[..., :2] / totals[..., 2:]).reshape(-1, 2))

    def _load_events(self, offsets_us: Array, readout_us: float) -> None:
        evidence = self._evidence.rolled(readout_us, self._mapping)

        def smooth_sums(shift_us: float) -> list[Array]:
            sums = evidence.shifted(offsets_us + shift_us).event_sums()
            images = [smoothed(image, self.size, self.sigma_px) for image in sums]
            self._small_H_event = images[0][1]
            return [image for image, _ in images]

        self._offsets_us = offsets_us.copy()
        self._readout_us = readout_us
        self._events = smooth_sums(0)
        step_ms = 2.0 * self.sigma_px
        moved_us = np.abs(offsets_us - self._rate_offsets_us).max() + abs(readout_us - self._rate_readout_us) / 2
        if not self._with_time:
            self._rates = [np.zeros_like(self._events[0])] * len(self._events)
        elif moved_us > 1000 * step_ms:
            sides = zip(smooth_sums(1000 * step_ms), smooth_sums(-1000 * step_ms), strict=True)
            self._rates = [(later - earlier) / np.float32(2 * step_ms) for later, earlier in sides]
            self._rate_offsets_us = self._offsets_us
            self._rate_readout_us = readout_us


@njit(cache=True, nogil=True, fastmath=True)
def _accumulate(events: Array, change: Array, rate: Array, seen: Array, cell: int, scale: float, out: Array) -> None:
    rows, columns = events.shape
    values, half = np.empty((5, cell), np.float32), np.float32(scale / 2)
    for y in range(1, rows - 1):
        for left in range(0, columns, cell):
            count = 0
            for x in range(max(left, 1), min(left + cell, columns - 1)):
                values[0, count], values[1, count], values[4, count] = events[y, x], change[y, x], rate[y, x]
                values[2, count] = (change[y, x + 1] - change[y, x - 1]) * half
                values[3, count] = (change[y + 1, x] - change[y - 1, x]) * half
                count += seen[y, x] != 0
            sums = out[y // cell, left // cell]
            for a in range(5):
                for b in range(a + 1):
                    total = np.float32(0)
                    for k in range(count):
                        total += values[a, k] * values[b, k]
                    sums[a, b] = sums[b, a] = sums[a, b] + total
