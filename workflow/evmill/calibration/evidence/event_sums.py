"""Signed sums of a camera's events over windows of time, undistorted."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from evmill.arrays import Array, Events
from evmill.calibration.evidence import lag
from evmill.events.representations import signed_sum
from evmill.geometry.camera import Camera
from evmill.geometry.warp import Undistorter

Window = Callable[[int, int], Events]
"""Gives the events of [start, end)."""

_REMEMBERED = 40
"""The number of sums that are cached. A fit asks for the same windows again and again, unless it moves the clock."""


class EventSums:
    """Sums a camera's events over windows of time, and caches the latest sums.

    With `delays_us`, each raw pixel's window lies that much later, as the rows of a rolling shutter do.
    """

    def __init__(
        self, window: Window, undistort: Undistorter, delays_us: Array | None = None, remembered: int = _REMEMBERED
    ) -> None:
        self.window = window
        self.undistort = undistort
        self._delays_us = delays_us
        self.between = lru_cache(remembered)(self._between)

    @property
    def camera(self) -> Camera:
        return self.undistort.camera

    def _between(self, start_us: int, end_us: int, is_prompt: bool) -> Array:
        """Sums a window. A prompt sum lacks the sensor's lag, but is slower, and blind to faint changes."""
        if is_prompt:
            events = self._events(start_us - lag.MARGIN_US, end_us + lag.MARGIN_US)
            return self.undistort(lag.prompt_sum(events, self.camera.size, start_us, end_us))
        return self.undistort(signed_sum(self._events(start_us, end_us), self.camera.size))

    def _events(self, start_us: int, end_us: int) -> Events:
        """Gives the events of a window, with each pixel's delay taken off its times."""
        if self._delays_us is None:
            return self.window(start_us, end_us)

        earliest_us = start_us + int(self._delays_us.min())
        latest_us = end_us + int(self._delays_us.max())
        events = self.window(earliest_us, latest_us)
        t_us = events.t - self._delays_us[events.y, events.x]
        rows = np.flatnonzero((t_us >= start_us) & (t_us < end_us))
        return Events(t_us, events.x, events.y, events.p)[rows]
