"""Intensity images from events alone, by leaky integration (Scheerlinck et al., 2018). It needs no weights."""

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size

_BLUR_SIGMA_PX = 0.8
"""The image is blurred by this much, to soften the steps of single events."""
_FULL_SCALE_PERCENTILE = 97
"""Levels beyond this percentile become black or white, so that a few busy pixels do not make the rest grey."""
_LEAST_FULL_SCALE = 1e-3
"""The full scale is at least this many events, so that an empty image is not divided by 0."""


class Integrator:
    """Sums each pixel's polarities while the sum fades, so what was there before the recording is forgotten."""

    def __init__(self, size: Size, fade_us: float) -> None:
        """A sum fades to 1/e of its value in `fade_us`."""
        width, height = size
        self._sums = np.zeros((height, width), np.float32)
        self._last_us = np.zeros((height, width), np.int64)
        self._fade_per_us = 1 / fade_us

    def add(self, events: Events) -> None:
        """Takes the next chunk of the stream."""
        _integrate(events.t, events.x, events.y, events.p, self._fade_per_us, self._sums, self._last_us)

    def image(self, t_us: int) -> Array:
        """Gives the log intensity at a time after the last added event, stretched to 8 bits around 128."""
        fading = np.exp(np.minimum(self._last_us - t_us, 0) * self._fade_per_us)
        level = cv2.GaussianBlur(self._sums * fading, (0, 0), _BLUR_SIGMA_PX)

        full_scale = float(np.percentile(np.abs(level), _FULL_SCALE_PERCENTILE))
        full_scale = max(full_scale, _LEAST_FULL_SCALE)
        return np.clip(128 + level * (127 / full_scale), 0, 255).astype(np.uint8)


@njit(cache=True, nogil=True)
def _integrate(t: Array, x: Array, y: Array, p: Array, fade_per_us: float, sums: Array, last_us: Array) -> None:
    """Fades each event's pixel since its last event, and adds 1 or -1. It skips events outside the sensor."""
    rows, columns = sums.shape
    for i in range(len(t)):
        row = y[i]
        column = x[i]
        if row < rows and column < columns:
            fading = np.exp(min(last_us[row, column] - t[i], 0) * fade_per_us)
            faded = sums[row, column] * fading
            sums[row, column] = faded + 2 * np.int64(p[i] & 1) - 1
            last_us[row, column] = t[i]
