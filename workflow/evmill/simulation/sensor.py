"""Simulates an event sensor: each pixel fires whenever its log brightness has changed by its threshold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

SCENE, FLICKER, NOISE, HOT = range(4)
"""The causes of an event."""

_DARK = 0.02
"""This is added to every brightness, so that black has a logarithm and dark pixels fire less."""
_THRESHOLD_SPREAD = 0.06
"""The standard deviation of the pixels' thresholds, as a share of their mean."""
_HOT_PIXEL_HZ = 900
"""The mean rate at which a hot pixel fires."""
_FLICKER_STEP_US = 500
"""A flickering pixel's light is computed in steps of this length: twenty in a period of 100 Hz."""
_MIN_FLICKER_THRESHOLDS = 0.3
"""Flicker is left out where it changes a pixel's log brightness by less than this share of its threshold."""
_FIRST_CAPACITY = 1 << 16
"""The number of events that a step has room for at first. The room grows when a step needs more."""


@dataclass(frozen=True)
class SensorModel:
    """A sensor's response and noise, and the flicker of the lamps that it sees."""

    threshold: float = 0.17
    """The mean change of log brightness for one event."""
    noise_hz: float = 0.3
    """The mean rate of each pixel's random events."""
    hot_pixels: int = 6
    flicker_hz: float = 100.0
    flicker_depth: float = 0.22
    """The amplitude of the flicker, as a share of the lamps' light."""


class _SensorLight(NamedTuple):
    """The light on the sensor at one time."""

    t_us: int
    brightness: Array
    lamplight: Array


