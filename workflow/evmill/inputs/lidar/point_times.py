"""Finds each point's time within its sweep, from whichever field, unit and clock a driver chose."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.units import MICROSECONDS, unit_in_name
from evmill.parts import Located

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "stamps", "gpstime", "dt"}
_NANOSECOND_FIELD = re.compile(r"(?P<stem>.*?)(?:nsecs?|nanosec|ns)")
_HOUR_US = 3600 * 10**6
"""The µs in an hour."""
_USUAL_PERIOD_US = 100_000
"""The time from one sweep to the next where it is not known: that of 10 Hz."""
_MAX_SPREAD_US = 900_000
"""The middle 80% of a sweep's times span this at most, however slow the LiDAR. More means a wrong unit."""
_MAX_DELAY_US = 2_200_000
"""If the middle of the points' times lies this far from the sweep's time or farther, they are on another clock."""
_MAX_RELATIVE_MIDDLE = 0.6
"""Times whose middle lies within this share of their span from 0 are offsets: they start, end or centre at 0."""
_MAX_HOURLY_MISS_SPANS = 2
"""A clock is off by whole hours if, without those, its middle lies within this many spans of the sweep's time."""
_MIN_SPANS_IN_PERIOD = 50
"""Times that span less than the period divided by this, so under 2%, get a note."""
_MIN_FLOAT32_STEPS = 8
"""The middle 80% of float32 times must span this many of that type's steps. Fewer are too coarse to undo motion."""
_MAX_STRAY_SPREADS = 1.5
"""A time is a stray if it lies farther from the median than a period, and than this many spans of the middle 80%."""
_MIN_CLOCK_SPREADS = 100
"""Times are on a running clock, and no offsets, if they lie more than this many interquartile ranges above 0."""
_WRAPS = (2**32, 3600e6, 3600.0)
"""The values at which times wrap: unsigned offsets below zero, and Velodyne's clock, in µs or s, on the hour."""
_MAX_UNWRAPPED_SHARE = 0.05
"""Times are taken to have wrapped if undoing it leaves them spanning less than this share of the wrap."""


@dataclass(frozen=True)
class PointTimes:
    """The times of a sweep's points."""

    fields: tuple[str, ...]
    """The names of the one or two fields that they came from."""
    times_us: Array
    """The times on the points' own clock. One that is missing, or lies outside the sweep, is NaN."""

    def delays_us(self, t_us: int, stamp: str | None) -> Array | None:
        """Gives the times after the sweep's `t_us`, or None if they are on another clock.

        `stamp` ties any two clocks, by saying that `t_us` is the points' `start`, `middle` or `end`.
        """
        first_us = np.nanmin(self.times_us)
        last_us = np.nanmax(self.times_us)
        middle_us = (first_us + last_us) / 2
        if stamp:
            stamps_us = {"start": first_us, "middle": middle_us, "end": last_us}
            return self.times_us - stamps_us[stamp]

        span_us = last_us - first_us
        are_offsets = abs(middle_us) < max(_MAX_RELATIVE_MIDDLE * span_us, abs(middle_us - t_us))
        origin_us = 0 if are_offsets else t_us
        if abs(middle_us - origin_us) < _MAX_DELAY_US:
            return self.times_us - origin_us

        # The clock may count from the top of the hour, or run in another time zone.
        hours = round((middle_us - t_us) / _HOUR_US)
        origin_us = t_us + hours * _HOUR_US
        if abs(middle_us - origin_us) < _MAX_HOURLY_MISS_SPANS * span_us:
            return self.times_us - origin_us
        return None


class _TimeField(NamedTuple):
    """A field, or a pair of seconds and nanoseconds, that may hold the points' times."""

    names: tuple[str, ...]
    values: Array
    unit: str | None
    """The unit of the values, if the name states it."""


def find_point_times(
    source: Located, fields: Mapping[str, Array], is_return: Array, period_us: int | None, notes: Notes
) -> PointTimes | None:
    """Gives the times in the first field that has usable ones, and notes why those before it do not.

    `is_return` marks the real points, since drivers fill the other rows with any time.
    """
    period_us = period_us or _USUAL_PERIOD_US
    for candidate in _time_fields(fields):
        name = candidate.names[0]
        is_known = is_return & (np.abs(candidate.values) < 2.0**64)
        times_us = None
        if is_known.sum() < 2 or np.ptp(candidate.values[is_known]) == 0:
            fault = "its times are all the same"
        elif fields[name].dtype == np.float32 and _is_coarse(fields[name][is_known]):
            fault = "float32 is too coarse for its times"
        else:
            times_us = _in_microseconds(np.where(is_known, candidate.values, np.nan), candidate.unit, period_us)
            fault = "its values span no sweep in s, ms, us or ns"
        if times_us is None:
            notes.leave_out(source, f"the field {name}", f"{fault}, so motion within such a sweep is not undone")
            continue

        if _span(times_us) < period_us / _MIN_SPANS_IN_PERIOD:
            notes.unchecked(f"{source}: `{name}` spans under 2% of a sweep's time, so it undoes little of the motion.")
        return PointTimes(candidate.names, times_us)
    return None


