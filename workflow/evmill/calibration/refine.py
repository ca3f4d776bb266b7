"""Refines a homography, and the clock if asked, on all frame pairs at once.

The event image is cut into cells. In each, the events are regressed on the warped frame change and its gradients,
which gives the cell's own gain and its misfit in pixels. Cells then vote on the homography with robust weights.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.calibration.evidence import Evidence, smoothed
from evmill.geometry.transforms import centre, local_scale, map_points, pixel_grid

MODELS = {
    "fixed": np.zeros((8, 0)),
    "similarity": np.array(
        [[1, 0, 0, 0, 1, 0, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0], np.eye(8)[2], np.eye(8)[5]], np.float64
    ).T,
    "affine": np.eye(8)[:, :6],
    "homography": np.eye(8),
}
"""Each model's parameters, as changes to the first eight entries of a homography on normalised event pixels."""

_CELLS_ACROSS = 20
_LEAST_CELL_PX = 8
_LEAST_CORRELATION = 0.2
_EVENTS, _CHANGE = 0, 1  # the other regressors are the change's two gradients and the events' rate of change


@dataclass(frozen=True)
class Cells:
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

    @property
    def misfit_px(self) -> Array:
        """Along the directions that each cell can measure."""
        return self.residual_px(np.zeros((len(self.points), 4)))

    def residual_px(self, corrections: Array) -> Array:
        left = self.pull[:, :2] - np.einsum("cij,cj->ci", self.information[:, :2], corrections)
        strength = np.trace(self.information[:, :2, :2], axis1=1, axis2=2)[:, None, None]
        damped = self.information[:, :2, :2] + (0.02 * strength + 1e-12) * np.eye(2)
        return np.linalg.norm(np.linalg.solve(damped, left[..., None])[..., 0], axis=1)


class Level:
    """The evidence at one scale of detail."""

    def __init__(self, evidence: Evidence, sigma_px: float, event_H_frame: Array, with_time: bool) -> None:
        self.sigma_px, self.size, self._evidence, self._with_time = sigma_px, evidence.event_size, evidence, with_time
        scale = local_scale(event_H_frame, centre(evidence.frame_size))
        changes = [smoothed(change, evidence.frame_size, sigma_px / scale) for change in evidence.changes]
        self._changes, self._small_H_frame = [image for image, _ in changes], changes[0][1]
        middles = evidence.spans_us.mean(axis=1)
        self.phases = (middles - middles.min()) / max(np.ptp(middles), 1) * 2 - 1
        """Each pair's place in the recording, from -1 to 1."""
        self._offsets_us: Array | None = None

    def sums(self, event_H_frame: Array, offsets_us: Array) -> Array:
        """Sums of products of the five regressors, of shape (pairs, rows of cells, columns of cells, 5, 5)."""
        if self._offsets_us is None or not np.array_equal(offsets_us, self._offsets_us):
            self._load_events(offsets_us)
        warp = self._small_H_event @ event_H_frame @ np.linalg.inv(self._small_H_frame)
        rows, columns = self._events[0].shape
        seen = cv2.warpPerspective(np.ones(self._changes[0].shape, np.uint8), warp, (columns, rows), flags=0)
        seen = cv2.erode(seen, np.ones((5, 5), np.uint8), borderValue=0)
        self._cell = max(round(max(rows, columns) / _CELLS_ACROSS), _LEAST_CELL_PX)
        shape = -(-rows // self._cell), -(-columns // self._cell)
        self._overlap = cv2.resize(seen.astype(np.float32), shape[::-1], interpolation=cv2.INTER_AREA).ravel() > 0.3
        sums = np.zeros((len(self._changes), *shape, 5, 5))
        for events, rate, change, out in zip(self._events, self._rates, self._changes, sums, strict=True):
            warped = cv2.warpPerspective(change, warp, (columns, rows))
            _accumulate(events, warped, rate, seen, self._cell, self._small_H_event[0, 0], out)
        return sums

    def cells(self, sums: Array, pairs: slice | Array = slice(None)) -> Cells:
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
        return Cells(points, correlation, ee, self._overlap, information, pull)

    def _load_events(self, offsets_us: Array) -> None:
        def smooth_sums(shift_us: float) -> list[Array]:
            images = [
                smoothed(image, self.size, self.sigma_px)
                for image in self._evidence.shifted(offsets_us + shift_us).event_sums()
            ]
            self._small_H_event = images[0][1]
            return [image for image, _ in images]

        self._offsets_us, self._events = offsets_us.copy(), smooth_sums(0)
        self._rates = [np.zeros_like(self._events[0])] * len(self._events)
        if self._with_time:
            step_ms = 2.0 * self.sigma_px
            sides = zip(smooth_sums(1000 * step_ms), smooth_sums(-1000 * step_ms), strict=True)
            self._rates = [(later - earlier) / np.float32(2 * step_ms) for later, earlier in sides]


def vote(cells: Cells, size: Size, model: str, clock_terms: int, sigma_px: float, weights: Array | float = 1) -> Array:
    """Eight changes to the homography, then the clock's offset and drift. `clock_terms` of those two are free."""
    free = MODELS[model].shape[1]
    basis = np.zeros((10, free + clock_terms))
    basis[:8, :free], basis[8:, free:] = MODELS[model], np.eye(2)[:, :clock_terms]
    jacobians = _jacobians(cells.points, size) @ basis
    solution, trust = np.zeros(basis.shape[1]), np.ones(len(cells.points))
    for _ in range(6 if len(solution) else 0):
        weighted = jacobians * (trust * weights)[:, None, None]
        normal = np.einsum("cia,cib->ab", weighted, cells.information @ jacobians)
        damping = np.diag(1e-7 * np.diag(normal) + 1e-12)
        solution = np.linalg.solve(normal + damping, np.einsum("cia,ci->a", weighted, cells.pull))
        trust = 1 / (1 + (cells.residual_px(jacobians @ solution) / (0.5 * sigma_px)) ** 2)
    return basis @ solution


def corrections(points: Array, size: Size, change: Array) -> Array:
    """What a vote does at each point: the move in x and y, then the two clock terms."""
    return _jacobians(points, size) @ change


def changed(event_H_frame: Array, size: Size, change: Array) -> Array:
    unit_H_event = _unit_H_event(size)
    step = np.eye(3) + np.append(change[:8], 0).reshape(3, 3)
    return np.linalg.inv(unit_H_event) @ step @ unit_H_event @ event_H_frame


def _unit_H_event(size: Size) -> Array:
    (cx, cy), radius = centre(size), max(size) / 2
    return np.array([[1, 0, -cx], [0, 1, -cy], [0, 0, radius]]) / radius


def _jacobians(points: Array, size: Size) -> Array:
    x, y = map_points(_unit_H_event(size), points).T
    one, zero = np.ones_like(x), np.zeros_like(x)
    jacobians = np.zeros((len(points), 4, 10))
    jacobians[:, 0, :8] = np.column_stack([x, y, one, zero, zero, zero, -x * x, -x * y]) * max(size) / 2
    jacobians[:, 1, :8] = np.column_stack([zero, zero, zero, x, y, one, -x * y, -y * y]) * max(size) / 2
    jacobians[:, 2, 8] = jacobians[:, 3, 9] = 1
    return jacobians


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
            for a in range(5):
                for b in range(a + 1):
                    total = np.float32(0)
                    for k in range(count):
                        total += values[a, k] * values[b, k]
                    out[y // cell, left // cell, a, b] += total
    for a in range(5):
        for b in range(a):
            out[:, :, b, a] = out[:, :, a, b]
