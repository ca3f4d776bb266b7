"""Finds the column of a text table that holds its times."""

import numpy as np

from evmill.errors import EvmillError
from evmill.inputs.text.cells import is_file_name, is_number, name_words, resembles_value
from evmill.inputs.text.lines import TIME_WORDS, Rows
from evmill.parts import Located

Column = str | int
"""A column's heading, or its number from 1."""

_SECONDS, _NANOSECONDS = {"sec", "secs", "seconds"}, {"nsec", "nsecs", "nanosec", "nanoseconds"}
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
    """Goes by the headings alone. A ROS message's own stamp goes before the time at which it was recorded."""
    words = [name_words(name) for name in names or ()]
    allowed = {*TIME_WORDS, "field", "header"}
    seconds = [i for i, found in enumerate(words) if found & _SECONDS and found - _SECONDS <= allowed]
    nanoseconds = [i for i, found in enumerate(words) if found & _NANOSECONDS and found - _NANOSECONDS <= allowed]
    if seconds and nanoseconds and nanoseconds[0] == seconds[0] + 1:
        return [seconds[0], nanoseconds[0]]
    stamps = [i for i, found in enumerate(words) if {"header", "stamp"} <= found]
    # `t_x` and its like are translations.
    timed = [i for i, found in enumerate(words) if found & TIME_WORDS and not found & {"x", "y", "z"}]
    return (stamps or timed or seconds)[:1]


def rising_places(rows: Rows) -> list[int]:
    """Gives the columns that may be times. One that only counts the rows is among them if it stands alone."""
    places = [place for place in range(len(rows[0][1])) if any(resembles_value(row[place]) for _, row in rows)]
    places = [place for place in places if not is_file_name(rows[len(rows) // 2][1][place])]
    if len(places) > 1:
        places = [place for place in places if not counts_rows(rows, place)]
    if len(places) > 1:
        places = [place for place in places if _rises(_numbers(rows, place))]
    return places


def counts_rows(rows: Rows, place: int) -> bool:
    numbers = _numbers(rows, place)
    return len(numbers) > 1 and all(map(float.is_integer, numbers)) and np.median(np.diff(numbers)) == 1


def _numbers(rows: Rows, place: int) -> list[float]:
    return [float(row[place]) for _, row in rows if is_number(row[place])]


def _rises(numbers: list[float]) -> bool:
    return bool((np.diff(numbers) > 0).sum() >= _RISING_SHARE * (len(numbers) - 1))


def _place_of(path: Located, names: tuple[str, ...], wanted: Column) -> int:
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return wanted - 1
    if wanted in names:
        return names.index(str(wanted))
    headings = f", headed {', '.join(names)}" if any(names) else ""
    raise EvmillError(f"{path} has no column {wanted} for `time_column`. It has {len(names)}{headings}.")
