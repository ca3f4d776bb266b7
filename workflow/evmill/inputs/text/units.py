"""Units of time in files that do not state one. A unit is inferred only where one alone fits."""

import re
from typing import TypeVar

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.parts import Located

Nanoseconds = TypeVar("Nanoseconds", int, Array)

MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
"""The microseconds in each unit of time."""

_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos\w*",
    "us": r"[uµμ\ufffd]s|[uµμ]secs?|micros\w*",
    "ms": r"ms|msecs?|millis\w*",
    "s": r"s|secs?|seconds?",
}
_TICKS = "100 ns ticks"
"""A further unit, which is only ever inferred from Unix times."""

_FIRST_UNIX_TIME_US = 1e15
"""A time before this, in 2001, is not taken for a date."""
_LAST_UNIX_TIME_US = 4e15
"""A time after this, in 2096, is not taken for a date."""
_LATEST_US = 1e17
"""Seconds or milliseconds beyond this, 3,000 years, are Unix times in a finer unit, and are refused."""
_LARGEST_VALUE = 4e18
"""Microseconds or nanoseconds beyond this are refused, since their differences might not fit into int64."""
_COARSEST_FLOAT_US = 100
"""Times in a short float type are refused if neighbouring values lie further apart than this."""
_ROUNDING_ERROR = 1e-9
"""A float that lies no further than this from a whole number counts as whole."""

_MOST_EVENTS_PER_US = 100
"""With more events than this in each tick, whole-numbered times may as well be milliseconds."""
_LEAST_EVENTS_PER_US = 1e-4
"""With fewer events than this in each tick, whole-numbered times may as well be nanoseconds."""
_LEAST_EVENTS_PER_US_IF_ROUND = 5e-3
"""This takes the place of that bound if all times are whole thousands, as microseconds written in nanoseconds are."""
_EVENTS_TO_SHOW_DENSITY = 1000
"""It takes more events than this to call a stream too dense for microseconds."""
_EVENTS_TO_SHOW_SPARSITY = 100
"""It takes this many events to call a stream too sparse for microseconds."""

_LEAST_STEP_US = {"imu": 200, "gnss": 4000}
"""The shortest step between two samples of such a sensor. Its longest is 1,000 times that, which leaves one unit."""
_LEAST_FRAME_STEP = 200
"""A step from here up is read as microseconds, which allows 5 kHz. A shorter one is read as milliseconds."""
_MOST_FRAME_STEP_US = 2.5e6
"""A step from here up is not read as microseconds, since that would be under 0.4 Hz."""
_LEAST_FRAME_STEP_MS = 2.5
"""A shorter step is not read as milliseconds, since it may as well be seconds, or a count of the frames."""
_LEAST_FRAME_STEP_NS = 5e6
"""A step must be longer than this to be read as nanoseconds, since it may as well be a few seconds in microseconds."""
_MOST_FRAME_STEP_NS = 2e9
"""A longer step than this is too slow for frames even in nanoseconds."""


def unit_in_name(name: str) -> str | None:
    """Gives the unit of time in a column's name, such as `t_ms`, `Time (s)` or `#timestamp [ns]`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    # U+FFFD is what a µ in a legacy code page becomes.
    words = re.findall(r"(?:[^\W\d_]|\ufffd)+", spaced.lower())
    for unit, pattern in _SPELLINGS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return unit
    return None


def ns_to_us(t_ns: Nanoseconds) -> Nanoseconds:
    """Rounds whole nanoseconds to the nearest microsecond, without going through floats."""
    return (t_ns + 500) // 1000


def to_microseconds(path: Located, values: Array, unit: str) -> Array:
    """Converts times to int64 µs, rounded to the nearest. Integers never go through floats, and so stay exact."""
    if unit == _TICKS:
        return (values.astype(np.int64) + 5) // 10

    factor = MICROSECONDS[unit]
    limit = _LARGEST_VALUE if factor <= 1 else _LATEST_US / factor
    is_time = np.abs(values.astype(np.float64)) < limit  # False for NaN too
    if not is_time.all():
        raise EvmillError(f"{path}: {values[is_time.argmin()]} is no time in {unit}. Check the value and `time_unit`.")

    if values.dtype.kind == "f":
        _refuse_coarse_floats(path, values, factor)
        return np.rint(values.astype(np.float64) * factor).astype(np.int64)

    values = values.astype(np.int64, copy=False)
    return ns_to_us(values) if unit == "ns" else values * int(factor)


def event_time_unit(path: Located, times: Array, notes: Notes) -> str:
    """Infers the unit of a file's event times from the first of them, and refuses them if two units fit."""
    times = times[np.isfinite(times)]
    if not len(times):
        return "us"
    if unit := _unix_unit(times):
        notes.remark(f"{path}: times are Unix times in {unit}.")
        return unit

    if _has_fractions(times):
        # Seconds reach the sixth decimal. Three decimals could as well be milliseconds.
        if not _has_fractions(times * 1000, tolerance=0.01):
            raise _ambiguous(path, "events", times, "s or ms")
        unit = "s"
    else:
        _refuse_odd_event_rate(path, times)
        unit = "us"
    notes.holds(f"{path} states no time unit; read as {unit}. Set `events: {{time_unit: {unit}}}` to confirm it.")
    return unit


