"""The filters in their order. Each sees only what those before it kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.events.filters import BackgroundActivity, Neighbourhood, Refractory
from evmill.events.flicker import find_flicker
from evmill.events.pixels import by_place, look_up, places_of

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
        self._size, self._frequencies_hz = size, settings.flicker_hz
        self._by_place = by_place(np.where(hot, _verdict("hot_pixels"), 0))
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
        return self.judge_in_turn(events, self.judge_by_pixel(events, start_us, end_us))

    def judge_by_pixel(self, events: Events, start_us: int, end_us: int) -> Array:
        """Finds hot pixels and flicker, which need no other block."""
        places = places_of(events.x, events.y, self._size)
        verdicts = look_up(places, self._by_place)
        flickers = find_flicker(events, places, self._size, start_us, end_us, self._frequencies_hz)
        verdicts[flickers[verdicts[flickers] == 0]] = _verdict("flicker")
        return verdicts

    def judge_in_turn(self, events: Events, verdicts: Array) -> Array:
        """Adds the verdicts of the filters that remember earlier blocks."""
        for name, removes in self._streaming.items():
            kept = np.flatnonzero(verdicts == 0)
            verdicts[kept[removes(events[kept])]] = _verdict(name)
        return verdicts


def _verdict(name: str) -> int:
    return 1 + FILTERS.index(name)
