"""Finds the column of a text table that holds its times."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from evmill.errors import EvmillError
from evmill.inputs.text.cells import TIME_WORDS, is_file_name, is_number, name_words, resembles_value
from evmill.inputs.text.lines import Rows, cells_at, middle_row
from evmill.parts import Located

Column = str | int
"""A column's heading, or its number from 1."""
Item = TypeVar("Item")

_SECONDS = {"sec", "secs", "seconds"}
_NANOSECONDS = {"nsec", "nsecs", "nanosec", "nanoseconds"}
_STAMP_WORDS = {*TIME_WORDS, "field", "header"}
"""The words that may stand beside seconds or nanoseconds in a heading, as in `field.header.stamp.secs`."""
_AXES = {"x", "y", "z"}
"""With one of these, `t` stands for a translation, as in `t_x`."""
_RISING_SHARE = 0.8
"""Times rise in at least this share of the rows. A few may repeat or stray."""


def time_places(path: Located, names: tuple[str, ...], rows: Rows, wanted: Column | None) -> list[int]:
    """Gives the place of the time, or those of its seconds and nanoseconds. It gives none if that is in doubt.

    The `wanted` column goes first, then one that is headed like a time, and then the only one that rises.
    """
    if wanted is not None:
        return [_place_of(path, names, wanted)]
    if headed := headed_time_places(names):
        return headed
    rising = rising_places(rows)
    return rising if len(rising) == 1 else []


def headed_time_places(names: tuple[str, ...] | None) -> list[int]:
    """Gives the place of the time, or those of its seconds and nanoseconds, by the headings alone.

    A ROS message's own stamp goes before the time at which it was recorded.
    """
    headings = [name_words(name) for name in names or ()]
    seconds = first_place(headings, lambda words: _is_stamp_in(words, _SECONDS))
    nanoseconds = first_place(headings, lambda words: _is_stamp_in(words, _NANOSECONDS))
    if seconds is not None and nanoseconds == seconds + 1:
        return [seconds, seconds + 1]

    stamp = first_place(headings, lambda words: "header" in words and "stamp" in words)
    time = first_place(headings, _is_time)
    for place in (stamp, time, seconds):
        if place is not None:
            return [place]
    return []


def rising_places(rows: Rows) -> list[int]:
    """Gives the columns that may be times. One that only counts the rows is among them if it stands alone."""
    places = []
    for place, typical_cell in enumerate(middle_row(rows)):
        has_values = any(map(resembles_value, cells_at(rows, place)))
        if has_values and not is_file_name(typical_cell):
            places.append(place)

    if len(places) > 1:
        places = [place for place in places if not counts_rows(rows, place)]
    if len(places) > 1:
        places = [place for place in places if _rises(_numbers_at(rows, place))]
    return places


def counts_rows(rows: Rows, place: int) -> bool:
    """Tells whether a column holds whole numbers that mostly rise by 1."""
    numbers = _numbers_at(rows, place)
    if len(numbers) < 2 or not all(map(float.is_integer, numbers)):
        return False
    return bool(np.median(np.diff(numbers)) == 1)


def first_place(columns: Iterable[Item], fits: Callable[[Item], bool]) -> int | None:
    """Gives the place of the first heading or cell that passes the test."""
    for place, column in enumerate(columns):
        if fits(column):
            return place
    return None


def _is_stamp_in(words: set[str], unit_words: set[str]) -> bool:
    """Tells whether a heading has this unit, and otherwise only words for a time."""
    other_words = words - unit_words
    return bool(words & unit_words) and other_words <= _STAMP_WORDS


def _is_time(words: set[str]) -> bool:
    return bool(words & TIME_WORDS) and not words & _AXES


def _numbers_at(rows: Rows, place: int) -> list[float]:
    """Gives a column's numbers, and skips its other cells."""
    return [float(cell) for cell in cells_at(rows, place) if is_number(cell)]


def _rises(numbers: list[float]) -> bool:
    rise_count = (np.diff(numbers) > 0).sum()
    return bool(rise_count >= _RISING_SHARE * (len(numbers) - 1))


def _place_of(path: Located, names: tuple[str, ...], wanted: Column) -> int:
    """Gives the place of the column that the user named, or refuses the setting."""
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return wanted - 1
    if wanted in names:
        return names.index(str(wanted))
    headings = f", headed {', '.join(names)}" if any(names) else ""
    raise EvmillError(f"{path} has no column {wanted} for `time_column`. It has {len(names)}{headings}.")
