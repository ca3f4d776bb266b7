"""Holds a view's frames against its events: first their times, and then the rig's calibration."""

from typing import Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import CheckedClock, RigCalibration, Synced
from evmill.calibration.evidence import Evidence
from evmill.calibration.fitting import Alignment
from evmill.calibration.mapping import Mapping
from evmill.calibration.pulses import Clock
from evmill.calibration.timing.estimate import follow_clock
from evmill.calibration.timing.result import Timing
from evmill.calibration.timing.trials import Known
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.steps.align.checks import CheckSettings, check_calibration, check_sizes, has_baseline, may_show_parallax
from evmill.steps.align.evidence import CameraStreams, covered, gather, timing_of, with_timing
from evmill.steps.scopes import View

_ESTIMATE_PAIRS = 40
_CHECK_PAIRS = 12


class ClockSettings(CheckSettings):
    side: str
    readout_us: int | None
    source_number: int | None
    """Its place among the sequences that calibrate its rig."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        events = view.events_path
        sources = view.rig.sources
        if view.cameras.frames is None:
            return None
        return cls(
            side=view.side,
            readout_us=view.cameras.frames.readout_us,
            source_number=sources.index(view.sequence) if view.sequence in sources else None,
            max_error_px=view.params.calibration.max_error_px,
            corrects_parallax=view.params.calibration.parallax == "auto",
            one_sensor=view.in_one_file and events is not None and events.suffix.lower() == ".aedat4",
            is_source=view.sequence in sources,
        )


@step(View, version=5)
def clock(
    streams: CameraStreams, synced: Synced, rig: RigCalibration, settings: ClockSettings, out: CheckedClock, task: Task
) -> None:
    calibration = rig.of_side(settings.side)
    check_sizes(streams.events, streams.frames, calibration, task)
    table = synced.frames.read()
    info = synced.info.read()
    if info["method"] == "estimate":
        table, info = _estimated(streams, calibration, table, info, task)

    evidence = gather(streams, calibration, table, _CHECK_PAIRS)
    timing = rig.timing_of(settings.side, settings.source_number)
    timing = timing or _measured(streams, calibration, table, evidence, settings)
    mended = with_timing(table, timing)
    if timing.changes_times:
        evidence = gather(streams, calibration, mended, _CHECK_PAIRS)
        if info["is_stated"]:
            task.notes.stop("clock", _objection(timing, table, info, task.name))
        else:
            _tell(timing, table, mended, task.notes)
            info["clock"] = vars(_followed_by(Clock(**info["clock"]), timing, table))
            table = mended
    if timing.readout_us and settings.readout_us is None:
        task.notes.mended(
            f"Its frames have a rolling shutter, which takes {timing.readout_us / 1000:.1f} ms from the first row to "
            "the last. Every row is brought to the sample's instant. `frames: {readout_us: ...}` states another time."
        )
    info["check"] = check_calibration(evidence, timing.readout_us, calibration, settings, task)
    info["readout_us"] = timing.readout_us
    info["error_us"] = _error_us(timing, table, mended)
    out.frames.write(table)
    out.info.write(info)


def _estimated(
    streams: CameraStreams, calibration: Calibration, table: dict[str, Array], info: dict[str, Any], task: Task
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Makes a rough clock exact, now that the cameras are aligned."""
    usable = covered(streams, table)

    def evidence(rows: Array, t_us: Array) -> Evidence:
        return gather(streams, calibration, {"frame": usable["frame"][rows], "t_us": t_us}, _ESTIMATE_PAIRS)

    offsets_us = info.pop("offsets_to_try_us")
    fit = follow_clock(usable["t_us"], evidence, calibration.base_H_frame, offsets_us, may_show_parallax(calibration))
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
    origin_us = info["clock"]["origin_us"]
    t_us = fit.clock.to_events(table["t_us"])
    exact = Clock(int(t_us[0]) - origin_us, round(fit.clock.drift_ppm, 2), origin_us)
    return table | {"t_us": t_us}, info | {"clock": vars(exact), "residual_us": fit.uncertainty_us}


def _measured(
    streams: CameraStreams,
    calibration: Calibration,
    table: dict[str, Array],
    evidence: Evidence,
    settings: ClockSettings,
) -> Timing:
    mapping = Mapping.of(calibration.base_H_frame, evidence.frame_size, evidence.event_size)
    readout_us = calibration.verdict.get("readout_us", 0) if settings.readout_us is None else settings.readout_us
    known = Known(
        mapping=True,
        readout=settings.readout_us is not None,
        may_have_parallax=may_show_parallax(calibration),
        has_baseline=has_baseline(calibration),
    )
    return timing_of(streams, calibration, table, evidence, Alignment(mapping, readout_us=readout_us), known).timing


def _followed_by(clock: Clock, timing: Timing, table: dict[str, Array]) -> Clock:
    """Gives the clock from the frames' own stamps to the mended times."""
    return Clock(
        clock.offset_us + _first_shift_us(timing, table), clock.drift_ppm + timing.clock.drift_ppm, clock.origin_us
    )


def _first_shift_us(timing: Timing, table: dict[str, Array]) -> int:
    first_us = table["t_us"][:1]
    return int((timing.clock.to_events(first_us) - first_us)[0])


def _error_us(timing: Timing, table: dict[str, Array], mended: dict[str, Array]) -> int | None:
    """Gives how far the times may be off. That includes a fault which a person has accepted."""
    if timing.error_us is None:
        return None
    kept_us = table["t_us"][np.isin(table["frame"], mended["frame"])]
    return timing.error_us + int(np.abs(kept_us - mended["t_us"]).max())


def _faults(timing: Timing, table: dict[str, Array]) -> list[str]:
    """Gives a clause for each thing that is wrong with the times."""
    period_us = np.median(np.diff(table["t_us"]))

    def amount(shift_us: int) -> str:
        way = "early" if shift_us > 0 else "late"
        return f"{abs(shift_us) / 1000:,.1f} ms ({abs(shift_us) / period_us:.1f} frames) too {way}"

    faults = []
    if shift_us := _first_shift_us(timing, table):
        faults.append(f"the frames' times are {amount(shift_us)}")
    if timing.clock.drift_ppm:
        faults.append(f"the clocks drift apart by {timing.clock.drift_ppm:+,.0f} ppm")
    for slip in timing.slips:
        frame = table["frame"][np.searchsorted(table["t_us"], slip.first_us)]
        faults.append(f"the times slip at about frame {frame}, as after a lost trigger, by {amount(slip.step_us)}")
    return faults


def _objection(timing: Timing, table: dict[str, Array], info: dict[str, Any], name: str) -> str:
    fault = f"{name}: its clock is stated, but the events show that {', and that '.join(_faults(timing, table))}."
    if timing.slips or timing.clock.drift_ppm:
        return f"{fault} Mend the times, cut that part off with `trim`, or have them found with `sync: estimate`."
    offset_us = info["stated_offset_us"] + _first_shift_us(timing, table)
    return f"{fault} Set `sync: {{method: {info['method']}, offset_us: {offset_us}}}`."


def _tell(timing: Timing, table: dict[str, Array], mended: dict[str, Array], notes: Notes) -> None:
    notes.mended(f"The events show that {', and that '.join(_faults(timing, table))}. The times are mended.")
    if lost := len(table["frame"]) - len(mended["frame"]):
        notes.omitted(f"{lost:,} frames lie so near a slip of the clock that their times are not known.")
