"""Reads the rows of a MOTChallenge text file into numbers, whatever the file's dialect and order of columns."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.inputs.boxes.fields import parse_numbers
from evmill.inputs.boxes.records import BoxFile
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.lines import TableLayout, find_layout, lines_of, rows_of

_HEADINGS = (
    {"frame"},
    {"id", "track"},
    {"left", "x"},
    {"top", "y"},
    {"width", "w"},
    {"height", "h"},
    {"conf", "confidence", "score", "flag"},
    {"class", "label", "category", "cls"},
    {"visibility"},
)
"""The nine values of a row in their usual order, each with the words that a header may have for it."""
_NEEDED_COLUMNS = 6
"""Every file has the first six values: frame, id and box."""
_SCORE = 6
"""The index of the score, or of the flag that marks a box to ignore."""
_CLASS = 7
"""The index of the class number."""
_VISIBILITY = 8
"""The index of the share of the object that is visible."""
_WEAK_WORDS = {"x", "y", "class", "frame", "category"}
"""A heading with one of these words is second choice: `class_id` fits the id, but `track_id` fits it better."""

_Columns = list[int | None]
"""The file's column for each of the nine values, or None for one that it lacks."""


@dataclass(frozen=True)
class MotRows:
    """The rows of a MOTChallenge file."""

    line_numbers: Array
    values: Array
    """Frame, id, left, top, width, height, score, class and visibility, of shape (rows, 9). A missing one is -1."""

    @property
    def scores(self) -> Array:
        return self.values[:, _SCORE]

    @property
    def classes(self) -> Array:
        return self.values[:, _CLASS]

    @property
    def visibilities(self) -> Array:
        return self.values[:, _VISIBILITY]


def read_mot_rows(found: BoxFile) -> MotRows:
    """Reads the file at `found.path`. Further columns are noted in `found` as unused, unless they never change."""
    path = found.path
    lines = list(lines_of(path))
    if _has_no_rows(lines):
        return MotRows(np.empty(0, np.int64), np.empty((0, len(_HEADINGS))))

    layout = find_layout(path, notes=found.notes)
    if layout.width < _NEEDED_COLUMNS:
        raise EvmillError(
            f"{path}: MOT rows are frame, id, left, top, width, height, but these have {layout.width} values. "
            "For YOLO's files, name their folder."
        )
    body = lines[layout.first_line :]
    if layout.names:
        columns = _named_columns(path, layout.names)
    else:
        columns = _usual_columns(layout.width, rows_of(path, layout, body, layout.first_line))

    line_numbers = array("q")
    values = array("d")
    unused_cells = {column: set[str]() for column in range(layout.width) if column not in columns}
    for number, cells in rows_of(path, layout, body, layout.first_line):
        wanted = ["-1" if column is None else cells[column] for column in columns]
        values.extend(parse_numbers(f"{path}, line {number}", wanted))
        line_numbers.append(number)
        for column, seen in unused_cells.items():
            if len(seen) < 2:  # two different cells show that the column changes
                seen.add(cells[column])

    changing = [column for column, seen in unused_cells.items() if len(seen) > 1]
    found.leave_out_fields(_column_name(layout, column) for column in changing)
    return MotRows(np.asarray(line_numbers), np.asarray(values).reshape(-1, len(_HEADINGS)))


def _has_no_rows(lines: list[str]) -> bool:
    """Tells whether a file holds nothing but blank lines, comments and perhaps a header."""
    filled = list(islice(filter(TableLayout(None).cells, lines), 2))
    if len(filled) == 1:
        return {"frame", "id"} <= name_words(filled[0])
    return not filled


def _usual_columns(width: int, rows: Iterator[tuple[int, list[str]]]) -> _Columns:
    """Gives the columns of a file without a header, which has `width` cells in each row."""
    columns = [column if column < width else None for column in range(_VISIBILITY)]
    columns.append(_VISIBILITY if width == len(_HEADINGS) else None)
    # MOT15's ten columns end in a point of the world, where others put a class and two small numbers.
    if width == 10 and not all(_may_be_class(cells[_CLASS]) for _, cells in rows):
        columns[_CLASS] = None
    return columns


def _may_be_class(cell: str) -> bool:
    return re.fullmatch(r"(-1|\d+)(\.0*)?", cell) is not None


def _named_columns(path: Path, names: tuple[str, ...]) -> _Columns:
    """Finds the columns by the names in a header. It refuses one that lacks a needed column, or names a centre."""
    words = [name_words(name) for name in names]
    columns: _Columns = []
    for spellings in _HEADINGS:
        fitting = [column for column in range(len(names)) if words[column] & spellings and column not in columns]
        fitting.sort(key=lambda column: bool(words[column] & _WEAK_WORDS))
        columns.append(fitting[0] if fitting else None)

    corner_columns = [column for column in columns[2:4] if column is not None]
    is_centred = any(words[column] & {"center", "centre", "mid"} for column in corner_columns)
    if None in columns[:_NEEDED_COLUMNS] or is_centred:
        raise EvmillError(f"{path}: its header must name frame, id, left, top, width and height, or be left out.")
    return columns


def _column_name(layout: TableLayout, column: int) -> str:
    if layout.names:
        return layout.names[column]
    return f"in column {column + 1}"
