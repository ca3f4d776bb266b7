"""Shuffles the events inside the regions that are blurred in the frames."""

import shutil
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Self

import numpy as np

from evmill.anonymising.shuffling import Patch, shuffled, swept_regions
from evmill.arrays import Array
from evmill.artifacts.publishing import AnonymisedEvents
from evmill.artifacts.sensors import StoredEvents
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventStore, EventWriter
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.boxes import areas, clip, map_boxes
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import FrameWarp
from evmill.steps.publish.sightings import RegionSettings, Sightings
from evmill.steps.scopes import View

_Stretch = tuple[int, int, list[Patch] | None]
"""A start and an end, and the patches of that time; None where no sample is near enough to tell."""


class AnonymisedEventsSettings(RegionSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_view(view) if view.params.anonymise.events else None


@step(View, version=1)
def anonymised_events(
    stored: StoredEvents, sightings: Sightings, settings: AnonymisedEventsSettings, out: AnonymisedEvents, task: Task
) -> None:
    store, calibration = stored.open(), sightings.samples.calibration.read()
    visible = stored.mask.read()
    if visible is None:
        visible = np.ones(store.size[::-1], bool)
    rng, blind_us = np.random.default_rng(0), 0
    with new_file(out.events.path) as file:
        writer = EventWriter(file)
        for start_us, end_us, patches in _stretches(store, sightings, settings):
            task.progress((start_us - store.start_us) / (store.end_us - store.start_us))
            if patches is None:
                blind_us += end_us - start_us
            on_sensor = [Patch.whole(store.size)] if patches is None else _on_sensor(patches, calibration)
            for events in store.chunks(start_us, end_us):
                writer.append(shuffled(events, on_sensor, visible, rng))
        writer.finish(store.size)
    for other in (stored.info, stored.triggers, stored.imu, stored.gnss, stored.mask):
        if other.exists():
            shutil.copyfile(other.path, out.folder / other.name)
    if blind_us:
        task.notes.omitted(f"For {blind_us / 1e6:,.2f} s no sample is near, so all events of that time are shuffled.")
    if calibration.frame_camera and FrameWarp(calibration).seen.mean() < 0.99:
        task.notes.unchecked("Outside the frame camera's view nothing looks for faces, so the events stay as they are.")


def _stretches(store: EventStore, sightings: Sightings, settings: AnonymisedEventsSettings) -> Iterator[_Stretch]:
    """Covers all of the events' time. A sample's regions hold for `hold_ms`, or for two periods if that is longer."""
    t_us = sightings.samples.table.read()["t_us"]
    period_us = np.median(np.diff(t_us)) if len(t_us) > 1 else 0
    reach_us = int(max(settings.hold_ms * 1000, 2 * period_us))
    times_us = [min(store.start_us, int(t_us[0])), *t_us.tolist(), max(store.end_us, int(t_us[-1]))]
    regions = chain([None], sightings.regions(settings), [None])
    for (start_us, end_us), (before, after) in zip(pairwise(times_us), pairwise(regions), strict=True):
        patches = swept_regions(before or [], after or [])
        known_until_us = start_us if before is None else min(start_us + reach_us, end_us)
        known_from_us = end_us if after is None else max(end_us - reach_us, known_until_us)
        yield start_us, known_until_us, patches
        if known_until_us < known_from_us:
            yield known_until_us, known_from_us, None
        yield known_from_us, end_us, patches


def _on_sensor(patches: list[Patch], calibration: Calibration) -> list[Patch]:
    """Takes patches from the grid to the event camera's raw pixels."""
    on_grid: Array = np.array([patch.box for patch in patches]).reshape(-1, 4)
    boxes = map_boxes(calibration.grid_to_event, on_grid)
    is_lost = ~np.isfinite(boxes).all(axis=1)  # the lens model may end beyond the grid
    on_grid[is_lost] = clip(on_grid[is_lost], calibration.grid_size)
    boxes[is_lost] = map_boxes(calibration.grid_to_event, on_grid[is_lost])
    scales = np.sqrt(areas(boxes) / np.maximum(areas(on_grid), 1))
    rows = zip(patches, boxes, scales, strict=True)
    return [Patch(box, patch.cell_px * scale) for patch, box, scale in rows if scale > 0]
