"""Finds the pixels of the grid that fired around a sample's time."""

from collections.abc import Callable

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.sensors import FilteredEvents
from evmill.events.representations import NO_EVENT, grey
from evmill.events.windows import anchored
from evmill.geometry.warp import EventWarp
from evmill.labels.detectors.blobs import EVENT_WINDOW_US


def fired_pixels(events: FilteredEvents, samples: Samples) -> Callable[[int], Array]:
    """Gives a function from a time in microseconds to the mask of the visible pixels that fired around it."""
    store = events.open()
    warp = EventWarp(samples.calibration.read())
    visible = samples.visible()

    def fired_at(t_us: int) -> Array:
        window_us = anchored(t_us, EVENT_WINDOW_US, "middle")
        raw = grey(store.window(*window_us), store.size)
        return visible & (warp(raw, NO_EVENT) != NO_EVENT)

    return fired_at
