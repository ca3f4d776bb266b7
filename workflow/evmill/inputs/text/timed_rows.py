"""Tables whose rows carry their own time, so that a damaged row costs only itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_date, is_number
from evmill.inputs.text.lines import Rows, TableLayout, find_layout, lines_of
from evmill.inputs.text.timestamps import times_in
from evmill.parts import Located

MOST_DAMAGED_SHARE = 0.2


@dataclass(frozen=True)
class TextTable:
    path: Located
    layout: TableLayout
    rows: Rows
    """A row of the wrong length has blank cells only."""

    @classmethod
    def read(cls, path: Located, notes: Notes) -> "TextTable":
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
        return times_in(self.path, self.layout, self.rows, places, section, unit, notes)