def is_time_field(name: str) -> bool:
    """Tells whether a field's name is that of a time, such as `t`, `gps_time` or `offset_ns`."""
    words = name_words(name)
    if words & _TIME_WORDS:
        return True
    return "offset" in words and unit_in_name(name) is not None


def _time_fields(fields: Mapping[str, Array]) -> list[_TimeField]:
    """Lists the fields that are named as times. If seconds and nanoseconds stand in two fields, only that pair."""
    candidates = []
    for name, values in fields.items():
        seconds = _seconds_beside(name, fields)
        if seconds and fields[seconds].dtype.kind in "iu":
            times_us = fields[seconds] * 1e6 + values / 1e3
            return [_TimeField((seconds, name), times_us, "us")]
        if is_time_field(name) and values.dtype.kind in "iuf":
            candidates.append(_TimeField((name,), values.astype(np.float64), unit_in_name(name)))
    return candidates


def _seconds_beside(name: str, fields: Mapping[str, Array]) -> str | None:
    """Gives the field of seconds that goes with one of nanoseconds, as `stamp_sec` does with `stamp_nsec`."""
    match = _NANOSECOND_FIELD.fullmatch(name)
    if match is None:
        return None
    for ending in ("sec", "secs", "s"):
        if match["stem"] + ending in fields:
            return match["stem"] + ending
    return None


def _is_coarse(values: Array) -> bool:
    """Tells whether the values' type of float has too few steps within their span."""
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    step = np.spacing(np.abs(high))
    return bool(high > low and step > (high - low) / _MIN_FLOAT32_STEPS)


def _in_microseconds(values: Array, unit: str | None, period_us: int) -> Array | None:
    """Converts times to µs, with NaN for strays. It gives None if they span no sweep in any unit.

    Without a stated `unit`, it takes the coarsest in which the middle 80% of the times fit into two periods.
    """
    values = _unwrapped(_without_unset(values))
    low, median, high = np.nanquantile(values, [0.1, 0.5, 0.9])
    spread = high - low
    longest_us = min(2 * period_us, _MAX_SPREAD_US)
    if unit:
        factors = [MICROSECONDS[unit]]
    elif np.nanmin(values) >= 0 and np.nanmax(values) <= 1 and spread * 1e6 > longest_us:
        factors = [period_us]  # some tools give shares of the sweep
    else:
        # Units lie a factor of 1000 apart, so just one gives a spread between this and `longest_us`.
        factors = [factor for factor in MICROSECONDS.values() if spread * factor > longest_us / 1000]

    for factor in factors:
        if 0 < spread * factor <= longest_us:
            reach_us = max(_MAX_STRAY_SPREADS * spread * factor, period_us)
            is_near = np.abs(values - median) * factor <= reach_us
            return np.where(is_near, values * factor, np.nan)
    return None


def _without_unset(values: Array) -> Array:
    """Turns zeros into NaN if the other times are on a running clock. There, a zero is a time that was never set."""
    others = values[np.isfinite(values) & (values != 0)]
    low, high = np.quantile(others, [0.25, 0.75])
    if high > low and low > _MIN_CLOCK_SPREADS * (high - low):
        return np.where(values == 0, np.nan, values)
    return values


def _unwrapped(values: Array) -> Array:
    """Undoes a wrap of the clock within the sweep, which leaves some times just above 0 and some just below a limit."""
    lowest = np.nanmin(values)
    highest = np.nanmax(values)
    for wrap in _WRAPS:
        if 0.9 * wrap < highest < wrap and 0 <= lowest < 0.1 * wrap:
            unwrapped = np.where(values > wrap / 2, values - wrap, values)
            if _span(unwrapped) < _MAX_UNWRAPPED_SHARE * wrap:
                return unwrapped
    return values


def _span(values: Array) -> float:
    return float(np.nanmax(values) - np.nanmin(values))
