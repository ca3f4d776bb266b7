"""Shuffles the events inside the regions that are blurred in the frames."""

import shutil
from typing import Self

import numpy as np

from evmill.anonymising.patches import on_event_sensor, patch_intervals
from evmill.anonymising.shuffling import Patch, shuffled
from evmill.artifacts.publishing import AnonymisedEvents
from evmill.artifacts.sensors import StoredEvents
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.warp import FrameWarp
from evmill.steps.publish.sightings import RegionSettings, Sightings
from evmill.steps.scopes import View

_LEAST_SEEN_SHARE = 0.99
"""If the frame camera sees less than this share of the grid, the user is told that the rest was not searched."""


class AnonymisedEventsSettings(RegionSettings):
    """The settings of a view whose events are to be anonymised."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_view(view) if view.params.anonymise.events else None


@step(View, version=1)
def anonymised_events(
    stored: StoredEvents, sightings: Sightings, settings: AnonymisedEventsSettings, out: AnonymisedEvents, task: Task
) -> None:
    """Writes a copy of a view's stored events in which faces and plates cannot be made out."""
    store = stored.open()
    calibration = sightings.samples.calibration.read()
    t_us = sightings.samples.table.read()["t_us"]
    visible = stored.mask.read()
    if visible is None:
        visible = np.ones(store.size[::-1], bool)

    regions = sightings.regions(settings)
    rng = np.random.default_rng(0)
    unknown_us = 0
    with new_file(out.events.path) as file:
        writer = EventWriter(file)
        for interval in patch_intervals(t_us, regions, store.start_us, store.end_us, settings.hold_ms * 1000):
            task.progress((interval.start_us - store.start_us) / (store.end_us - store.start_us))
            if interval.patches is None:
                unknown_us += interval.end_us - interval.start_us
                patches = [Patch.whole(store.size)]
            else:
                patches = on_event_sensor(interval.patches, calibration)
            for events in store.chunks(interval.start_us, interval.end_us):
                writer.append(shuffled(events, patches, visible, rng))
        writer.finish(store.size)

    for other in (stored.info, stored.triggers, stored.imu, stored.gnss, stored.mask):
        if other.exists():
            shutil.copyfile(other.path, out.folder / other.name)

    if unknown_us:
        task.notes.omitted(f"For {unknown_us / 1e6:,.2f} s no sample is near, so all events of that time are shuffled.")
    if calibration.frame_camera and FrameWarp(calibration).seen.mean() < _LEAST_SEEN_SHARE:
        task.notes.unchecked("Outside the frame camera's view nothing looks for faces, so the events stay as they are.")
