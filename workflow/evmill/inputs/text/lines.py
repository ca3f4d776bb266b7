"""Reads text tables in any common dialect: finds their layout, and gives their rows and columns of numbers."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from evmill.arrays import Array
from evmill.decoding import lines_of
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_image_size, is_missing, is_number, resembles_value
from evmill.inputs.text.dialects import DELIMITERS, TableDialect, find_dialect, with_thousands_mark
from evmill.inputs.text.margins import TableHeader, find_footer, find_header, is_damaged_row
from evmill.inputs.text.table_layout import TableLayout
from evmill.parts import Located

Rows = list[tuple[int, list[str]]]
"""Each row's line number, from 1, and its cells."""

_HEAD_LINES = 1000
"""A table's layout is judged on this many lines at its start."""
_EVENT_COLUMNS = 4
"""Only a table with at least this many columns may hold events, and so may open with the sensor's size."""
_INTEGER = re.compile(r"[-+]?[0-9]{1,19}")


def find_layout(
    path: Located, one_column: bool = False, notes: Notes | None = None, may_group: bool = False
) -> TableLayout:
    """Finds a table's delimiter, width, header and first row.

    A damaged first row counts as a row, for the reader to drop or refuse like any other. With `one_column`, a comma is
    a decimal comma whatever the lines look like. Titles and totals are named in `notes`; without it, totals count as
    rows too. With `may_group`, thousands marks are read where they are beyond doubt.
    """
    head = list(islice(lines_of(path), _HEAD_LINES))
    dialect = _dialect_of(path, head, one_column, may_group)
    split_lines = [dialect.layout.cells(line) for line in head]

    width, first_sound = _width_and_first_sound_row(dialect, head, split_lines)
    layout = replace(dialect.layout, width=width)
    header = find_header(layout, head[:first_sound])

    above = split_lines[:first_sound]
    if above and width >= _EVENT_COLUMNS and is_image_size(layout.all_cells(head[0])):
        above[0] = []  # neither a title nor a damaged row
        if notes is not None and width > _EVENT_COLUMNS:
            notes.leave_out(path, "line 1", f"{head[0].strip()!r} is taken for an image size")

    first_line = _first_row(above, width, header)
    preamble = tuple(line.strip() for line in head[:first_line] if line.strip(" \t\r\n,;"))
    layout = replace(layout, first_line=first_line, names=header.names, preamble=preamble)
    if notes is None:
        return layout

    _note_titles(path, head, above[:first_line], header, notes)
    footer = find_footer(path, layout)
    for line in footer:
        notes.leave_out(path, f"the closing line {line[:60]!r}", "it holds totals or a remark, and no sample")
    return replace(layout, footer=footer)


def rows_of(path: Located, layout: TableLayout, lines: list[str], first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Gives the line number and cells of each row, and refuses a row of another width.

    `first_line` is the index in the file, from 0, of the first of the `lines`.
    """
    for number, line in enumerate(lines, first_line + 1):
        cells = layout.row(line)
        if not cells:
            continue
        if len(cells) != layout.width:
            raise EvmillError(
                f"{path}, line {number}: {line.strip()[:80]!r} has {len(cells)} values, "
                f"where the other rows have {layout.width}. Mend or remove the line."
            )
        yield number, cells


def cells_at(rows: Rows, place: int) -> list[str]:
    """Gives the cells of one column. A column's place counts from 0."""
    return [cells[place] for _, cells in rows]


def middle_row(rows: Rows) -> list[str]:
    """Gives the cells of the row in the middle, which stands for all: damage is likelier at a table's ends."""
    _, cells = rows[len(rows) // 2]
    return cells


def number_column(path: Located, rows: Rows, place: int) -> Array:
    """Gives one column as numbers, and refuses a cell that is none.

    The type is int64 if every cell is whole, so that times in nanoseconds stay exact. Otherwise it is float64.
    """
    cells = cells_at(rows, place)
    if all(map(_fits_int64, cells)):
        return np.array([int(cell) for cell in cells], np.int64)

    for (number, _), cell in zip(rows, cells, strict=True):
        if not is_number(cell):
            raise no_number_error(path, number, cell)
    return np.array(cells, np.float64)


def no_number_error(path: Located, line_number: int, cell: str) -> EvmillError:
    """Gives the refusal of a cell that is no number, with the mend that fits what it holds."""
    if re.search(r"\d:\d\d", cell):
        mend = "Write a date as 2024-05-17 13:02:25.964389"
    elif is_missing(cell):
        mend = "Mend or remove the line"
    else:
        mend = "Save plain numbers, without units or thousands marks"
    return EvmillError(f"{path}, line {line_number}: {cell[:40]!r} is not a number. {mend}.")


def _fits_int64(cell: str) -> bool:
    return _INTEGER.fullmatch(cell) is not None and abs(int(cell)) < 2**63


def _dialect_of(path: Located, head: list[str], one_column: bool, may_group: bool) -> TableDialect:
    """Finds the dialect of a file's first lines, and refuses a file without rows."""
    dialect = find_dialect(head, (None,) if one_column else DELIMITERS)
    if dialect and may_group:
        dialect = with_thousands_mark(dialect, head)
    if dialect is None:
        raise EvmillError(f"{path}: no row of numbers in its first {_HEAD_LINES:,} lines. Is it the right file?")
    return dialect


def _width_and_first_sound_row(dialect: TableDialect, head: list[str], split_lines: list[list[str]]) -> tuple[int, int]:
    """Gives the table's number of columns, and the index of the first line that is a row of the usual width."""
    width_by_index = {index: len(cells) for index, cells in enumerate(split_lines) if dialect.is_row(cells)}
    counts = Counter(width_by_index.values())
    usual_width = max(counts, key=lambda width: (counts[width], width))
    first_sound = min(index for index, width in width_by_index.items() if width == usual_width)

    if first_sound:
        # The header may also name last columns that are mostly blank.
        line_above = split_lines[first_sound - 1]
        width_with_blanks = len(dialect.layout.all_cells(head[first_sound]))
        if usual_width < len(line_above) <= width_with_blanks and not dialect.is_row(line_above):
            return len(line_above), first_sound
    return usual_width, first_sound


def _first_row(above: list[list[str]], width: int, header: TableHeader) -> int:
    """Gives the index of the first damaged row among the lines above the first sound one, or else of that one."""
    for index, cells in enumerate(above):
        if is_damaged_row(cells, index, width, header):
            return index
    return len(above)


def _note_titles(path: Located, head: list[str], above: list[list[str]], header: TableHeader, notes: Notes) -> None:
    """Names each line above the rows that is not the header. Only one that may have been a row is a notice."""
    for index, cells in enumerate(above):
        if not cells or index in header.line_indexes:
            continue
        may_be_row = not header.lies_below(index) and any(map(resembles_value, cells))
        why = f"{head[index].strip()[:60]!r} is taken for a title"
        notes.leave_out(path, f"line {index + 1}", why, quiet=not may_be_row)
