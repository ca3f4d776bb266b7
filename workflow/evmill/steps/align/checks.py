"""Holds one sequence against its rig's calibration: to find its clock, and to notice a bumped camera."""

from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.calibration.pulses import Clock
from evmill.calibration.targetless import align_clock, calibrate, realign
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.steps.align.evidence import gather

_CLOCK_PAIRS = 40
_CHECK_PAIRS = 12
_MOST_CLOCK_UNCERTAINTY_US = 2000


class CheckSettings(StepSettings):
    max_error_px: float
    one_sensor: bool
    is_source: bool
    """It is among the sequences that calibrate its rig."""


def estimate_clock(
    events: FilteredEvents,
    frames: RawFrames,
    calibration: Calibration,
    sync: dict[str, Any],
    table: dict[str, Array],
    task: Task,
) -> tuple[Clock, float]:
    """The clock and its uncertainty. The table's times are corrected in place."""
    assert calibration.event_H_frame is not None
    evidence = gather(events, frames, calibration, table, _CLOCK_PAIRS)
    result = align_clock(evidence, calibration.event_H_frame, sync["offsets_to_try_us"]) if len(evidence) > 1 else None
    if (
        not result
        or not result.verdict.clock_is_unique
        or result.verdict.clock_uncertainty_us > _MOST_CLOCK_UNCERTAINTY_US
    ):
        raise EvmillError(
            f"{task.name}: no single clock offset makes its events match its frames. Record more motion, check that "
            "the cameras have not moved, or give a rough "
            "`sync: {method: estimate, offset_us: ..., max_offset_s: ...}`."
        )
    middles_us = evidence.spans_us.mean(axis=1)
    rate = 2 * result.alignment.drift_us / max(np.ptp(middles_us), 1)
    shifts_us = result.alignment.offset_us + rate * (table["t_us"] - (middles_us.min() + middles_us.max()) / 2)
    table["t_us"] = table["t_us"] + np.rint(shifts_us).astype(np.int64)
    rough = Clock(**sync["clock"])
    clock = Clock(rough.offset_us + round(shifts_us[0]), round(float(rate) * 1e6, 2), rough.origin_us)
    return clock, round(result.verdict.clock_uncertainty_us, 1)


def check_calibration(
    events: FilteredEvents,
    frames: RawFrames,
    calibration: Calibration,
    table: dict[str, Array],
    settings: CheckSettings,
    task: Task,
) -> dict[str, Any]:
    """A calibration that evmill measured must fit; one that the user stated is theirs to keep, with a warning."""
    source = calibration.verdict["source"]
    is_measured = source in ("correlation", "clusters")
    if source == "identity" and settings.one_sensor:
        return {"result": "one sensor"}
    if is_measured and settings.is_source and len(calibration.verdict["sequences"]) == 1:
        return {"result": "calibrated on it"}
    assert calibration.event_H_frame is not None
    evidence = gather(events, frames, calibration, table, _CHECK_PAIRS)
    result = realign(evidence, calibration.event_H_frame) if len(evidence) > 1 else None
    if result and not result.verdict.shows_same_scene:
        result = calibrate(evidence, thorough=False)
    if not result or not result.verdict.shows_same_scene:
        task.notes.warn(
            "Events and frames show no matching motion, so the calibration and the clock could not be checked. "
            "Unless the scene is still, one of them is wrong: look at the overlay in the report."
        )
        return {"result": "no matching motion"}
    shift_px = result.distance_px(calibration.event_H_frame)
    allowed_px = (
        settings.max_error_px + 2 * result.verdict.uncertainty_px + calibration.verdict.get("parallax_at_50_m_px", 0)
    )
    if shift_px > allowed_px:
        fault = f"{task.name}: its events and frames are {shift_px:.1f} px apart under the calibration"
        if is_measured:
            raise EvmillError(
                f"{fault} of its rig, so a camera has moved or the clock is off. Give it a `rig` of its own in "
                "sequence.yaml, check `sync`, or raise `calibration.max_error_px` in params.yaml."
            )
        task.notes.warn(
            f"{fault}, so boxes will miss their events. Check it and `sync`, or use `calibration: targetless`."
        )
    return {"result": "fits" if shift_px <= allowed_px else "off", "shift_px": round(shift_px, 2)}
