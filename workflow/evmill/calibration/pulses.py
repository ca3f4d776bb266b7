"""Clocks from pulses: a frame camera's triggers, or a GNSS receiver's pulse per second."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError

_MAX_DRIFT_PPM = 2000


@dataclass(frozen=True)
class Clock:
    """Event time = other time + offset + drift since the origin."""

    offset_us: int = 0
    drift_ppm: float = 0.0
    origin_us: int = 0

    def to_events(self, t_us: Array) -> Array:
        return t_us + self.offset_us + np.rint((t_us - self.origin_us) * self.drift_ppm * 1e-6).astype(np.int64)

    def from_events(self, t_us: Array) -> Array:
        since_us = (t_us - self.offset_us - self.origin_us) / (1 + self.drift_ppm * 1e-6)
        return self.origin_us + np.rint(since_us).astype(np.int64)


@dataclass(frozen=True)
class PulseMatch:
    clock: Clock
    pulses: Array
    """For each stamp, the index of its pulse; -1 where the pulse was lost."""
    lost_stamps: Array
    """Indices of the pulses, between the first and last matched, that have no stamp."""
    residual_us: float
    """Root mean square."""


def pulse_times(triggers: Array, edge: str, active_low: bool) -> tuple[Array, Array]:
    """Time and width (0 if unknown) of each pulse on one channel. `edge` is start, middle or end."""
    t_us, opens = triggers["t_us"], triggers["rising"] != active_low
    if edge != "middle":
        chosen = t_us[opens == (edge == "start")]
        return chosen, np.zeros_like(chosen)
    starts = np.flatnonzero(opens[:-1] & ~opens[1:])
    widths_us = t_us[starts + 1] - t_us[starts]
    # Two lost edges in a row join the start of one pulse to the end of the next.
    whole = widths_us < np.median(np.diff(t_us[starts])) if len(starts) > 1 else slice(None)
    return (t_us[starts] + widths_us // 2)[whole], widths_us[whole]


def fit_clock(stamps_us: Array, pulses_us: Array) -> tuple[Clock, Array]:
    """The clock that takes stamps to their pulses, and each pair's residual."""
    since_us, gaps_us = stamps_us - stamps_us[0], pulses_us - stamps_us
    slope, start = np.polyfit(since_us, gaps_us - gaps_us[0], 1) if len(stamps_us) > 2 else (0.0, 0.0)
    clock = Clock(int(gaps_us[0]) + round(start), round(float(slope) * 1e6, 4), int(stamps_us[0]))
    return clock, pulses_us - clock.to_events(stamps_us)


def match_pulses(stamps_us: Array, pulses_us: Array, first_pulse: int | None = None) -> PulseMatch:
    """Pairs frame stamps with trigger pulses by their intervals, so that either may have losses.

    Evenly spaced pulses fit equally well one period along. That is settled by uneven intervals, by both runs
    starting and ending together, or by `first_pulse`, the period of the first frame counted from the first pulse.
    """
    if min(len(stamps_us), len(pulses_us)) < 2:
        raise EvmillError(f"{len(pulses_us)} pulses cannot be matched to {len(stamps_us)} frames")
    period_us = float(np.median(np.diff(stamps_us)))
    if abs(np.median(np.diff(pulses_us)) / period_us - 1) > 0.1:
        raise EvmillError(
            f"pulses come every {np.median(np.diff(pulses_us)):,.0f} µs, but frames every {period_us:,.0f} µs. "
            "Choose the frame camera's channel with `sync: {method: trigger, channel: ...}`"
        )
    stamp_slots, pulse_slots = _slots(stamps_us), _slots(pulses_us)
    spare = int(pulse_slots[-1] - stamp_slots[-1])
    lags = [first_pulse] if first_pulse is not None else range(min(spare, 0) - 2, max(spare, 0) + 3)
    fits = {}
    for lag in lags:
        _, frames, pulses = np.intersect1d(stamp_slots + lag, pulse_slots, return_indices=True)
        if len(frames) >= max(min(len(stamps_us), len(pulses_us)) // 2, 2):
            clock, residuals = fit_clock(stamps_us[frames], pulses_us[pulses])
            fits[lag] = float(np.sqrt(np.mean(residuals.astype(np.float64) ** 2))), clock, frames, pulses
    if not fits:
        raise EvmillError("fewer than half of the frames have a pulse. Check `sync: {first_pulse: ...}`")
    ranked = sorted(fits, key=lambda lag: fits[lag][0])
    is_clear = len(ranked) == 1 or fits[ranked[1]][0] > 2 * fits[ranked[0]][0] + 2
    if not is_clear and spare:
        raise EvmillError(
            f"{len(pulses_us):,} pulses span {abs(spare):,} periods {'more' if spare > 0 else 'fewer'} than "
            f"{len(stamps_us):,} frames, and their intervals are too even to tell at which end. Give the first "
            "frame's pulse, from 0, with `sync: {method: trigger, first_pulse: ...}`, or use `sync: estimate`"
        )
    residual_us, clock, frames, pulses = fits[ranked[0] if is_clear else 0]
    if residual_us > period_us / 5 or (abs(clock.drift_ppm) > _MAX_DRIFT_PPM and np.ptp(stamps_us) > 10**7):
        raise EvmillError(f"the pulses miss the frame times by {residual_us:,.0f} µs, so they are not these frames'")
    matched = np.full(len(stamps_us), -1)
    matched[frames] = pulses
    clock = Clock(int(clock.to_events(stamps_us[:1])[0] - stamps_us[0]), clock.drift_ppm, int(stamps_us[0]))
    return PulseMatch(clock, matched, np.setdiff1d(np.arange(pulses[0], pulses[-1]), pulses), residual_us)


def gnss_clock(pulses_us: Array, first_second: int) -> tuple[Clock, float]:
    """The clock from GNSS time to event time, and its residual, from pulses that mark whole seconds."""
    seconds = np.concatenate([[0], np.cumsum(np.rint(np.diff(pulses_us) / 1e6))]).astype(np.int64)
    if len(pulses_us) < 2 or (np.diff(seconds) == 0).any():
        raise EvmillError(f"its {len(pulses_us):,} pulses do not come once a second. Check `pps: {{channel: ...}}`")
    clock, residuals = fit_clock((first_second + seconds) * 10**6, pulses_us)
    if np.abs(residuals).max() > 5000 or abs(clock.drift_ppm) > _MAX_DRIFT_PPM:
        raise EvmillError("its pulses are not whole seconds apart. Check `pps: {channel: ...}`")
    return clock, float(np.sqrt(np.mean(residuals**2)))


def _slots(t_us: Array) -> Array:
    """Each time's number of periods since the first. Counting interval by interval is immune to drift."""
    intervals = np.diff(t_us)
    return np.concatenate([[0], np.cumsum(np.rint(intervals / np.median(intervals)))]).astype(np.int64)
