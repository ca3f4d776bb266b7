"""Decides a sequence's samples and their times."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigCalibration, Samples
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, Frames
from evmill.artifacts.storage.event_store import EventStore
from evmill.calibration.clocks.pulses import Clock
from evmill.config.fields import Anchor
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.events.windows import anchored, touch_holes
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.steps.align.checks import check_mounting, check_sizes
from evmill.steps.align.instants import CameraTimes, Instants
from evmill.steps.scopes import View


class SamplesSettings(StepSettings):
    """The window of a sample's events, and the period of the samples of a view without frames."""

    window_ms: float
    anchor: Anchor
    period_ms: float | None
    """The time between samples, or None for a view whose frames give the times."""
    side: str

    @classmethod
    def of(cls, view: View) -> Self:
        check_mounting(view)
        triplets = view.params.triplets
        period_ms = None if view.cameras.frames else triplets.period_ms
        return cls.taking(triplets, period_ms=period_ms, side=view.side)


@step(View, version=5)
def samples(
    events: FilteredEvents | None,
    frames: Frames | None,
    own: CameraTimes,
    other: Annotated[CameraTimes | None, At(lambda view: view.other_side)],
    trim: Trimmed | None,
    rig: RigCalibration,
    settings: SamplesSettings,
    out: Samples,
    task: Task,
) -> None:
    """Writes a view's table of samples, its calibration with its own clock, and what the user's masks keep."""
    calibration = replace(rig.of_side(settings.side), right=None)
    check_sizes(events, frames, calibration, task.name)

    window_us = anchored(0, round(settings.window_ms * 1000), settings.anchor)
    instants = Instants(task.name, window_us, trim, task.notes)
    if settings.period_ms:
        table = instants.of_events(own, other, settings.side == "left", round(settings.period_ms * 1000))
    else:
        table = instants.of_frames(own, other)

    info = own.synced.info.read() if own.synced else {}
    if events:
        starts_us = table["t_us"] + window_us[0]
        ends_us = table["t_us"] + window_us[1]
        holes_us = _holes_between(events.open(), starts_us[0], ends_us[-1], task)
        table["missing_events"] = touch_holes(starts_us, ends_us, holes_us)
        if len(holes_us):
            info["holes_us"] = holes_us.tolist()
    if info.get("gnss"):
        table["gnss_t_us"] = Clock(**info["gnss"]).from_events(table["t_us"])

    frame_mask = frames.mask.read() if frames else None
    event_mask = events.stored.mask.read() if events else None
    if frame_mask is not None or event_mask is not None:
        out.unmasked.write(_unmasked(frame_mask, event_mask, calibration))

    clock = Clock(**info.get("clock", {}))
    out.table.write(table)
    out.calibration.write(replace(calibration, time_offset_us=clock.offset_us, drift_ppm=clock.drift_ppm))
    out.info.write(info | {"clock": vars(clock)})


def _holes_between(store: EventStore, start_us: int, end_us: int, task: Task) -> Array:
    """Gives the start and end of each time in a span in which the event camera sent nothing, and notes them."""
    holes_us = store.holes_us()
    is_within = (holes_us[:, 1] > start_us) & (holes_us[:, 0] < end_us)
    holes_us = holes_us[is_within]
    if len(holes_us):
        lost_ms = np.diff(holes_us).sum() / 1000
        first_s = (holes_us[0, 0] - store.start_us) / 1e6
        task.notes.omitted(
            f"Events stop {len(holes_us):,} times, for {lost_ms:,.0f} ms in all, first {first_s:.3f} s in."
        )
    return holes_us


def _unmasked(frame_mask: Array | None, event_mask: Array | None, calibration: Calibration) -> Array:
    """Gives True for each pixel of the grid that takes nothing from a raw pixel which either mask hides."""
    unmasked = np.ones(calibration.grid_size[::-1], bool)
    if frame_mask is not None:
        hidden = np.uint8(255) * ~frame_mask
        unmasked &= FrameWarp(calibration)(hidden) == 0
    if event_mask is not None:
        hidden = np.uint8(255) * ~event_mask
        unmasked &= EventWarp(calibration)(hidden) == 0
    return unmasked
