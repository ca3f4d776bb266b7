"""Tables whose rows carry their own time, so that a damaged row costs only itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_date, is_number, name_words
from evmill.inputs.text.lines import TIME_WORDS, Layout, Rows, find_layout, lines_of, number_column
from evmill.inputs.text.timestamps import time_column

MOST_DAMAGED_SHARE = 0.2
_SECONDS, _NANOSECONDS = {"sec", "secs", "seconds"}, {"nsec", "nsecs", "nanosec", "nanoseconds"}


@dataclass(frozen=True)
class TextTable:
    path: Path
    layout: Layout
    rows: Rows
    """A row of the wrong length has blank cells only."""

    @classmethod
    def read(cls, path: Path, notes: Notes) -> "TextTable":
        layout = find_layout(path, notes=notes, may_group=True)
        rows = []
        for number, line in enumerate(lines_of(path), 1):
            if number > layout.first_line and (cells := layout.row(line)):
                rows.append((number, cells if len(cells) == layout.width else [""] * layout.width))
        return cls(path, layout, rows)

    def numbers(self, place: int) -> Array:
        """NaN where a cell is no number."""
        return np.array([row[place] if is_number(row[place]) else "nan" for _, row in self.rows], np.float64)

    def keep(self, is_sound: Array, what: str, expected: str, notes: Notes) -> "TextTable":
        """Drops and counts the other rows. So many that the table is not what it seems are refused."""
        damaged = [self.rows[i][0] for i in np.flatnonzero(~is_sound)]
        if not is_sound.any() or len(damaged) > max(MOST_DAMAGED_SHARE * len(self.rows), 1):
            line = next(text for number, text in enumerate(lines_of(self.path), 1) if number == damaged[0])
            raise EvmillError(
                f"{self.path}, line {damaged[0]}: {line.strip()[:80]!r} is not {expected}, nor are "
                f"{len(damaged) - 1:,} more of its {len(self.rows):,} rows. Mend the rows, and save plain numbers."
            )
        if damaged:
            notes.drop(self.path, len(damaged), what, f"the row is not {expected}, first in line {damaged[0]}")
        return replace(self, rows=[self.rows[i] for i in np.flatnonzero(is_sound)])

    def has_time(self, places: list[int]) -> Array:
        is_time: Callable[[str], bool] = is_date if any(is_date(row[places[0]]) for _, row in self.rows) else is_number
        return np.array([all(is_time(row[place]) for place in places) for _, row in self.rows])

    def times_us(self, places: list[int], section: str, unit: str | None, notes: Notes) -> Array:
        if len(places) == 1:
            return time_column(self.path, self.layout, self.rows, places[0], section, unit, notes)
        seconds, nanoseconds = (number_column(self.path, self.rows, place).astype(np.int64) for place in places)
        return seconds * 10**6 + (nanoseconds + 500) // 1000


def time_places(names: tuple[str, ...] | None) -> list[int]:
    """The column headed like a time, or those of seconds and nanoseconds; none if no name says so.

    A ROS message's own stamp goes before the time at which it was recorded.
    """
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