def periodic_time_unit(path: Located, section: str, times: Array, notes: Notes) -> str:
    """Infers the unit of a list of frame or sample times: the documented µs, unless only another unit fits their rate.

    `section` is the sensor's key in sequence.yaml.
    """
    step = 0.0
    if len(times) > 1:
        step = float(np.median(np.abs(np.diff(times))))

    if times.dtype.kind == "i" and _is_date(np.median(times) / 10):
        notes.holds(f"{path} states no time unit; read as Unix times in {_TICKS}.")
        return _TICKS

    unit = _unix_unit(times) or _unit_by_step(section, step, _has_fractions(times))
    if unit is None:
        raise _ambiguous(path, section, times, "s, ms, us or ns")
    if unit != "us":
        notes.holds(
            f"{path} states no time unit; read as {unit}. Set `{section}: {{time_unit: {unit}}}` to confirm it."
        )
    return unit


def is_unix_time(times: Array) -> bool:
    """Tells whether numbers are Unix times in milliseconds, microseconds, ticks of 100 ns or nanoseconds."""
    median = float(np.median(times))
    return any(_is_date(median * us_per_unit) for us_per_unit in (1e3, 1, 0.1, 1e-3))


def _is_date(t_us: float) -> bool:
    return _FIRST_UNIX_TIME_US < t_us < _LAST_UNIX_TIME_US


def _unix_unit(times: Array) -> str | None:
    """Gives the unit in which the times are Unix times, if there is one."""
    median = float(np.median(times))
    for unit, factor in MICROSECONDS.items():
        # Whole numbers near 1e9 or 1e12 are more often a sensor's uptime than a date.
        if _is_date(median * factor) and (factor <= 1 or _has_fractions(times)):
            return unit
    return None


def _unit_by_step(section: str, step: float, has_fractions: bool) -> str | None:
    """Gives the unit in which the usual step between two times suits the sensor, or None if that is in doubt."""
    if step == 0:
        return None if has_fractions else "us"

    if section in _LEAST_STEP_US:
        least_us = _LEAST_STEP_US[section]
        for unit, factor in MICROSECONDS.items():
            if least_us <= step * factor < 1000 * least_us:
                return unit
        return None

    if step < 1 and has_fractions:
        return "s"
    if _LEAST_FRAME_STEP_MS <= step < _LEAST_FRAME_STEP:
        return "ms"
    if _LEAST_FRAME_STEP <= step < _MOST_FRAME_STEP_US:
        return "us"
    if _LEAST_FRAME_STEP_NS < step <= _MOST_FRAME_STEP_NS:
        return "ns"
    return None


def _refuse_odd_event_rate(path: Located, times: Array) -> None:
    """Refuses whole-numbered times that, read as microseconds, would give a very high or very low event rate."""
    tick_count = float(np.ptp(times.astype(np.float64))) + 1
    events_per_tick = len(times) / tick_count
    if len(times) > _EVENTS_TO_SHOW_DENSITY and events_per_tick > _MOST_EVENTS_PER_US:
        raise _ambiguous(path, "events", times, "ms or us")

    are_whole_thousands = not _has_fractions(times / 1000, tolerance=0.003)
    least_per_tick = _LEAST_EVENTS_PER_US_IF_ROUND if are_whole_thousands else _LEAST_EVENTS_PER_US
    if len(times) >= _EVENTS_TO_SHOW_SPARSITY and events_per_tick < least_per_tick:
        raise _ambiguous(path, "events", times, "us or ns")


def _refuse_coarse_floats(path: Located, values: Array, us_per_unit: float) -> None:
    """Refuses times in float32 or float16 that are so large that the type no longer resolves them."""
    if values.dtype.itemsize >= 8 or not len(values):
        return
    resolution_us = np.spacing(np.abs(values).max()) * us_per_unit
    if resolution_us > _COARSEST_FLOAT_US:
        raise EvmillError(
            f"{path}: its {values.dtype} times are coarser than {_COARSEST_FLOAT_US} µs. Export them as integers."
        )


def _has_fractions(values: Array, tolerance: float = _ROUNDING_ERROR) -> bool:
    """Tells whether any value lies further than the tolerance from a whole number."""
    if values.dtype.kind != "f":
        return False
    fractions = np.abs(values - np.rint(values))
    return bool((fractions > tolerance).any())


def _ambiguous(path: Located, section: str, times: Array, units: str) -> EvmillError:
    return EvmillError(
        f"{path}: times that run from {times[0]} to {times[-1]} could be in {units}. "
        f"Set `{section}: {{time_unit: ...}}` in sequence.yaml."
    )
