"""Decides a sequence's samples and their times, and checks the rig's calibration against this sequence."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.alignment import RigCalibration, Samples, Synced
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.calibration.pulses import Clock
from evmill.config.fields import Anchor
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.windows import anchored, dropouts
from evmill.geometry.camera import Camera
from evmill.steps.align.checks import CheckSettings, check_calibration, estimate_clock
from evmill.steps.scopes import View
from evmill.storage.event_store import EventStore


class Settings(CheckSettings):
    window_ms: float
    anchor: Anchor
    period_ms: float | None
    side: str

    @classmethod
    def of(cls, view: View) -> Self:
        triplets, events = view.params.triplets, view.events_path
        return cls.taking(
            triplets,
            period_ms=None if view.cameras.frames else triplets.period_ms,
            side=view.side,
            max_error_px=view.params.calibration.max_error_px,
            one_sensor=view.in_one_file and events is not None and events.suffix.lower() == ".aedat4",
            is_source=view.sequence in view.rig.sources,
        )


@step(View, version=1, mem_mb=2000)
def samples(
    events: FilteredEvents | None,
    frames: RawFrames | None,
    synced: Synced | None,
    rig: RigCalibration,
    settings: Settings,
    out: Samples,
    task: Task,
) -> None:
    calibration = replace(rig.of_side(settings.side), right=None)
    _check_size("frames", frames.size if frames else None, calibration.frame_camera, task)
    _check_size("events", events.stored.size if events else None, calibration.event_camera, task)
    sync, info = synced.info.read() if synced else {}, dict[str, Any]()
    store = events.open() if events else None
    before_us, after_us = anchored(0, round(settings.window_ms * 1000), settings.anchor)
    if frames and synced:
        table = synced.frames.read()
    else:
        assert store and settings.period_ms
        t_us = np.arange(store.start_us - before_us, store.end_us - after_us + 1, round(settings.period_ms * 1000))
        table = {"frame": np.arange(len(t_us)), "t_us": t_us, "exposure_us": np.zeros_like(t_us)}
    clock = Clock(**sync.get("clock", {}))
    if events and frames:
        if sync["method"] == "estimate":
            clock, info["residual_us"] = estimate_clock(events, frames, calibration, sync, table, task)
        info["check"] = check_calibration(events, frames, calibration, table, settings, task)
    if store:
        table = _covered_by_events(task, store, table, (before_us, after_us))
    if sync.get("gnss"):
        table["gnss_t_us"] = Clock(**sync["gnss"]).from_events(table["t_us"])
    out.table.write(table)
    out.calibration.write(replace(calibration, time_offset_us=clock.offset_us, drift_ppm=clock.drift_ppm))
    sync.pop("offsets_to_try_us", None)
    out.info.write(sync | info | {"clock": vars(clock)})


def _check_size(kind: str, size: Size | None, camera: Camera | None, task: Task) -> None:
    if size != (camera and camera.size):
        own, rigs = ("x".join(map(str, s)) if s else "absent" for s in (size, camera and camera.size))
        raise EvmillError(f"{task.name}: its {kind} are {own}, but its rig's are {rigs}. Give it a rig of its own.")


def _covered_by_events(
    task: Task, store: EventStore, table: dict[str, Array], window_us: tuple[int, int]
) -> dict[str, Array]:
    """A frame from before the first event or after the last would get an empty event image, so it is no sample."""
    window_ms = (window_us[1] - window_us[0]) / 1000
    middles_us = table["t_us"] + sum(window_us) // 2
    is_covered = (middles_us >= store.start_us) & (middles_us < store.end_us)
    if not is_covered.any():
        raise EvmillError(
            f"{task.name} has no sample: its events last {(store.end_us - store.start_us) / 1000:,.1f} ms, and no "
            f"{window_ms:g} ms window lies in them. Check `time_unit` and `sync` in sequence.yaml."
        )
    if dropped := int((~is_covered).sum()):
        say = task.notes.warn if dropped > max(2, 0.05 * len(is_covered)) else task.notes.remark
        say(f"{dropped:,} of {len(is_covered):,} frames lie outside the events' time, and are left out.")
    table = {name: column[is_covered] for name, column in table.items()}
    holes_us = store.start_us + 1000 * dropouts(np.diff(store.ms_to_idx))
    following = np.searchsorted(holes_us[:, 1], table["t_us"] + window_us[0], "right")
    table["missing_events"] = np.append(holes_us[:, 0], 2**62)[following] < table["t_us"] + window_us[1]
    if len(holes_us):
        lost_ms, first_s = np.diff(holes_us).sum() / 1000, (holes_us[0, 0] - store.start_us) / 1e6
        task.notes.warn(f"Events stop {len(holes_us):,} times, for {lost_ms:,.0f} ms in all, first {first_s:.3f} s in.")
    return table
