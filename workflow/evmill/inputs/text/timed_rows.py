"""Tables whose rows carry their own time, so that a damaged row costs only itself."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from evmill.arrays import Array
from evmill.decoding import lines_of
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_date, is_number
from evmill.inputs.text.lines import Rows, cells_at, find_layout
from evmill.inputs.text.table_layout import TableLayout
from evmill.inputs.text.timestamps import times_in
from evmill.parts import Located

MOST_DAMAGED_SHARE = 0.2
"""If a larger share of the rows is damaged, and more than one row, the table is not what it seems, and is refused."""


@dataclass(frozen=True)
class TextTable:
    """A whole text table in memory, from which damaged rows can be dropped."""

    path: Located
    layout: TableLayout
    rows: Rows
    """All rows have the layout's width. One that had another has blank cells only."""

    @classmethod
    def read(cls, path: Located, notes: Notes) -> "TextTable":
        """Reads all rows, also damaged ones. Titles and totals are named in the notes."""
        layout = find_layout(path, notes=notes, may_group=True)
        lines = islice(lines_of(path), layout.first_line, None)

        rows = []
        for number, line in enumerate(lines, layout.first_line + 1):
            cells = layout.row(line)
            if not cells:
                continue
            if len(cells) != layout.width:
                cells = [""] * layout.width
            rows.append((number, cells))
        return cls(path, layout, rows)

    def numbers(self, place: int) -> Array:
        """Gives a column as float64, with NaN where a cell is no number."""
        cells = [cell if is_number(cell) else "nan" for cell in cells_at(self.rows, place)]
        return np.array(cells, np.float64)

    def keep(self, is_sound: Array, what: str, expected: str, notes: Notes) -> "TextTable":
        """Gives the table with only its sound rows, and counts the others. Too many of those are refused.

        `what` is the rows' plural noun, and `expected` says what a sound row is. Both go into the messages.
        """
        damaged_lines = [self.rows[index][0] for index in np.flatnonzero(~is_sound)]
        most_damaged = max(MOST_DAMAGED_SHARE * len(self.rows), 1)
        if not is_sound.any() or len(damaged_lines) > most_damaged:
            raise self._damage_error(damaged_lines, expected)
        if damaged_lines:
            why = f"the row is not {expected}, first in line {damaged_lines[0]}"
            notes.drop(self.path, len(damaged_lines), what, why)

        sound_rows = [self.rows[index] for index in np.flatnonzero(is_sound)]
        return replace(self, rows=sound_rows)

    def has_time(self, places: list[int]) -> Array:
        """Marks the rows with a time in each of these columns. If one row has a date there, a number is no time."""
        has_dates = any(map(is_date, cells_at(self.rows, places[0])))
        is_time = is_date if has_dates else is_number

        marks = []
        for _, cells in self.rows:
            marks.append(all(is_time(cells[place]) for place in places))
        return np.array(marks)

    def times_us(self, places: list[int], section: str, unit: str | None, notes: Notes) -> Array:
        """Gives the times in µs of one column, or of two with seconds and nanoseconds."""
        return times_in(self.path, self.layout, self.rows, places, section, unit, notes)

    def _damage_error(self, damaged_lines: list[int], expected: str) -> EvmillError:
        """Gives the refusal of a table, which quotes its first damaged line from the file."""
        number = damaged_lines[0]
        line = next(islice(lines_of(self.path), number - 1, None))
        return EvmillError(
            f"{self.path}, line {number}: {line.strip()[:80]!r} is not {expected}, nor are "
            f"{len(damaged_lines) - 1:,} more of its {len(self.rows):,} rows. Mend the rows, and save plain numbers."
        )
