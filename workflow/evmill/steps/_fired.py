"""Which pixels of the grid fired around a sample's time."""

from collections.abc import Callable

from evmill.arrays import Array
from evmill.events.representations import NO_EVENT, grey
from evmill.events.windows import anchored
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import EventWarp
from evmill.labels.blobs import EVENT_WINDOW_US
from evmill.steps._inputs import filtered_events
from evmill.steps.job import Job


def fired_pixels(job: Job, calibration: Calibration) -> Callable[[int], Array]:
    store, warp = filtered_events(job), EventWarp(calibration)
    return lambda t_us: (
        warp(grey(store.window(*anchored(t_us, EVENT_WINDOW_US, "middle")), store.size), NO_EVENT) != NO_EVENT
    )
