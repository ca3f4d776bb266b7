"""Gives each file of a series of frames or sweeps its time."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.file_names import spelled_times
from evmill.inputs.text.time_columns import Column
from evmill.inputs.text.timestamps import TimeList, read_times
from evmill.parts import Located

_NOUNS = {"frames": "frames", "lidar": "sweeps"}
_LONGEST_NUMBER = 9
"""Digits. A longer number in a name is a time."""


@dataclass(frozen=True, kw_only=True)
class TimeSource:
    """The settings that say where a sensor's times come from."""

    timestamps: Located | None = None
    time_column: Column | None = None
    time_unit: str | None = None
    rate_hz: float | None = None
    keep_good_part: bool = False

    def listed(self, section: str, notes: Notes, must_rise: bool = False) -> TimeList | None:
        if self.timestamps is None:
            return None
        return read_times(self.timestamps, section, self.time_unit, notes, must_rise, self.time_column)


@dataclass(frozen=True)
class TimedFiles:
    names: list[str]
    rows: Array
    """Each file's row in `times`. A missing file leaves its row out, so the others keep their numbers."""
    times: TimeList


def timed_files(
    place: Located, names: list[str], listed: TimeList | None, source: TimeSource, section: str, notes: Notes
) -> TimedFiles | None:
    """Takes the times from the list, else from the rate, else from the names. It gives None if nothing tells.

    The frames of a video have empty names.
    """
    if listed and listed.files and any(names):
        return _by_name(place, names, listed, source, _NOUNS[section], notes)
    numbers = file_numbers(names)
    if listed:
        rows = _rows_by_number(place, numbers, listed, source, section, notes)
        return TimedFiles(names[: len(rows)], rows, listed)
    if source.rate_hz:
        rows = numbers - numbers[0]
        notes.remark(f"{place}: the times count from 0 at {source.rate_hz:g} Hz.")
        return TimedFiles(names, rows, TimeList(np.rint(np.arange(rows[-1] + 1) * 1e6 / source.rate_hz).astype(int)))
    t_us = spelled_times(place, names, section, source.time_unit, notes) if any(names) else None
    return None if t_us is None else TimedFiles(names, np.arange(len(names)), TimeList(t_us))


def file_numbers(names: list[str]) -> Array:
    """Gives the numbers in names that count the files, perhaps with gaps. Other files are counted from 0."""
    matches = [re.fullmatch(r"(.*?)(\d+)(\D*)", PurePath(name).stem) for name in names]
    counting = [match for match in matches if match and len(match[2].lstrip("0")) <= _LONGEST_NUMBER]
    if len(counting) == len(names) > 1 and len({(match[1], match[3]) for match in counting}) == 1:
        numbers = np.array([int(match[2]) for match in counting])
        steps = np.diff(numbers)
        if steps.min() == 1 and np.percentile(steps, 50, method="lower") == 1:
            return numbers
    return np.arange(len(names))


def _by_name(
    place: Located, names: list[str], listed: TimeList, source: TimeSource, noun: str, notes: Notes
) -> TimedFiles:
    present = {PurePath(name).name: name for name in names}
    wanted = listed.files or []
    rows = [row for row, name in enumerate(wanted) if name in present]
    if not rows:
        raise EvmillError(f"{source.timestamps} names files such as {wanted[0]}, and none is in {place}.")
    if len(present) < len(names):
        raise EvmillError(f"{place}: its folders have files of the same name, so {source.timestamps} is ambiguous.")
    notes.drop(str(source.timestamps), len(wanted) - len(rows), noun, "the file is missing")
    if unlisted := present.keys() - set(wanted):
        notes.drop(place, len(unlisted), noun, f"{source.timestamps} has no time for such as {min(unlisted)}")
    return TimedFiles([present[wanted[row]] for row in rows], np.array(rows), listed)


def _rows_by_number(
    place: Located, numbers: Array, listed: TimeList, source: TimeSource, section: str, notes: Notes
) -> Array:
    count, first, last = len(listed.t_us), int(numbers[0]), int(numbers[-1])
    if len(numbers) == count:
        return np.arange(count)
    noun = _NOUNS[section]
    fault = f"{place} has {len(numbers):,} {noun}, but {source.timestamps} has {count:,} times."
    if last - first + 1 == count:
        rows = numbers - first
    elif first > 1 and listed.numbers is not None and np.isin(numbers, listed.numbers).all():
        rows = np.searchsorted(listed.numbers, numbers)
    elif first > 1 and last <= count:
        origin = int(last == count)
        rows = numbers - origin
        notes.unchecked(f"{fault} The list is taken to start at number {origin}, so each file meets its own line.")
    elif source.keep_good_part:
        rows = (numbers - first)[numbers - first < count]
        notes.omitted(f"{fault} The first {len(rows):,} are kept.")
        return rows
    else:
        raise EvmillError(
            f"{fault} Give one time for each. If only the end of either is missing, set "
            f"`{section}: {{keep_good_part: true}}` in sequence.yaml."
        )
    notes.drop(str(source.timestamps), int(rows[-1] - rows[0]) + 1 - len(rows), noun, "the file is missing")
    return rows
