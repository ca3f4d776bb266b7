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
"""The plural noun for the files of each section of sequence.yaml."""
_NUMBERED_NAME = re.compile(r"(?P<before>.*?)(?P<number>\d+)(?P<after>\D*)")
"""A file's stem, split around its last number."""
_MOST_COUNTING_DIGITS = 9
"""A number in a name with more digits than this is a time, and does not count the files."""


@dataclass(frozen=True, kw_only=True)
class TimeSource:
    """The settings that say where a sensor's times come from."""

    timestamps: Located | None = None
    time_column: Column | None = None
    time_unit: str | None = None
    rate_hz: float | None = None
    keep_good_part: bool = False

    def listed(self, section: str, notes: Notes, must_rise: bool = False) -> TimeList | None:
        """Reads the file of timestamps, if the settings name one."""
        if self.timestamps is None:
            return None
        return read_times(self.timestamps, section, self.time_unit, notes, must_rise, self.time_column)


@dataclass(frozen=True)
class TimedFiles:
    """The files of a series that have a time, and where each finds it."""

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
        return _match_by_name(place, names, listed, source, _NOUNS[section], notes)
    if listed:
        rows = _match_by_number(place, file_numbers(names), listed, source, section, notes)
        return TimedFiles(names[: len(rows)], rows, listed)
    if source.rate_hz:
        notes.remark(f"{place}: the times count from 0 at {source.rate_hz:g} Hz.")
        return _at_rate(names, source.rate_hz)
    if not any(names):
        return None

    t_us = spelled_times(place, names, section, source.time_unit, notes)
    if t_us is None:
        return None
    return TimedFiles(names, np.arange(len(names)), TimeList(t_us))


def file_numbers(names: list[str]) -> Array:
    """Gives the numbers in names that count the files, perhaps with gaps. Other files are counted from 0."""
    numbers = _last_numbers(names)
    if len(numbers) > 1:
        steps = np.diff(numbers)
        if steps.min() == 1 and np.percentile(steps, 50, method="lower") == 1:
            return np.array(numbers)
    return np.arange(len(names))


def _last_numbers(names: list[str]) -> list[int]:
    """Gives each name's last number. The list is empty unless that is short, and all that the names differ in."""
    numbers = []
    surroundings = set()
    for name in names:
        match = _NUMBERED_NAME.fullmatch(PurePath(name).stem)
        if match is None or len(match["number"].lstrip("0")) > _MOST_COUNTING_DIGITS:
            return []
        numbers.append(int(match["number"]))
        surroundings.add((match["before"], match["after"]))
    return numbers if len(surroundings) == 1 else []


def _at_rate(names: list[str], rate_hz: float) -> TimedFiles:
    """Gives the files even steps of time from 0. A gap in their numbers is a gap in time."""
    numbers = file_numbers(names)
    rows = numbers - numbers[0]
    t_us = np.rint(np.arange(rows[-1] + 1) * 1e6 / rate_hz).astype(int)
    return TimedFiles(names, rows, TimeList(t_us))


def _match_by_name(
    place: Located, names: list[str], listed: TimeList, source: TimeSource, noun: str, notes: Notes
) -> TimedFiles:
    """Matches the files to a list that names them, in the list's order. What only one side has is dropped."""
    present = {PurePath(name).name: name for name in names}
    listed_names = listed.files or []
    rows = [row for row, name in enumerate(listed_names) if name in present]
    if not rows:
        raise EvmillError(f"{source.timestamps} names files such as {listed_names[0]}, and none is in {place}.")
    if len(present) < len(names):
        raise EvmillError(f"{place}: its folders have files of the same name, so {source.timestamps} is ambiguous.")

    notes.drop(str(source.timestamps), len(listed_names) - len(rows), noun, "the file is missing")
    unlisted = present.keys() - set(listed_names)
    if unlisted:
        notes.drop(place, len(unlisted), noun, f"{source.timestamps} has no time for such as {min(unlisted)}")

    matched_names = [present[listed_names[row]] for row in rows]
    return TimedFiles(matched_names, np.array(rows), listed)


def _match_by_number(
    place: Located, numbers: Array, listed: TimeList, source: TimeSource, section: str, notes: Notes
) -> Array:
    """Gives each file's row in a list that names no files. If the two differ in length, the files' numbers decide."""
    time_count = len(listed.t_us)
    first = int(numbers[0])
    last = int(numbers[-1])
    if len(numbers) == time_count:
        return np.arange(time_count)

    noun = _NOUNS[section]
    fault = f"{place} has {len(numbers):,} {noun}, but {source.timestamps} has {time_count:,} times."
    starts_late = first > 1
    if last - first + 1 == time_count:
        # The list spans the files' numbers, so only files in between are missing.
        rows = numbers - first
    elif starts_late and listed.numbers is not None and np.isin(numbers, listed.numbers).all():
        # The files are an excerpt, and the list numbers its own lines.
        rows = np.searchsorted(listed.numbers, numbers)
    elif starts_late and last <= time_count:
        # The files are an excerpt. The list counts from 0, unless the last file would then have no line.
        origin = 1 if last == time_count else 0
        rows = numbers - origin
        notes.unchecked(f"{fault} The list is taken to start at number {origin}, so each file meets its own line.")
    elif source.keep_good_part:
        rows = numbers - first
        rows = rows[rows < time_count]
        notes.omitted(f"{fault} The first {len(rows):,} are kept.")
        return rows
    else:
        raise EvmillError(
            f"{fault} Give one time for each. If only the end of either is missing, set "
            f"`{section}: {{keep_good_part: true}}` in sequence.yaml."
        )

    spanned_count = int(rows[-1] - rows[0]) + 1
    notes.drop(str(source.timestamps), spanned_count - len(rows), noun, "the file is missing")
    return rows
