"""Which pixels of the grid fired around a sample's time."""

from collections.abc import Callable

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.sensors import FilteredEvents
from evmill.events.representations import NO_EVENT, grey
from evmill.events.windows import anchored
from evmill.geometry.warp import EventWarp
from evmill.labels.detectors.blobs import EVENT_WINDOW_US


def fired_pixels(events: FilteredEvents, samples: Samples) -> Callable[[int], Array]:
    store, warp, visible = events.open(), EventWarp(samples.calibration.read()), samples.visible()

    def fired_at(t_us: int) -> Array:
        image = grey(store.window(*anchored(t_us, EVENT_WINDOW_US, "middle")), store.size)
        return visible & (warp(image, NO_EVENT) != NO_EVENT)

    return fired_at
