"""Finds the delimiter of a text table, and what tells its rows from its other lines."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from evmill.inputs.text.cells import is_value, thousands_mark
from evmill.inputs.text.table_layout import TableLayout

DELIMITERS = (";", "\t", "|", ",", None)
"""The delimiters that are tried. Of two that fit equally well, the earlier wins. None stands for white space."""

ValuePattern = tuple[bool, ...]
"""For each cell of a line, whether it holds a value."""


@dataclass(frozen=True)
class TableDialect:
    """The way in which a table's lines are split, and in which its rows are recognised."""

    layout: TableLayout
    """A layout that has only its delimiter and its thousands mark."""
    row_pattern: ValuePattern | None = None
    """The places of a row's values, in a table with many columns of words. In any other, a row is mostly values."""

    def is_row(self, cells: list[str]) -> bool:
        """Tells whether a line's cells make a sound row."""
        if self.row_pattern is None:
            return _is_mostly_values(cells)
        return _pattern_of(cells) == self.row_pattern


class _PatternCount(NamedTuple):
    """A pattern of values, and how well it describes a table. The better of two compares as the larger."""

    line_count: int
    value_count: int
    pattern: ValuePattern


def find_dialect(
    lines: list[str], delimiters: tuple[str | None, ...], thousands: str | None = None
) -> TableDialect | None:
    """Gives the dialect under which most of the lines are rows, or None if no line is one under any."""
    cells_by_delimiter = {}
    for delimiter in delimiters:
        layout = TableLayout(delimiter, thousands=thousands)
        cells_by_delimiter[delimiter] = [layout.cells(line) for line in lines]

    scores = {delimiter: _count_and_width_of_rows(cells) for delimiter, cells in cells_by_delimiter.items()}
    best = max(delimiters, key=scores.__getitem__)
    row_count, _ = scores[best]

    filled_line_count = sum(map(bool, cells_by_delimiter[best]))
    if row_count <= filled_line_count / 2:
        # A table with many columns of words shows by rows that have their values in the same places.
        patterns = {delimiter: _commonest_pattern(cells) for delimiter, cells in cells_by_delimiter.items()}
        wordy = max(delimiters, key=lambda one: (patterns[one].line_count, patterns[one].value_count))
        if patterns[wordy].line_count > max(row_count, 1):
            return TableDialect(TableLayout(wordy, thousands=thousands), patterns[wordy].pattern)

    if not row_count:
        return None
    return TableDialect(TableLayout(best, thousands=thousands))


def with_thousands_mark(dialect: TableDialect, lines: list[str]) -> TableDialect | None:
    """Finds the dialect anew, with the same delimiter, if the lines prove that a mark groups their thousands."""
    cells = []
    for line in lines:
        cells += dialect.layout.written_cells(line)

    mark = thousands_mark(cells)
    if mark is None:
        return dialect
    return find_dialect(lines, (dialect.layout.delimiter,), mark)


def _count_and_width_of_rows(split_lines: list[list[str]]) -> tuple[int, int]:
    """Gives the number of lines that are mostly values, and the most cells that one of them has."""
    widths = [len(cells) for cells in split_lines if _is_mostly_values(cells)]
    return len(widths), max(widths, default=0)


def _commonest_pattern(split_lines: list[list[str]]) -> _PatternCount:
    """Gives the pattern of values that most lines have. Of equals, the one with more values wins."""
    best = _PatternCount(0, 0, ())
    for pattern, line_count in Counter(map(_pattern_of, split_lines)).items():
        if any(pattern):
            best = max(best, _PatternCount(line_count, sum(pattern), pattern))
    return best


def _pattern_of(cells: list[str]) -> ValuePattern:
    return tuple(map(is_value, cells))


def _is_mostly_values(cells: list[str]) -> bool:
    """Tells whether a line has a value, and its values and NaNs are all of its cells or outnumber the rest by two."""
    value_count = sum(map(is_value, cells))
    if not value_count:
        return False
    fitting = value_count + sum(cell.lower() == "nan" for cell in cells)
    others = len(cells) - fitting
    return others == 0 or fitting >= others + 2
