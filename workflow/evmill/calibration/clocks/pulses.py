"""Clocks from pulses: a frame camera's triggers, or a GNSS receiver's pulse per second.

A pulse's time is on the event clock. A stamp is a frame's time on the frame camera's own clock.
"""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError

_MAX_DRIFT_PPM = 2000
"""Clocks that drift apart faster than this are not timing the same pulses. A quartz stays far below it."""
_DRIFT_SPAN_US = 10_000_000
"""Frames are held to that limit only over a longer time than this, since over a short one jitter looks like drift."""
RATE_TOLERANCE = 0.1
"""Pulses come at a given rate if their median interval is within this share of its period."""
_MOST_RESIDUAL_PERIODS = 0.2
"""Pulses that miss the fitted frame times by more than this share of a period are not those frames'."""
_SPARE_LAGS = 2
"""This many periods more are tried at each end, since both the pulses and the frames may have lost some there."""
_CLEAR_RATIO = 2
"""A pairing is clearly the best if every other one's residual is more than this many times its own."""
_CLEAR_MARGIN_US = 2
"""That limit is raised by this much, so that rounding to microseconds decides nothing."""
_MOST_PPS_RESIDUAL_US = 5000
"""A pulse that lies further from a whole second is no GNSS receiver's."""


@dataclass(frozen=True)
class Clock:
    """Relates another clock to the event clock: event time = other time + offset + drift since the origin."""

    offset_us: int = 0
    drift_ppm: float = 0.0
    origin_us: int = 0
    """The time on the other clock at which the offset holds."""

    def to_events(self, t_us: Array) -> Array:
        """Takes times on the other clock to the event clock."""
        drift_us = (t_us - self.origin_us) * self.drift_ppm * 1e-6
        return t_us + self.offset_us + np.rint(drift_us).astype(np.int64)

    def from_events(self, t_us: Array) -> Array:
        """Takes times on the event clock to the other clock."""
        since_us = (t_us - self.offset_us - self.origin_us) / (1 + self.drift_ppm * 1e-6)
        return self.origin_us + np.rint(since_us).astype(np.int64)

    def starting_at(self, origin_us: int) -> "Clock":
        """Gives the same clock, with its offset stated at another origin."""
        on_events_us = int(self.to_events(np.array([origin_us]))[0])
        return Clock(on_events_us - origin_us, self.drift_ppm, origin_us)


@dataclass(frozen=True)
class PulseMatch:
    """The pulse that belongs to each frame, and the clock that they give."""

    clock: Clock
    pulses: Array
    """For each stamp, the index of its pulse; -1 where the pulse was lost."""
    lost_stamps: Array
    """The indices of the pulses, between the first and last matched, that have no stamp."""
    residual_us: float
    """The root mean square of the pulses' distances from the fitted times."""


@dataclass(frozen=True)
class _PulsePairing:
    """One way to pair stamps with pulses, as two lists of indices, and how well a clock fits it."""

    stamps: Array
    pulses: Array
    clock: Clock
    residual_us: float


def pulse_times(triggers: Array, edge: str, active_low: bool) -> tuple[Array, Array]:
    """Gives the time and the width (0 if unknown) of each pulse on one channel. `edge` is start, middle or end."""
    t_us = triggers["t_us"]
    opens = triggers["rising"] != active_low
    if edge != "middle":
        chosen_us = t_us[opens] if edge == "start" else t_us[~opens]
        return chosen_us, np.zeros_like(chosen_us)

    starts = np.flatnonzero(opens[:-1] & ~opens[1:])
    starts_us = t_us[starts]
    widths_us = t_us[starts + 1] - starts_us
    middles_us = starts_us + widths_us // 2
    if len(starts) < 2:
        return middles_us, widths_us

    # Two lost edges in a row join the start of one pulse to the end of the next.
    is_single = widths_us < np.median(np.diff(starts_us))
    return middles_us[is_single], widths_us[is_single]


def rate_error(t_us: Array, period_us: float) -> float:
    """Gives by what share of a period the median interval of two or more times differs from it."""
    return abs(np.median(np.diff(t_us)) / period_us - 1)


def fit_clock(stamps_us: Array, pulses_us: Array) -> tuple[Clock, Array]:
    """Fits the clock that takes stamps to their pulses. Also gives each pair's residual in microseconds."""
    gaps_us = pulses_us - stamps_us
    slope = start_us = 0.0
    if len(stamps_us) > 2:
        slope, start_us = np.polyfit(stamps_us - stamps_us[0], gaps_us - gaps_us[0], 1)

    clock = Clock(
        offset_us=int(gaps_us[0]) + round(start_us),
        drift_ppm=round(float(slope) * 1e6, 4),
        origin_us=int(stamps_us[0]),
    )
    return clock, pulses_us - clock.to_events(stamps_us)


