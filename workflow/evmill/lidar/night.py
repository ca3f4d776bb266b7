"""Fuses a dark frame with its events into a brighter, sharper and cleaner one. It needs no weights.

Events during the exposure undo the blur (the double integral of Pan et al., 2019), and events since the last frame
carry that frame forward, so that the two can be averaged against the noise.
"""

from collections.abc import Callable

import cv2
import numpy as np

from evmill.arrays import Array

_DARK = 6.0
_SLICES = 4
_MEMORY = 0.6


def brightened(grey: Array, level: float | None = None) -> Array:
    """A gamma that brings the mean grey `level` to the middle."""
    exponent = min(np.log(0.45) / np.log(np.clip(level or float(grey.mean()), 1, 254) / 255), 1)
    return (255 * (np.clip(grey, 0, 255) / np.float32(255)) ** np.float32(exponent) + 0.5).astype(np.uint8)


class NightFusion:
    def __init__(self, event_sum: Callable[[int, int], Array]) -> None:
        """`event_sum` gives the signed sum of a window's events on the frames' grid."""
        self._event_sum = event_sum
        self._last: tuple[int, Array, Array] | None = None
        self._shared = self._energy = 0.0

    def __call__(self, grey: Array, t_us: int, exposure_us: int) -> Array:
        """Frames must come in order. The result is float32 on the frame's own scale."""
        seen = np.log(grey + np.float32(_DARK))
        level = seen
        if self._last is not None:
            last_us, last_seen, last_level = self._last
            steps = self._event_sum(last_us, t_us)
            contrast = self._contrast(steps, seen - last_seen)
            level = seen - self._blur(t_us, exposure_us, contrast)
            carried = last_level + contrast * cv2.GaussianBlur(steps, (0, 0), 0.7)
            # Where the carried frame is far from the new one, events were lost or clipped: believe the frame.
            surprise = cv2.GaussianBlur(np.square(carried - level), (0, 0), 1.5)
            level = level + _MEMORY / (1 + surprise / (2 * np.median(surprise[::4, ::4]) + 1e-9)) * (carried - level)
        self._last = t_us, seen, level
        return np.exp(level) - np.float32(_DARK)

    def _contrast(self, steps: Array, change: Array) -> float:
        """The sensor's threshold, by regression over all frames so far."""
        steps, change = (cv2.GaussianBlur(image, (0, 0), 2)[::2, ::2] for image in (steps, change))
        self._shared, self._energy = (
            self._shared + float((steps * change).sum()),
            self._energy + float((steps**2).sum()),
        )
        return float(np.clip(self._shared / (self._energy + 1e-9), 0, 1))

    def _blur(self, t_us: int, exposure_us: int, contrast: float) -> Array | float:
        """The log of the exposure's mean brightness over that of its middle."""
        if not exposure_us:
            return 0.0
        offsets_us = ((np.arange(_SLICES) + 0.5) / _SLICES - 0.5) * exposure_us
        sums = (np.sign(o) * self._event_sum(*sorted((t_us, t_us + int(o)))) for o in offsets_us.tolist())
        return np.log(
            sum(np.exp(np.float32(contrast) * cv2.GaussianBlur(s.astype(np.float32), (0, 0), 0.7)) for s in sums)
            / _SLICES
        )
