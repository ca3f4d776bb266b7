"""Holds a view's frames against its events: first their times, and then the rig's calibration."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import CheckedClock, RigCalibration, Synced
from evmill.calibration.clocks.frame_tables import FrameTable
from evmill.calibration.clocks.pulses import Clock
from evmill.calibration.consistency import ConsistencyCheck
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.fitting import Alignment
from evmill.calibration.parallax.baseline import has_baseline, may_show_parallax
from evmill.calibration.recording import PairedRecording
from evmill.calibration.timing.estimate import follow_clock
from evmill.calibration.timing.result import Timing
from evmill.calibration.timing.trials import Known
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.steps.align.checks import check_sizes
from evmill.steps.align.evidence import CameraStreams
from evmill.steps.scopes import View

_ESTIMATE_PAIRS = 40
"""The number of pairs that a clock is estimated from, in each stretch."""
_CHECK_PAIRS = 12
"""The number of pairs that a clock and a calibration are checked on. Every sequence pays for them, so they are few."""


class ClockSettings(StepSettings):
    """The settings that the checks of one view depend on."""

    max_error_px: float
    corrects_parallax: bool
    one_sensor: bool
    """Its events and frames come from one sensor's file."""
    is_source: bool
    """It is among the sequences that calibrate its rig."""
    side: str
    readout_us: int | None
    """The frame camera's readout time, if it is stated."""
    source_number: int | None
    """Its place among the sequences that calibrate its rig."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        events_path = view.events_path
        sources = view.rig.sources
        if view.cameras.frames is None:
            return None
        is_source = view.sequence in sources
        is_aedat4 = events_path is not None and events_path.suffix.lower() == ".aedat4"
        return cls(
            max_error_px=view.params.calibration.max_error_px,
            corrects_parallax=view.params.calibration.parallax == "auto",
            one_sensor=view.in_one_file and is_aedat4,
            is_source=is_source,
            side=view.side,
            readout_us=view.cameras.frames.readout_us,
            source_number=sources.index(view.sequence) if is_source else None,
        )


@step(View, version=5)
def clock(
    streams: CameraStreams, synced: Synced, rig: RigCalibration, settings: ClockSettings, out: CheckedClock, task: Task
) -> None:
    """Writes the frames' times as the events show them. A wrong clock that the user has stated stops the sequence."""
    calibration = rig.of_side(settings.side)
    check_sizes(streams.events, streams.frames, calibration, task.name)
    table = synced.frames.read()
    info = synced.info.read()
    if info["method"] == "estimate":
        table, info = _estimated(streams, calibration, table, info, task)

    recording = streams.recording(calibration, table, task.threads)
    evidence = recording.evidence(_CHECK_PAIRS)
    timing = rig.timing_of(settings.side, settings.source_number)
    if timing is None:
        timing = _measure_timing(recording, evidence, calibration, settings.readout_us)

    mended = recording.retimed(timing)
    if timing.changes_times:
        evidence = mended.evidence(_CHECK_PAIRS)
        if info["is_stated"]:
            task.notes.stop("clock", _objection(timing, table, info, task.name))
        else:
            _tell_mend(timing, table, mended.table, task.notes)
            info["clock"] = vars(timing.after(Clock(**info["clock"]), table))
            table = mended.table
    if timing.readout_us and settings.readout_us is None:
        task.notes.mended(
            f"Its frames have a rolling shutter, which takes {timing.readout_us / 1000:.1f} ms from the first row to "
            "the last. Every row is brought to the sample's instant. `frames: {readout_us: ...}` states another time."
        )

    consistency = ConsistencyCheck(
        calibration=calibration,
        max_error_px=settings.max_error_px,
        corrects_parallax=settings.corrects_parallax,
        one_sensor=settings.one_sensor,
        is_source=settings.is_source,
        name=task.name,
        notes=task.notes,
    )
    info["check"] = consistency.run(evidence, timing.readout_us)
    info["readout_us"] = timing.readout_us
    info["error_us"] = _error_us(timing, table, mended.table)
    out.frames.write(table)
    out.info.write(info)


