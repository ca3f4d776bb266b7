"""A clock from the scene alone. Its drift is followed outwards, so that it never outruns what a fit can reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.finishing import Result
from evmill.calibration.pulses import Clock, fit_clock
from evmill.calibration.targetless import align_clock

FIRST_SPAN_US = 40_000_000
"""Over this, even 200 ppm of drift stays within 4 ms of its middle."""
_GROWTH = 6
_LAG_DOUBT_US = 1000  # what is left of the events' lag is the same everywhere, so no fit can see it
_MOST_UNCERTAINTY_US = 2000


@dataclass(frozen=True)
class ClockFit:
    clock: Clock
    """From the rough times to true ones."""
    uncertainty_us: float
    followed_us: int
    """The length of the stretch that it was fitted to."""


def middle_rows(t_us: Array, span_us: float) -> Array:
    return np.flatnonzero(np.abs(t_us - t_us[len(t_us) // 2]) <= span_us / 2) if len(t_us) else np.empty(0, np.int64)


def follow_clock(
    t_us: Array,
    gather: Callable[[Array, Array], Evidence],
    event_H_frame: Array,
    offsets_us: Sequence[float],
    may_shift: bool,
) -> ClockFit | None:
    """None if no single offset fits. `gather` gives the evidence for some rows of `t_us`, at given times."""
    fit, span_us = None, FIRST_SPAN_US
    while True:
        rows = middle_rows(t_us, span_us)
        times_us = fit.clock.to_events(t_us[rows]) if fit else t_us[rows]
        evidence = gather(rows, times_us)
        if result := _aligned(evidence, event_H_frame, [0] if fit else offsets_us, may_shift):
            middles_us = evidence.spans_us.mean(axis=1)
            phases = (times_us - middles_us.min()) / max(np.ptp(middles_us), 1) * 2 - 1
            true_us = times_us + np.rint(result.alignment.offsets_us(phases)).astype(np.int64)
            clock = fit_clock(t_us[rows], true_us)[0]
            uncertainty_us = round(float(np.hypot(result.verdict.clock_uncertainty_us, _LAG_DOUBT_US)), 1)
            fit = ClockFit(clock, uncertainty_us, int(np.ptp(t_us[rows])))
        if len(rows) == len(t_us):
            return fit
        span_us *= _GROWTH


def _aligned(evidence: Evidence, event_H_frame: Array, offsets_us: Sequence[float], may_shift: bool) -> Result | None:
    """If the scene cannot tell a shift from a delay, the calibration is believed."""
    if len(evidence) < 2:
        return None
    for shifts in (True, False) if may_shift else (False,):
        result = align_clock(evidence, event_H_frame, offsets_us, shifts)
        if result.verdict.clock_is_unique and result.verdict.clock_uncertainty_us <= _MOST_UNCERTAINTY_US:
            return result
    return None