def match_pulses(stamps_us: Array, pulses_us: Array, first_pulse: int | None = None) -> PulseMatch:
    """Pairs frame stamps with trigger pulses by their intervals, so that either may have losses.

    Evenly spaced pulses fit equally well one period along. That is settled by uneven intervals, by both runs
    starting and ending together, or by `first_pulse`, the period of the first frame counted from the first pulse.
    """
    if min(len(stamps_us), len(pulses_us)) < 2:
        raise EvmillError(f"{len(pulses_us)} pulses cannot be matched to {len(stamps_us)} frames")
    period_us = float(np.median(np.diff(stamps_us)))
    if rate_error(pulses_us, period_us) > RATE_TOLERANCE:
        raise EvmillError(
            f"pulses come every {np.median(np.diff(pulses_us)):,.0f} µs, but frames every {period_us:,.0f} µs. "
            "Choose the frame camera's channel with `sync: {method: trigger, channel: ...}`"
        )

    pairing = _best_pairing(stamps_us, pulses_us, first_pulse)
    drifts_too_fast = abs(pairing.clock.drift_ppm) > _MAX_DRIFT_PPM and np.ptp(stamps_us) > _DRIFT_SPAN_US
    if pairing.residual_us > _MOST_RESIDUAL_PERIODS * period_us or drifts_too_fast:
        raise EvmillError(
            f"the pulses miss the frame times by {pairing.residual_us:,.0f} µs, so they are not these frames'"
        )

    pulse_of_stamp = np.full(len(stamps_us), -1)
    pulse_of_stamp[pairing.stamps] = pairing.pulses
    spanned = np.arange(pairing.pulses[0], pairing.pulses[-1])
    return PulseMatch(
        clock=pairing.clock.starting_at(int(stamps_us[0])),
        pulses=pulse_of_stamp,
        lost_stamps=np.setdiff1d(spanned, pairing.pulses),
        residual_us=pairing.residual_us,
    )


def gnss_clock(pulses_us: Array, first_second: int) -> tuple[Clock, float]:
    """Fits the clock from GNSS time to event time, to pulses that mark whole seconds. Also gives its residual in µs."""
    seconds = _periods_since_first(pulses_us, 1e6)
    if len(pulses_us) < 2 or (np.diff(seconds) == 0).any():
        raise EvmillError(f"its {len(pulses_us):,} pulses do not come once a second. Check `pps: {{channel: ...}}`")

    clock, residuals_us = fit_clock((first_second + seconds) * 10**6, pulses_us)
    if np.abs(residuals_us).max() > _MOST_PPS_RESIDUAL_US or abs(clock.drift_ppm) > _MAX_DRIFT_PPM:
        raise EvmillError("its pulses are not whole seconds apart. Check `pps: {channel: ...}`")
    return clock, _root_mean_square(residuals_us)


def _best_pairing(stamps_us: Array, pulses_us: Array, first_pulse: int | None) -> _PulsePairing:
    """Tries each lag, which is the number of periods from the first pulse to the first frame, and picks one."""
    stamp_periods = _periods_since_first(stamps_us, np.median(np.diff(stamps_us)))
    pulse_periods = _periods_since_first(pulses_us, np.median(np.diff(pulses_us)))
    spare = int(pulse_periods[-1] - stamp_periods[-1])
    if first_pulse is None:
        lags = range(min(spare, 0) - _SPARE_LAGS, max(spare, 0) + _SPARE_LAGS + 1)
    else:
        lags = range(first_pulse, first_pulse + 1)

    least_count = max(min(len(stamps_us), len(pulses_us)) // 2, 2)
    by_lag = {}
    for lag in lags:
        _, stamps, pulses = np.intersect1d(stamp_periods + lag, pulse_periods, return_indices=True)
        if len(stamps) >= least_count:
            clock, residuals_us = fit_clock(stamps_us[stamps], pulses_us[pulses])
            by_lag[lag] = _PulsePairing(stamps, pulses, clock, _root_mean_square(residuals_us))
    if not by_lag:
        raise EvmillError("fewer than half of the frames have a pulse. Check `sync: {first_pulse: ...}`")

    best, *others = sorted(by_lag.values(), key=lambda pairing: pairing.residual_us)
    if not others or others[0].residual_us > _CLEAR_RATIO * best.residual_us + _CLEAR_MARGIN_US:
        return best
    if spare:
        raise EvmillError(
            f"{len(pulses_us):,} pulses span {abs(spare):,} periods {'more' if spare > 0 else 'fewer'} than "
            f"{len(stamps_us):,} frames, and their intervals are too even to tell at which end. Give the first "
            "frame's pulse, from 0, with `sync: {method: trigger, first_pulse: ...}`, or use `sync: estimate`"
        )
    return by_lag[0]  # both runs are equally long, so they started together


def _periods_since_first(t_us: Array, period_us: float) -> Array:
    """Gives each time's number of periods since the first. Counting interval by interval is immune to drift."""
    periods = np.rint(np.diff(t_us) / period_us)
    return np.concatenate([[0], np.cumsum(periods)]).astype(np.int64)


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values.astype(np.float64) ** 2)))