def _estimated(
    streams: CameraStreams, calibration: Calibration, table: FrameTable, info: dict[str, Any], task: Task
) -> tuple[FrameTable, dict[str, Any]]:
    """Makes a rough clock exact, now that the cameras are aligned. Gives the new table and the new info."""
    usable = streams.covered(table)

    def gather(rows: Array, t_us: Array) -> Evidence:
        return streams.gather(calibration, {"frame": usable["frame"][rows], "t_us": t_us}, _ESTIMATE_PAIRS)

    offsets_us = info.pop("offsets_to_try_us")
    fit = follow_clock(usable["t_us"], gather, calibration.base_H_frame, offsets_us, may_show_parallax(calibration))
    if fit is None:
        raise EvmillError(
            f"{task.name}: no single clock offset makes its events match its frames. Record more motion, check that "
            "the cameras have not moved, or give a rough "
            "`sync: {method: estimate, offset_us: ..., max_offset_s: ...}`."
        )
    if fit.followed_us < np.ptp(usable["t_us"]):
        task.notes.unchecked(
            f"Its clock could be followed only over the middle {fit.followed_us / 1e6:,.0f} s, and may be off further "
            "out. Use `sync: trigger`, or split the recording with `trim`."
        )

    t_us = fit.clock.to_events(table["t_us"])
    rough = Clock(**info["clock"])  # its origin is the first frame's stamp
    exact = replace(rough, offset_us=int(t_us[0]) - rough.origin_us, drift_ppm=round(fit.clock.drift_ppm, 2))
    return table | {"t_us": t_us}, info | {"clock": vars(exact), "residual_us": fit.uncertainty_us}


def _measure_timing(
    recording: PairedRecording, evidence: Evidence, calibration: Calibration, stated_readout_us: int | None
) -> Timing:
    """Checks the frames' times against the events, under the rig's calibration."""
    readout_us = stated_readout_us
    if readout_us is None:
        readout_us = calibration.verdict.get("readout_us", 0)
    start = Alignment(evidence.mapping_of(calibration.base_H_frame), readout_us=readout_us)
    known = Known(
        mapping=True,
        readout=stated_readout_us is not None,
        may_have_parallax=may_show_parallax(calibration),
        has_baseline=has_baseline(calibration),
    )
    return recording.check_timing(evidence, start, known).timing


def _error_us(timing: Timing, written: FrameTable, mended: FrameTable) -> int | None:
    """Gives how far the written times may be off. That includes a fault which a person has accepted."""
    if timing.error_us is None:
        return None
    written_us = written["t_us"][np.isin(written["frame"], mended["frame"])]
    return timing.error_us + int(np.abs(written_us - mended["t_us"]).max())


def _objection(timing: Timing, table: FrameTable, info: dict[str, Any], name: str) -> str:
    """Says what is wrong with a stated clock, and how to mend it."""
    fault = f"{name}: its clock is stated, but the events show that {timing.describe_faults(table)}."
    if timing.slips or timing.clock.drift_ppm:
        return f"{fault} Mend the times, cut that part off with `trim`, or have them found with `sync: estimate`."
    offset_us = info["stated_offset_us"] + timing.first_shift_us(table)
    return f"{fault} Set `sync: {{method: {info['method']}, offset_us: {offset_us}}}`."


def _tell_mend(timing: Timing, table: FrameTable, mended: FrameTable, notes: Notes) -> None:
    """Notes what was wrong with the times, and how many frames the mend has cost."""
    notes.mended(f"The events show that {timing.describe_faults(table)}. The times are mended.")
    lost = len(table["frame"]) - len(mended["frame"])
    if lost:
        notes.omitted(f"{lost:,} frames lie so near a slip of the clock that their times are not known.")