class EventSensor:
    """Turns pictures into events. The light is interpolated linearly between one picture and the next."""

    def __init__(self, size: Size, model: SensorModel, seed: int) -> None:
        self._size = size
        self._model = model
        self._rng = np.random.default_rng([seed, 3])
        factors = self._rng.normal(1, _THRESHOLD_SPREAD, size[::-1]).clip(0.7, 1.3)
        self._thresholds = model.threshold * factors.astype(np.float32)
        self.hot_pixels: Array = self._rng.integers(0, size, (model.hot_pixels, 2))
        """The x and y of each hot pixel."""
        self._levels = np.zeros(size[::-1], np.float32)
        """The log brightness at which each pixel last fired."""
        self._last: _SensorLight | None = None
        self._capacity = _FIRST_CAPACITY

    def see(self, t_us: int, brightness: Array, lamplight: Array | None = None) -> tuple[Events, Array]:
        """Gives the events since the last call, and the cause of each. The first call gives none.

        Both images are float32 in 0..1. `lamplight` is the part of `brightness` that flickers.
        """
        if lamplight is None:
            lamplight = np.zeros_like(brightness)
        last = self._last
        self._last = now = _SensorLight(t_us, brightness, lamplight)
        if last is None:
            offsets = self._thresholds * self._rng.uniform(-0.5, 0.5, self._levels.shape)
            self._levels[:] = np.log(brightness + _DARK) + offsets
            return Events.allocate(0), np.empty(0, np.uint8)

        rows = np.concatenate([self._signal(last, now), self._noise(t_us - last.t_us)])
        in_order = np.argsort(rows[:, 0], kind="stable")
        delays_us, x, y, polarity, causes = rows[in_order].T
        events = Events.of(delays_us.astype(np.int64) + last.t_us, x, y, polarity)
        return events, causes.astype(np.uint8)

    def _signal(self, start: _SensorLight, end: _SensorLight) -> Array:
        """Gives the events that the change of light causes, as rows of µs after `start`, x, y, polarity and cause."""
        duration_us = end.t_us - start.t_us
        steps = max(duration_us // _FLICKER_STEP_US, 1)
        times_us = start.t_us % 10**8 + np.arange(steps + 1) * duration_us / steps
        depth = self._model.flicker_depth
        waves = depth * np.sin(2 * np.pi * self._model.flicker_hz * 1e-6 * times_us)

        while True:
            levels = self._levels.copy()
            rows = np.empty((self._capacity, 5), np.int32)
            count = _fire(*start, *end, waves, depth, self._thresholds, levels, rows)
            if count <= self._capacity:
                self._levels = levels
                return rows[:count]
            self._capacity = 2 * count

    def _noise(self, duration_us: int) -> Array:
        """Draws the random events and those of hot pixels, in rows like those of `_signal`."""
        rng = self._rng
        width, height = self._size
        random_count = rng.poisson(self._model.noise_hz * width * height * duration_us / 1e6)
        random_pixels = rng.integers(0, self._size, (random_count, 2))
        hot_counts = rng.poisson(_HOT_PIXEL_HZ * duration_us / 1e6, len(self.hot_pixels))
        hot_pixels = np.repeat(self.hot_pixels, hot_counts, axis=0)

        pixels = np.concatenate([random_pixels, hot_pixels])
        delays_us = rng.integers(0, duration_us, len(pixels))
        polarities = rng.integers(0, 2, len(pixels))
        causes = np.repeat([NOISE, HOT], [len(random_pixels), len(hot_pixels)])
        return np.column_stack([delays_us, pixels, polarities, causes]).astype(np.int32)


@njit(cache=True, nogil=True)
def _fire(
    start_us: int,
    start_brightness: Array,
    start_lamplight: Array,
    end_us: int,
    end_brightness: Array,
    end_lamplight: Array,
    waves: Array,
    flicker_depth: float,
    thresholds: Array,
    levels: Array,
    rows: Array,
) -> int:
    """Writes the events between two pictures into `rows`, as far as they fit, and gives the number of all of them.

    `waves` is the flicker at even steps from start to end. `levels` are updated as the pixels fire.
    """
    count = 0
    for y in range(levels.shape[0]):
        for x in range(levels.shape[1]):
            start = start_brightness[y, x] + _DARK
            end = end_brightness[y, x] + _DARK
            start_lamp = start_lamplight[y, x]
            end_lamp = end_lamplight[y, x]
            threshold = thresholds[y, x]
            flicker = flicker_depth * max(start_lamp / start, end_lamp / end)
            flickers = flicker > _MIN_FLICKER_THRESHOLDS * threshold
            if start == end and not flickers:
                continue

            steps = 1
            light = start
            if flickers:
                steps = len(waves) - 1
                light = start + start_lamp * waves[0]
            # Between these two nothing fires, so no logarithm is needed.
            darkest = np.inf
            brightest = 0.0
            for step in range(1, steps + 1):
                share = step / steps
                last_light = light
                light = start + share * (end - start)
                if flickers:
                    light += (start_lamp + share * (end_lamp - start_lamp)) * waves[step]
                if darkest < light < brightest:
                    continue

                # The cause is whichever changed the pixel's light more in this step.
                cause = SCENE
                if flickers and abs(end_lamp * (waves[step] - waves[step - 1])) * steps > abs(end - start):
                    cause = FLICKER
                log_after = np.log(light)
                while abs(log_after - levels[y, x]) >= threshold:
                    rises = log_after > levels[y, x]
                    levels[y, x] += threshold if rises else -threshold
                    log_before = np.log(last_light)
                    crossing = (levels[y, x] - log_before) / (log_after - log_before + 1e-12)
                    within_step = min(max(crossing, 0.0), 0.9999)
                    if count < len(rows):
                        rows[count, 0] = int((step - 1 + within_step) / steps * (end_us - start_us))
                        rows[count, 1] = x
                        rows[count, 2] = y
                        rows[count, 3] = rises
                        rows[count, 4] = cause
                    count += 1

                if step < steps:
                    reach = np.float32(0.9999) * threshold
                    darkest = np.exp(levels[y, x] - reach)
                    brightest = np.exp(levels[y, x] + reach)
    return count
