"""Which pixels of the grid fired around a sample's time."""

from collections.abc import Callable

from evmill.arrays import Array
from evmill.artifacts.sensors import FilteredEvents
from evmill.events.representations import NO_EVENT, grey
from evmill.events.windows import anchored
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import EventWarp
from evmill.labels.blobs import EVENT_WINDOW_US


def fired_pixels(events: FilteredEvents, calibration: Calibration) -> Callable[[int], Array]:
    store, warp = events.open(), EventWarp(calibration)
    return lambda t_us: (
        warp(grey(store.window(*anchored(t_us, EVENT_WINDOW_US, "middle")), store.size), NO_EVENT) != NO_EVENT
    )
