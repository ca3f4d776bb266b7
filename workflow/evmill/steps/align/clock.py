"""With `sync: estimate`: the exact clock of one view, found with its rig's calibration."""

from typing import Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import EstimatedClock, RigCalibration, Synced
from evmill.calibration.clocks import follow_clock
from evmill.calibration.evidence import Evidence
from evmill.calibration.pulses import Clock
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.steps.align.checks import check_sizes, may_show_parallax
from evmill.steps.align.evidence import Streams, covered, gather
from evmill.steps.scopes import View

_PAIRS = 40


class Settings(StepSettings):
    side: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls(side=view.side) if view.manifest.sync.method == "estimate" else None


@step(View, version=3)
def clock(
    streams: Streams, synced: Synced, rig: RigCalibration, settings: Settings, out: EstimatedClock, task: Task
) -> None:
    calibration, table, info = rig.of_side(settings.side), synced.frames.read(), synced.info.read()
    check_sizes(streams.events, streams.frames, calibration, task)
    assert calibration.event_H_frame is not None
    usable = covered(streams, table)

    def evidence(rows: Array, t_us: Array) -> Evidence:
        return gather(streams, calibration, {"frame": usable["frame"][rows], "t_us": t_us}, _PAIRS)

    offsets_us = info.pop("offsets_to_try_us")
    fit = follow_clock(usable["t_us"], evidence, calibration.event_H_frame, offsets_us, may_show_parallax(calibration))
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
    rough = Clock(**info["clock"])
    table["t_us"] = fit.clock.to_events(table["t_us"])
    exact = Clock(int(table["t_us"][0]) - rough.origin_us, round(fit.clock.drift_ppm, 2), rough.origin_us)
    out.frames.write(table)
    out.info.write(info | {"clock": vars(exact), "residual_us": fit.uncertainty_us})
