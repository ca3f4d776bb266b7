"""Reads the times or dates that files' names spell."""

import re
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.inputs.text.lines import number_column
from evmill.inputs.text.units import is_unix_time, ns_to_us, periodic_time_unit, to_microseconds
from evmill.parts import Located

_DATE = re.compile(
    r"(?<!\d)(?P<year>20\d\d)[-_.]?(?P<month>0\d|1[012])[-_.]?(?P<day>[0-3]\d)(?:[-_T ]| at |_T|__)?"
    r"(?P<hour>[012]\d)[-_:.h]?(?P<minute>[0-5]\d)[-_:.m]?(?P<second>[0-5]\d)"
    r"(?:(?P<mark>[.,_-]?)(?P<fraction>\d{1,9}))?(?!\d)"
)
_SPLIT_SECONDS = re.compile(r"(?<!\d)(?P<seconds>\d{10})[_-](?P<fraction>\d{9}|\d{6})(?!\d)")
"""A Unix time whose fraction follows a `_` or a `-`."""
_NUMBER = re.compile(r"\d+(?:\.\d+)?")

_LEAST_TIME_STEP = 200
"""Whole numbers that rise by less than this are taken to count the files, unless they are Unix times."""
_MOST_COUNTING_STEP = 2
"""Numbers that rise by no more than this count the files, even if they are as large as Unix times."""
_LEAST_DISTINCT_SHARE = 0.9
"""If fewer of the dates differ, they give the recording's start or only whole seconds, and not each file's time."""


def spelled_times(folder: Located, names: list[str], section: str, unit: str | None, notes: Notes) -> Array | None:
    """Gives the time in each name, in µs, or None if the names only number the files."""
    stems = [Path(name).stem for name in names]
    t_us = _dates_us(stems)
    if t_us is not None:
        notes.remark(f"{folder}: times come from the dates in the file names, taken as UTC.")
        return t_us

    values = _time_numbers(folder, stems, has_stated_unit=unit is not None)
    if values is None:
        return None
    notes.holds(f"{folder} has no timestamp file, so its file names are read as times.")
    unit = unit or periodic_time_unit(folder, section, values, notes)
    return to_microseconds(folder, values, unit)


def _search_all(pattern: re.Pattern[str], stems: list[str]) -> list[re.Match[str]]:
    """Gives the pattern's match in each name. The list is empty unless every name has one."""
    matches = []
    for stem in stems:
        match = pattern.search(stem)
        if match is None:
            return []
        matches.append(match)
    return matches


def _dates_us(stems: list[str]) -> Array | None:
    """Gives the date in each name as Unix time, if all have one and these tell the files apart."""
    matches = _search_all(_DATE, stems)
    if not matches or not _are_fractions_of_seconds(matches):
        return None

    dates = ["{year}-{month}-{day}T{hour}:{minute}:{second}".format_map(match.groupdict()) for match in matches]
    try:
        seconds = np.array(dates, "datetime64[s]").astype(np.int64)
    except ValueError:
        return None
    fractions = [match["fraction"] or "" for match in matches]
    nanoseconds = np.array([int(fraction.ljust(9, "0")) for fraction in fractions])
    t_us = seconds * 10**6 + ns_to_us(nanoseconds)

    is_too_coarse = len(np.unique(t_us)) < _LEAST_DISTINCT_SHARE * len(t_us)
    is_label = len(stems) == 1 and not fractions[0]
    return None if is_too_coarse or is_label else t_us


def _are_fractions_of_seconds(dates: list[re.Match[str]]) -> bool:
    """Tells whether the digits after the dates' seconds, if there are any, belong to the time."""
    if all(not date["fraction"] or date["mark"] in (".", ",") for date in dates):
        return True

    # After any other mark, digits may as well count the files.
    lengths = {len(date["fraction"] or "") for date in dates}
    if lengths not in ({3}, {6}, {9}):
        return False
    return len(dates) > 1 and not _fractions_count_files(dates)


def _fractions_count_files(matches: list[re.Match[str]]) -> bool:
    """Tells whether what looks like a fraction of a second mostly rises by 1 from name to name."""
    numbers = [int(match["fraction"]) for match in matches]
    return bool(np.median(np.diff(numbers)) == 1)


def _time_numbers(folder: Located, stems: list[str], has_stated_unit: bool) -> Array | None:
    """Gives the one number of each name that changes like a time, or None if there is not exactly one such."""
    splits = _search_all(_SPLIT_SECONDS, stems)
    if len(splits) > 1 and not _fractions_count_files(splits):
        stems = [match["seconds"] + match["fraction"] for match in splits]

    numbers = [_NUMBER.findall(stem) for stem in stems]
    if len(set(map(len, numbers))) != 1:
        return None
    rows = list(enumerate(numbers, 1))
    columns = [number_column(folder, rows, place) for place in range(len(numbers[0]))]

    if len(columns) > 1 and len(stems) > 1:
        columns = [column for column in columns if np.ptp(column) > 0]
    if len(columns) == 1 and has_stated_unit:
        return columns[0]
    like_times = [column for column in columns if _changes_like_time(column)]
    return like_times[0] if len(like_times) == 1 else None


def _changes_like_time(values: Array) -> bool:
    """Tells whether numbers have fractions, or are too large or too far apart to count files."""
    if values.dtype.kind == "f":
        return True
    if len(values) == 1:
        return is_unix_time(values)
    step = np.median(np.diff(values))
    return bool(step >= _LEAST_TIME_STEP or (step > _MOST_COUNTING_STEP and is_unix_time(values)))
