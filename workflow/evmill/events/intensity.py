"""Intensity images from events alone, by leaky integration (Scheerlinck et al., 2018). It needs no weights."""

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Events, Size


class Integrator:
    """Sums each pixel's polarities while the sum fades, so what was there before the recording is forgotten."""

    def __init__(self, size: Size, fade_us: float) -> None:
        self._sums, self._times = np.zeros(size[::-1], np.float32), np.zeros(size[::-1], np.int64)
        self._rate = 1 / fade_us

    def add(self, events: Events) -> None:
        _integrate(events.t, events.x, events.y, events.p, self._rate, self._sums, self._times)

    def image(self, t_us: int) -> Array:
        """Log intensity at a time after the last added event, stretched to 8 bits."""
        level = cv2.GaussianBlur(self._sums * np.exp(np.minimum(self._times - t_us, 0) * self._rate), (0, 0), 0.8)
        reach = max(float(np.percentile(np.abs(level), 97)), 1e-3)
        return np.clip(128 + level * (127 / reach), 0, 255).astype(np.uint8)


@njit(cache=True, nogil=True)
def _integrate(t: Array, x: Array, y: Array, p: Array, rate: float, sums: Array, times: Array) -> None:
    for i in range(len(t)):
        if y[i] < sums.shape[0] and x[i] < sums.shape[1]:
            faded = sums[y[i], x[i]] * np.exp(min(times[y[i], x[i]] - t[i], 0) * rate)
            sums[y[i], x[i]], times[y[i], x[i]] = faded + 2 * np.int64(p[i] & 1) - 1, t[i]
