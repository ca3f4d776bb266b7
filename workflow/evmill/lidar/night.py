"""Fuses a dark frame with its events into a brighter, sharper and cleaner one. It needs no weights.

Events during the exposure undo the blur (the double integral of Pan et al., 2019), and events since the last frame
carry that frame forward, so that the two can be averaged against the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.warp import grey as grey_of

_BLACK_OFFSET = 6.0
"""This many grey levels are added before the logarithm, which would otherwise blow up the noise of black pixels."""
_SLICES = 4
"""The brightness during an exposure is sampled at this many times."""
_MEMORY = 0.6
"""The carried frame has at most this share in the result. The rest is the new frame's, so that errors fade."""
_TARGET_LEVEL = 0.45
"""A picture's mean is brightened to this share of white."""
_EVENT_BLUR_PX = 0.7
"""Sums of events are blurred by this much, since a single pixel's are coarse steps."""
_COLOUR_BLUR_PX = 2
"""The colours of a dark frame are blurred by this much. Events cannot take the noise out of them."""


class _LastFrame(NamedTuple):
    t_us: int
    measured_log: Array
    fused_log: Array


class NightFusion:
    """Fuses the frames of one sequence with their events. The frames must come in order."""

    def __init__(self, event_sum: Callable[[int, int], Array]) -> None:
        """Takes a function that gives the signed sum of the events between two times, on the frames' grid."""
        self._event_sum = event_sum
        self._last: _LastFrame | None = None
        self._sum_of_products = 0.0
        self._sum_of_squares = 0.0

    def __call__(self, grey: Array, t_us: int, exposure_us: int) -> Array:
        """Gives the fused grey frame, as float32 on the frame's own scale. `t_us` is the middle of the exposure."""
        measured_log = np.log(grey + np.float32(_BLACK_OFFSET))
        fused_log = measured_log
        if self._last is not None:
            steps = self._event_sum(self._last.t_us, t_us)
            contrast = self._update_contrast(steps, measured_log - self._last.measured_log)
            sharp_log = measured_log - self._motion_blur(t_us, exposure_us, contrast)
            carried_log = self._last.fused_log + contrast * _blurred(steps, _EVENT_BLUR_PX)
            fused_log = _blended(sharp_log, carried_log)
        self._last = _LastFrame(t_us, measured_log, fused_log)
        return np.exp(fused_log) - np.float32(_BLACK_OFFSET)

    def in_colour(self, bgr: Array, t_us: int, exposure_us: int) -> Array:
        """Gives a float32 BGR frame with the fused brightness, and the frame's own colours."""
        colour = _blurred(bgr, _COLOUR_BLUR_PX).astype(np.float32)
        change = self(grey_of(bgr), t_us, exposure_us) - grey_of(colour)
        return colour + change[..., None]

    def _update_contrast(self, steps: Array, log_change: Array) -> float:
        """Gives the event sensor's threshold, by a regression over this pair of frames and all before it."""
        steps = _blurred(steps, 2)[::2, ::2]
        log_change = _blurred(log_change, 2)[::2, ::2]
        self._sum_of_products += float((steps * log_change).sum())
        self._sum_of_squares += float((steps**2).sum())
        return float(np.clip(self._sum_of_products / (self._sum_of_squares + 1e-9), 0, 1))

    def _motion_blur(self, t_us: int, exposure_us: int, contrast: float) -> Array | float:
        """Gives the logarithm of the exposure's mean brightness over that at its middle."""
        if not exposure_us:
            return 0.0
        offsets_us = ((np.arange(_SLICES) + 0.5) / _SLICES - 0.5) * exposure_us
        total: Array | float = 0.0
        for offset_us in offsets_us.tolist():
            start_us, end_us = sorted((t_us, t_us + int(offset_us)))
            steps = (np.sign(offset_us) * self._event_sum(start_us, end_us)).astype(np.float32)
            total = total + np.exp(np.float32(contrast) * _blurred(steps, _EVENT_BLUR_PX))
        return np.log(total / _SLICES)


def brightened(picture: Array, level: float) -> Array:
    """Gives an 8-bit picture, with the gamma that lifts the grey `level` to about the middle. It never darkens."""
    share_of_white = np.clip(level or float(picture.mean()), 1, 254) / 255
    exponent = min(np.log(_TARGET_LEVEL) / np.log(share_of_white), 1)
    lifted = (np.clip(picture, 0, 255) / np.float32(255)) ** np.float32(exponent)
    return (255 * lifted + 0.5).astype(np.uint8)


def _blended(new_log: Array, carried_log: Array) -> Array:
    """Averages the new frame with the carried one. Where they lie far apart, events were lost, and the new one wins."""
    difference = carried_log - new_log
    surprise = _blurred(np.square(difference), 1.5)
    usual_surprise = 2 * np.median(surprise[::4, ::4]) + 1e-9
    return new_log + _MEMORY / (1 + surprise / usual_surprise) * difference


def _blurred(image: Array, sigma_px: float) -> Array:
    return cv2.GaussianBlur(image, (0, 0), sigma_px)
