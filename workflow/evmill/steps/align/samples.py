"""Decides a sequence's samples and their times."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigCalibration, Samples
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, Frames
from evmill.artifacts.storage.event_store import EventStore
from evmill.calibration.pulses import Clock
from evmill.config.fields import Anchor
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.events.windows import anchored, touch_holes
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.steps.align.checks import check_sizes
from evmill.steps.align.instants import CameraTimes, Instants
from evmill.steps.align.rig_inputs import check_mounting
from evmill.steps.scopes import View


class SamplesSettings(StepSettings):
    window_ms: float
    anchor: Anchor
    period_ms: float | None
    side: str

    @classmethod
    def of(cls, view: View) -> Self:
        check_mounting(view)
        triplets = view.params.triplets
        return cls.taking(triplets, period_ms=None if view.cameras.frames else triplets.period_ms, side=view.side)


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
    calibration = replace(rig.of_side(settings.side), right=None)
    check_sizes(events, frames, calibration, task)
    window_us = anchored(0, round(settings.window_ms * 1000), settings.anchor)
    instants = Instants(task.name, window_us, trim, task.notes)
    if settings.period_ms:
        table = instants.of_events(own, other, settings.side == "left", round(settings.period_ms * 1000))
    else:
        table = instants.of_frames(own, other)
    info = own.synced.info.read() if own.synced else {}
    clock = Clock(**info.get("clock", {}))
    if events:
        holes_us = _holes(events.open(), table["t_us"], window_us, task)
        table["missing_events"] = touch_holes(table["t_us"] + window_us[0], table["t_us"] + window_us[1], holes_us)
        if len(holes_us):
            info["holes_us"] = holes_us.tolist()
    if info.get("gnss"):
        table["gnss_t_us"] = Clock(**info["gnss"]).from_events(table["t_us"])
    frame_mask = frames.mask.read() if frames else None
    event_mask = events.stored.mask.read() if events else None
    if frame_mask is not None or event_mask is not None:
        out.unmasked.write(_unmasked(frame_mask, event_mask, calibration))
    out.table.write(table)
    out.calibration.write(replace(calibration, time_offset_us=clock.offset_us, drift_ppm=clock.drift_ppm))
    out.info.write(info | {"clock": vars(clock)})


def _holes(store: EventStore, t_us: Array, window_us: tuple[int, int], task: Task) -> Array:
    """Gives the start and end of each time among the samples in which the event camera sent nothing."""
    holes_us = store.holes_us()
    holes_us = holes_us[(holes_us[:, 1] > t_us[0] + window_us[0]) & (holes_us[:, 0] < t_us[-1] + window_us[1])]
    if len(holes_us):
        lost_ms, first_s = np.diff(holes_us).sum() / 1000, (holes_us[0, 0] - store.start_us) / 1e6
        task.notes.omitted(
            f"Events stop {len(holes_us):,} times, for {lost_ms:,.0f} ms in all, first {first_s:.3f} s in."
        )
    return holes_us


def _unmasked(frame_mask: Array | None, event_mask: Array | None, calibration: Calibration) -> Array:
    unmasked = np.ones(calibration.grid_size[::-1], bool)
    if frame_mask is not None:
        unmasked &= FrameWarp(calibration)(np.uint8(255) * ~frame_mask) == 0
    if event_mask is not None:
        unmasked &= EventWarp(calibration)(np.uint8(255) * ~event_mask) == 0
    return unmasked
