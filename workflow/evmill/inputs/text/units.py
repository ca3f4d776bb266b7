"""Units of time in files that do not state one. A unit is inferred only where one alone fits."""

import re

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.parts import Located

MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos\w*",
    "us": r"[uµμ\ufffd]s|[uµμ]secs?|micros\w*",
    "ms": r"ms|msecs?|millis\w*",
    "s": r"s|secs?|seconds?",
}
_TICKS = "100 ns ticks"
_UNIX_TIME_US = (1e15, 4e15)  # 2001 to 2096
_LATEST_US = 1e17  # 3,000 years: what lies beyond is a Unix time in a finer unit
_LEAST_STEP_US = {"imu": 200, "gnss": 4000}
"""From there, the steps of such a sensor span a factor of 1,000, which leaves one unit."""


def unit_in_name(name: str) -> str | None:
    """The unit in a column name such as `t_ms`, `Time (s)` or `#timestamp [ns]`."""
    words = re.findall(r"(?:[^\W\d_]|\ufffd)+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
    return next((unit for unit, pattern in _SPELLINGS.items() for word in words if re.fullmatch(pattern, word)), None)


def to_microseconds(path: Located, values: Array, unit: str) -> Array:
    """Exact for integers; floats are rounded to the nearest microsecond."""
    if unit == _TICKS:
        return (values.astype(np.int64) + 5) // 10
    factor = MICROSECONDS[unit]
    bad = ~(np.abs(values.astype(np.float64)) < (4e18 if factor <= 1 else _LATEST_US / factor))
    if bad.any():
        raise EvmillError(f"{path}: {values[bad.argmax()]} is no time in {unit}. Check the value and `time_unit`.")
    if values.dtype.kind == "f":
        if values.dtype.itemsize < 8 and len(values) and np.spacing(np.abs(values).max()) * factor > 100:
            raise EvmillError(f"{path}: its {values.dtype} times are coarser than 100 µs. Export them as integers.")
        return np.rint(values.astype(np.float64) * factor).astype(np.int64)
    values = values.astype(np.int64, copy=False)
    return (values + 500) // 1000 if unit == "ns" else values * int(factor)


def event_time_unit(path: Located, times: Array, notes: Notes) -> str:
    """The unit of a file's event times, from the first of them."""
    times = times[np.isfinite(times)]
    if not len(times):
        return "us"
    if unit := _unix_unit(times):
        notes.remark(f"{path}: times are Unix times in {unit}.")
        return unit
    if _has_fractions(times, 1e-9):
        # Seconds reach the sixth decimal. Three decimals could as well be milliseconds.
        if not _has_fractions(times * 1000, 0.01):
            raise _ambiguous(path, "events", times, "s or ms")
        unit = "s"
    else:
        per_tick = len(times) / (float(np.ptp(times.astype(np.float64))) + 1)
        whole_thousands = not _has_fractions(times / 1000, 0.003)
        if per_tick > 100 and len(times) > 1000:
            raise _ambiguous(path, "events", times, "ms or us")
        if len(times) >= 100 and per_tick < (5e-3 if whole_thousands else 1e-4):
            raise _ambiguous(path, "events", times, "us or ns")
        unit = "us"
    notes.holds(f"{path} states no time unit; read as {unit}. Set `events: {{time_unit: {unit}}}` to confirm it.")
    return unit


def periodic_time_unit(path: Located, section: str, times: Array, notes: Notes) -> str:
    """The unit of a list of frame or sample times: the documented µs, unless only another unit fits their rate."""
    step = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 0.0
    if times.dtype.kind == "i" and _UNIX_TIME_US[0] < np.median(times) / 10 < _UNIX_TIME_US[1]:
        notes.holds(f"{path} states no time unit; read as Unix times in {_TICKS}.")
        return _TICKS
    unit = _unix_unit(times) or _unit_by_step(section, step, _has_fractions(times, 1e-9))
    if unit is None:
        raise _ambiguous(path, section, times, "s, ms, us or ns")
    if unit != "us":
        notes.holds(
            f"{path} states no time unit; read as {unit}. Set `{section}: {{time_unit: {unit}}}` to confirm it."
        )
    return unit


def is_unix_time(times: Array) -> bool:
    """In milliseconds or a finer unit."""
    middle = float(np.median(times))
    return any(_UNIX_TIME_US[0] < middle * factor < _UNIX_TIME_US[1] for factor in (1e3, 1, 0.1, 1e-3))


def _unit_by_step(section: str, step: float, has_fractions: bool) -> str | None:
    if step == 0:
        return None if has_fractions else "us"
    if least_us := _LEAST_STEP_US.get(section):
        fitting = (unit for unit, factor in MICROSECONDS.items() if least_us <= step * factor < 1000 * least_us)
        return next(fitting, None)
    if 200 <= step < 2.5e6:
        return "us"
    if step < 1 and has_fractions:
        return "s"
    if 2.5 <= step < 200:
        return "ms"
    return "ns" if 5e6 < step <= 2e9 else None


def _unix_unit(times: Array) -> str | None:
    middle = float(np.median(times))
    for unit, factor in MICROSECONDS.items():
        # Whole numbers near 1e9 or 1e12 are more often a sensor's uptime than a date.
        if _UNIX_TIME_US[0] < middle * factor < _UNIX_TIME_US[1] and (factor <= 1 or _has_fractions(times, 1e-9)):
            return unit
    return None


def _has_fractions(values: Array, tolerance: float) -> bool:
    return values.dtype.kind == "f" and bool((np.abs(values - np.rint(values)) > tolerance).any())


def _ambiguous(path: Located, section: str, times: Array, units: str) -> EvmillError:
    return EvmillError(
        f"{path}: times that run from {times[0]} to {times[-1]} could be in {units}. "
        f"Set `{section}: {{time_unit: ...}}` in sequence.yaml."
    )
