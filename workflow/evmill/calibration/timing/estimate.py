"""A clock from the scene alone. Its drift is followed outwards, so that it never outruns what a fit can reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.calibration.clocks.pulses import Clock, fit_clock
from evmill.calibration.evidence.lag import LEFTOVER_LAG_US
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.finishing import TargetlessResult
from evmill.calibration.targetless import align_clock

FIRST_SPAN_US = 40_000_000
"""The length of the first stretch that is fitted. Over it, even 200 ppm of drift stays within 4 ms of its middle."""
_GROWTH = 6
"""Each further stretch is this many times as long, and starts from the clock that the last one gave."""
_MOST_UNCERTAINTY_US = 2000
"""A fit whose offset has a larger standard deviation is not used."""


@dataclass(frozen=True)
class ClockFit:
    """A clock that was fitted to the scene."""

    clock: Clock
    """From the rough times to true ones."""
    uncertainty_us: float
    followed_us: int
    """The length of the stretch that it was fitted to."""


def middle_rows(t_us: Array, span_us: float) -> Array:
    """Gives the positions of the times within a stretch of this length about the middle one."""
    if not len(t_us):
        return np.empty(0, np.int64)
    middle_us = t_us[len(t_us) // 2]
    return np.flatnonzero(np.abs(t_us - middle_us) <= span_us / 2)


def follow_clock(
    t_us: Array,
    gather: Callable[[Array, Array], Evidence],
    event_H_frame: Array,
    offsets_us: Sequence[float],
    may_shift: bool,
) -> ClockFit | None:
    """Fits a clock to ever longer stretches of the frames at `t_us`. Gives None if no single offset fits any.

    `gather` gives the evidence for some rows of `t_us`, at given times. The rest is as for `align_clock`.
    """
    fit = None
    span_us = FIRST_SPAN_US
    while True:
        rows = middle_rows(t_us, span_us)
        rough_us = t_us[rows]
        times_us = fit.clock.to_events(rough_us) if fit else rough_us
        evidence = gather(rows, times_us)
        result = _aligned(evidence, event_H_frame, [0] if fit else offsets_us, may_shift)

        if result:
            corrections_us = result.alignment.offsets_us(evidence.phases_at(times_us))
            clock, _ = fit_clock(rough_us, times_us + np.rint(corrections_us).astype(np.int64))
            uncertainty_us = float(np.hypot(result.verdict.clock_uncertainty_us, LEFTOVER_LAG_US))
            fit = ClockFit(clock, round(uncertainty_us, 1), int(np.ptp(rough_us)))
        if len(rows) == len(t_us):
            return fit
        span_us *= _GROWTH


def _aligned(
    evidence: Evidence, event_H_frame: Array, offsets_us: Sequence[float], may_shift: bool
) -> TargetlessResult | None:
    """Gives the one clock that fits, or None. If the scene cannot tell a shift from a delay, the homography is held."""
    if len(evidence) < 2:
        return None
    attempts = [True, False] if may_shift else [False]
    for shifts in attempts:
        result = align_clock(evidence, event_H_frame, offsets_us, may_shift=shifts)
        if result.verdict.clock_is_unique and result.verdict.clock_uncertainty_us <= _MOST_UNCERTAINTY_US:
            return result
    return None
