"""The filters in their order. Each sees only what those before it kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.events.filters import BackgroundActivity, Neighbourhood, Refractory
from evmill.events.flicker import find_flicker

FILTERS = ("hot_pixels", "flicker", "refractory", "background", "neighbourhood")
"""An event's verdict is 0 if it is kept, else its filter's place here, from 1."""


@dataclass(frozen=True)
class FilterSettings:
    """The `filters` keys of params.yaml. Zero switches a filter off."""

    hot_pixel_ratio: float = 10
    flicker_hz: Sequence[float] = (100, 120)
    refractory_us: int = 0
    background_us: int = 0
    neighbourhood_events: int = 0
    neighbourhood_radius_px: int = 5
    neighbourhood_us: int = 5000


class Cleaner:
    def __init__(self, size: Size, hot: Array, settings: FilterSettings) -> None:
        self._size, self._hot, self._frequencies_hz = size, hot, settings.flicker_hz
        self._streaming: dict[str, Callable[[Events], Array]] = {}
        if settings.refractory_us:
            self._streaming["refractory"] = Refractory(size, settings.refractory_us)
        if settings.background_us:
            self._streaming["background"] = BackgroundActivity(size, settings.background_us)
        if settings.neighbourhood_events:
            self._streaming["neighbourhood"] = Neighbourhood(
                size, settings.neighbourhood_radius_px, settings.neighbourhood_us, settings.neighbourhood_events
            )

    def judge(self, events: Events, start_us: int, end_us: int) -> Array:
        """The verdict on each event of the next block of time, which is `flicker.BLOCK_US` long or up to twice that."""
        verdicts = np.zeros(len(events), np.uint8)
        # These two work pixel by pixel, so neither needs the other's result.
        for frequency_hz in self._frequencies_hz:
            verdicts[find_flicker(events, self._size, start_us, end_us, frequency_hz)] = 1 + FILTERS.index("flicker")
        if self._hot.any():
            verdicts[self._hot.ravel().take(events.y.astype(np.int32) * self._size[0] + events.x)] = 1
        for name, removes in self._streaming.items():
            kept = np.flatnonzero(verdicts == 0)
            verdicts[kept[removes(events[kept])]] = 1 + FILTERS.index(name)
        return verdicts
