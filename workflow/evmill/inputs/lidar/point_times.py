"""Each point's time within its sweep, from whichever field, unit and clock a driver chose."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.units import MICROSECONDS, unit_in_name
from evmill.parts import Located

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "stamps", "gpstime", "dt"}
_SPLIT = re.compile(r"(.*?)(?:nsecs?|nanosec|ns)")
_LONGEST_SPREAD_US = 900_000
_USUAL_PERIOD_US = 100_000
_FARTHEST_DELAY_US = 2_200_000
_HOUR_US = 3600 * 10**6
_WRAPS = (2**32, 3600e6, 3600.0)
"""Unsigned offsets wrap below zero, and Velodyne's clock, in µs or s, at the top of the hour."""


@dataclass(frozen=True)
class PointTimes:
    fields: tuple[str, ...]
    times_us: Array
    """On the points' own clock; NaN where a time is astray."""

    def delays_us(self, t_us: int, stamp: str | None) -> Array | None:
        """The times after the sweep's, or None if they are on another clock and `stamp` does not tie the two."""
        first, last = np.nanmin(self.times_us), np.nanmax(self.times_us)
        if stamp:
            return self.times_us - {"start": first, "middle": (first + last) / 2, "end": last}[stamp]
        middle, span = (first + last) / 2, last - first
        is_relative = abs(middle) < max(0.6 * span, abs(middle - t_us))
        origin_us = 0 if is_relative else t_us
        if abs(middle - origin_us) < _FARTHEST_DELAY_US:
            return self.times_us - origin_us
        # A clock that counts from the top of the hour, or runs in another time zone.
        origin_us = t_us + round((middle - t_us) / _HOUR_US) * _HOUR_US
        return self.times_us - origin_us if abs(middle - origin_us) < 2 * span else None


def find_point_times(
    source: Located, fields: Mapping[str, Array], is_point: Array, period_us: int | None, notes: Notes
) -> PointTimes | None:
    """`is_point` marks the real returns: drivers fill the other rows with any time."""
    period_us = period_us or _USUAL_PERIOD_US
    for names, values, unit in _candidates(fields):
        is_known = is_point & (np.abs(values) < 2.0**64)
        if is_known.sum() < 2 or np.ptp(values[is_known]) == 0:
            why = "its times are all the same"
        elif fields[names[0]].dtype == np.float32 and _is_coarse(fields[names[0]][is_known]):
            why = "float32 is too coarse for its times"
        elif (times_us := _in_microseconds(np.where(is_known, values, np.nan), unit, period_us)) is None:
            why = "its values span no sweep in s, ms, us or ns"
        else:
            if np.nanmax(times_us) - np.nanmin(times_us) < period_us / 50:
                notes.unchecked(
                    f"{source}: `{names[0]}` spans under 2% of a sweep's time, so it undoes little of the motion."
                )
            return PointTimes(names, times_us)
        notes.leave_out(source, f"the field {names[0]}", f"{why}, so motion within such a sweep is not undone")
    return None


def is_time_field(name: str) -> bool:
    words = name_words(name)
    return bool(words & _TIME_WORDS) or ("offset" in words and unit_in_name(name) is not None)


def _candidates(fields: Mapping[str, Array]) -> list[tuple[tuple[str, ...], Array, str | None]]:
    """The fields' names, their values and their unit. Seconds and nanoseconds may stand in two fields."""
    found: list[tuple[tuple[str, ...], Array, str | None]] = []
    for name, values in fields.items():
        if split := _SPLIT.fullmatch(name):
            whole = next((split[1] + end for end in ("sec", "secs", "s") if split[1] + end in fields), None)
            if whole and fields[whole].dtype.kind in "iu":
                return [((whole, name), fields[whole] * 1e6 + values / 1e3, "us")]
        if is_time_field(name) and values.dtype.kind in "iuf":
            found.append(((name,), values.astype(np.float64), unit_in_name(name)))
    return found


def _is_coarse(values: Array) -> bool:
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    return bool(high > low and np.spacing(np.abs(high)) > (high - low) / 8)


def _in_microseconds(values: Array, unit: str | None, period_us: int) -> Array | None:
    """The unit is the coarsest in which the middle 80% of the times fit into a sweep."""
    values = _unwrapped(_without_zeros(values))
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
    longest_us = min(2 * period_us, _LONGEST_SPREAD_US)
    if unit:
        factors = [MICROSECONDS[unit]]
    elif np.nanmin(values) >= 0 and np.nanmax(values) <= 1 and (high - low) * 1e6 > longest_us:
        factors = [period_us]  # some tools give shares of the sweep
    else:
        factors = [factor for factor in MICROSECONDS.values() if (high - low) * factor > longest_us / 1000]
    factor = next((factor for factor in factors if 0 < (high - low) * factor <= longest_us), None)
    if factor is None:
        return None
    reach_us = max(1.5 * (high - low) * factor, period_us)
    return np.where(np.abs(values - middle) * factor <= reach_us, values * factor, np.nan)


def _without_zeros(values: Array) -> Array:
    """Among times on a clock, a zero is a time that was never set."""
    others = values[np.isfinite(values) & (values != 0)]
    low, high = np.quantile(others, [0.25, 0.75])
    return np.where(values == 0, np.nan, values) if low > 100 * (high - low) > 0 else values


def _unwrapped(values: Array) -> Array:
    for period in _WRAPS:
        if 0.9 * period < np.nanmax(values) < period and 0 <= np.nanmin(values) < 0.1 * period:
            unwrapped = np.where(values > period / 2, values - period, values)
            if np.nanmax(unwrapped) - np.nanmin(unwrapped) < 0.05 * period:
                return unwrapped
    return values
