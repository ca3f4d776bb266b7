"""Runs the noise filters in their order, and gives each event a verdict: kept, or removed by which filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.events.filters import BackgroundActivity, Neighbourhood, Refractory
from evmill.events.flicker import find_flicker
from evmill.events.pixels import as_table, look_up, places_of

FILTERS = ("hot_pixels", "flicker", "refractory", "background", "neighbourhood")
"""The filters in their order. An event's verdict is 0 if it is kept, or else its filter's number here, from 1."""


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
    """Judges a recording's events block by block. An event's verdict names the first filter that removes it."""

    def __init__(self, size: Size, hot: Array, settings: FilterSettings) -> None:
        """`hot` is a boolean image of the sensor that marks its hot pixels."""
        self._size = size
        self._flicker_hz = settings.flicker_hz
        self._verdict_by_place = as_table(np.where(hot, _verdict_of("hot_pixels"), 0))

        self._stateful_filters: dict[str, Callable[[Events], Array]] = {}
        if settings.refractory_us:
            self._stateful_filters["refractory"] = Refractory(size, settings.refractory_us)
        if settings.background_us:
            self._stateful_filters["background"] = BackgroundActivity(size, settings.background_us)
        if settings.neighbourhood_events:
            self._stateful_filters["neighbourhood"] = Neighbourhood(
                size, settings.neighbourhood_radius_px, settings.neighbourhood_us, settings.neighbourhood_events
            )

    def judge(self, events: Events, start_us: int, end_us: int) -> Array:
        """Gives the verdict on each event of the next block, which lasts `flicker.BLOCK_US` or up to twice that."""
        verdicts = self.judge_by_pixel(events, start_us, end_us)
        return self.judge_in_turn(events, verdicts)

    def judge_by_pixel(self, events: Events, start_us: int, end_us: int) -> Array:
        """Gives the verdicts on hot pixels and flicker. They need no other block, so blocks may come in any order."""
        places = places_of(events.x, events.y, self._size)
        verdicts = look_up(places, self._verdict_by_place)

        flickering = find_flicker(events, places, self._size, start_us, end_us, self._flicker_hz)
        is_not_hot = verdicts[flickering] == 0
        verdicts[flickering[is_not_hot]] = _verdict_of("flicker")
        return verdicts

    def judge_in_turn(self, events: Events, verdicts: Array) -> Array:
        """Adds, in place, the verdicts of the filters that remember earlier blocks. Blocks must come in order.

        Each of these filters sees only the events that all filters before it kept.
        """
        for name, removes in self._stateful_filters.items():
            kept = np.flatnonzero(verdicts == 0)
            is_removed = removes(events[kept])
            verdicts[kept[is_removed]] = _verdict_of(name)
        return verdicts


def _verdict_of(filter_name: str) -> int:
    return 1 + FILTERS.index(filter_name)
