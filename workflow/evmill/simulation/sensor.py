"""An event sensor: each pixel fires whenever its log brightness has changed by its threshold."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

SCENE, FLICKER, NOISE, HOT = range(4)
"""Why an event fired."""

_DARK = 0.02
_FLICKER_STEP_US = 500


@dataclass(frozen=True)
class SensorModel:
    threshold: float = 0.17
    noise_hz: float = 0.3
    hot_pixels: int = 6
    flicker_hz: float = 100.0
    flicker_depth: float = 0.22


class EventSensor:
    def __init__(self, size: Size, model: SensorModel, seed: int) -> None:
        self._size, self._model, self._rng = size, model, np.random.default_rng([seed, 3])
        self._thresholds = model.threshold * self._rng.normal(1, 0.06, size[::-1]).clip(0.7, 1.3).astype(np.float32)
        self.hot_pixels: Array = self._rng.integers(0, size, (model.hot_pixels, 2))
        self._last: tuple[int, Array, Array] | None = None
        self._levels = np.zeros(size[::-1], np.float32)
        self._room = 1 << 16

    def see(self, t_us: int, brightness: Array, lamplight: Array | None = None) -> tuple[Events, Array]:
        """The events since the last call, and the cause of each. Both images are float32 in 0..1."""
        lamplight = np.zeros_like(brightness) if lamplight is None else lamplight
        last, self._last = self._last, (t_us, brightness, lamplight)
        if last is None:
            self._levels[:] = np.log(brightness + _DARK) + self._thresholds * self._rng.uniform(
                -0.5, 0.5, self._levels.shape
            )
            return Events.allocate(0), np.empty(0, np.uint8)
        fine, depth = max((t_us - last[0]) // _FLICKER_STEP_US, 1), self._model.flicker_depth
        times_us = last[0] % 10**8 + np.arange(fine + 1) * (t_us - last[0]) / fine
        waves = depth * np.sin(2 * np.pi * self._model.flicker_hz * 1e-6 * times_us)
        while True:
            levels, rows = self._levels.copy(), np.empty((self._room, 5), np.int32)
            count = _fire(*last, *self._last, waves, depth, self._thresholds, levels, rows)
            if count <= self._room:
                break
            self._room = 2 * count
        self._levels = levels
        rows = np.concatenate([rows[:count], self._noise(t_us - last[0])])
        dt, x, y, p, causes = rows[np.argsort(rows[:, 0], kind="stable")].T
        return Events.of(dt.astype(np.int64) + last[0], x, y, p), causes.astype(np.uint8)

    def _noise(self, duration_us: int) -> Array:
        rng, (width, height) = self._rng, self._size
        stray = rng.integers(0, self._size, (rng.poisson(self._model.noise_hz * width * height * duration_us / 1e6), 2))
        hot = np.repeat(self.hot_pixels, rng.poisson(900 * duration_us / 1e6, len(self.hot_pixels)), axis=0)
        count, causes = len(stray) + len(hot), np.repeat([NOISE, HOT], [len(stray), len(hot)])
        columns = [rng.integers(0, duration_us, count), np.concatenate([stray, hot]), rng.integers(0, 2, count), causes]
        return np.column_stack(columns).astype(np.int32)


@njit(cache=True, nogil=True)
def _fire(
    t0: int,
    bright0: Array,
    lamp0: Array,
    t1: int,
    bright1: Array,
    lamp1: Array,
    waves: Array,
    depth: float,
    thresholds: Array,
    levels: Array,
    rows: Array,
) -> int:
    """Returns the number of events, of which only those that fit are written."""
    fine, count = len(waves) - 1, 0
    for y in range(levels.shape[0]):
        for x in range(levels.shape[1]):
            a, b, threshold = bright0[y, x] + _DARK, bright1[y, x] + _DARK, thresholds[y, x]
            flickers = depth * max(lamp0[y, x] / a, lamp1[y, x] / b) > 0.3 * threshold
            if a == b and not flickers:
                continue
            steps = fine if flickers else 1
            light = a + (lamp0[y, x] * waves[0] if flickers else 0)
            darkest, brightest = np.inf, 0.0  # between these nothing fires, so no logarithm is needed
            for step in range(1, steps + 1):
                share = step / steps
                lamp = (lamp0[y, x] + share * (lamp1[y, x] - lamp0[y, x])) * waves[step] if flickers else 0
                last, light = light, a + share * (b - a) + lamp
                if darkest < light < brightest:
                    continue
                after = np.log(light)
                # The cause is whichever changed the pixel's light more in this step.
                cause = (
                    FLICKER
                    if flickers and abs(lamp1[y, x] * (waves[step] - waves[step - 1])) * steps > abs(b - a)
                    else SCENE
                )
                while abs(after - levels[y, x]) >= threshold:
                    rises = after > levels[y, x]
                    levels[y, x] += threshold if rises else -threshold
                    before = np.log(last)
                    within = min(max((levels[y, x] - before) / (after - before + 1e-12), 0.0), 0.9999)
                    if count < len(rows):
                        rows[count, 0] = int((step - 1 + within) / steps * (t1 - t0))
                        rows[count, 1], rows[count, 2], rows[count, 3], rows[count, 4] = x, y, rises, cause
                    count += 1
                if step < steps:
                    level, reach = levels[y, x], np.float32(0.9999) * threshold
                    darkest, brightest = np.exp(level - reach), np.exp(level + reach)
    return count
