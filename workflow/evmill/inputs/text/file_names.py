"""The times or dates that files' names spell."""

import re
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.inputs.text.lines import number_column
from evmill.inputs.text.units import is_unix_time, periodic_time_unit, to_microseconds
from evmill.parts import Located

_DATE = re.compile(
    r"(?<!\d)(20\d\d)[-_.]?(0\d|1[012])[-_.]?([0-3]\d)(?:[-_T ]| at |_T|__)?"
    r"([012]\d)[-_:.h]?([0-5]\d)[-_:.m]?([0-5]\d)(?:([.,_-]?)(\d{1,9}))?(?!\d)"
)
_SPLIT_SECONDS = re.compile(r"(?<!\d)(\d{10})[_-](\d{9}|\d{6})(?!\d)")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_LEAST_TIME_STEP = 200


def spelled_times(folder: Located, names: list[str], section: str, unit: str | None, notes: Notes) -> Array | None:
    """The time in each name, in µs; None if the names only number the files."""
    stems = [Path(name).stem for name in names]
    if (t_us := _dates(stems)) is not None:
        notes.remark(f"{folder}: times come from the dates in the file names, taken as UTC.")
        return t_us
    values = _time_numbers(folder, stems, is_stated=unit is not None)
    if values is None:
        return None
    notes.holds(f"{folder} has no timestamp file, so its file names are read as times.")
    return to_microseconds(folder, values, unit or periodic_time_unit(folder, section, values, notes))


def _dates(stems: list[str]) -> Array | None:
    matches = [match for stem in stems if (match := _DATE.search(stem))]
    if not matches or len(matches) < len(stems):
        return None
    fractions = [match[8] or "" for match in matches]
    if not all(match[7] in (".", ",") or not match[8] for match in matches):
        # After any other mark, digits may as well count the files.
        if {len(fraction) for fraction in fractions} not in ({3}, {6}, {9}):
            return None
        if len(stems) < 2 or np.median(np.diff([int(fraction) for fraction in fractions])) == 1:
            return None
    try:
        seconds = np.array(["{}-{}-{}T{}:{}:{}".format(*match.groups()) for match in matches], "datetime64[s]")
    except ValueError:
        return None
    nanoseconds = np.array([int(fraction.ljust(9, "0")) for fraction in fractions])
    t_us = seconds.astype(np.int64) * 10**6 + (nanoseconds + 500) // 1000
    is_too_coarse = len(np.unique(t_us)) < 0.9 * len(t_us)  # the recording's date, or whole seconds
    is_label = len(stems) == 1 and not fractions[0]
    return None if is_too_coarse or is_label else t_us


def _time_numbers(folder: Located, stems: list[str], is_stated: bool) -> Array | None:
    """Of the numbers in the names, the one that changes like a time."""
    splits = [match for stem in stems if (match := _SPLIT_SECONDS.search(stem))]
    if len(splits) == len(stems) > 1 and np.median(np.diff([int(match[2]) for match in splits])) != 1:
        stems = [match[1] + match[2] for match in splits]
    numbers = [_NUMBER.findall(stem) for stem in stems]
    if len({len(found) for found in numbers}) != 1:
        return None
    rows = list(enumerate(numbers, 1))
    columns = [number_column(folder, rows, place) for place in range(len(numbers[0]))]
    if len(columns) > 1 and len(stems) > 1:
        columns = [column for column in columns if np.ptp(column) > 0]
    if len(columns) == 1 and is_stated:
        return columns[0]
    timely = [column for column in columns if _is_timely(column)]
    return timely[0] if len(timely) == 1 else None


def _is_timely(values: Array) -> bool:
    if values.dtype.kind == "f":
        return True
    if len(values) == 1:
        return is_unix_time(values)
    step = np.median(np.diff(values))
    return bool(step >= _LEAST_TIME_STEP or (step > 2 and is_unix_time(values)))
