"""Text tables in any common dialect. Headers, titles and totals are told from rows, and from damaged rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from evmill.arrays import Array
from evmill.decoding import last_lines, lines_of
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import (
    DATE,
    SPREADSHEET_ERROR,
    is_date,
    is_missing,
    is_number,
    is_value,
    name_words,
    resembles_value,
    thousands_mark,
    ungrouped,
)
from evmill.parts import Located

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""

TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "utime", "datetime"}

_HEAD_LINES = 1000
_DELIMITERS = (";", "\t", "|", ",", None)
_INTEGER = re.compile(r"[-+]?[0-9]{1,19}")
_WORD = re.compile(rf'"[^"]*"|{DATE}(?!\S)|\S+')
_TRUTH = {"true": "1", "false": "0"}
_TYPOGRAPHY = str.maketrans("\u2212\xa0\u202f\uff0d\uff0e", "-  -.", "\u200b") | {0xFF10 + i: 48 + i for i in range(10)}
_TOTALS = re.compile(
    r"\W*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?|max(imum)?|std|count)\b", re.I
)
_UNIT = re.compile(r"[\[(].*[\])]|[-1]?|[nuµμm]?s(ec)?|[mc]?m|m?g|px|rad|deg|°C?|\S+/\S+")


@dataclass(frozen=True)
class TableLayout:
    """How a text table is written."""

    delimiter: str | None
    """None stands for any run of white space."""
    first_line: int = 0
    width: int = 0
    names: tuple[str, ...] | None = None
    preamble: tuple[str, ...] = ()
    footer: tuple[str, ...] = ()
    """The lines of totals or words that close the table."""
    thousands: str | None = None

    def cells(self, line: str) -> list[str]:
        """The cells of a line, with numbers in Python's spelling; none for a blank line or a comment."""
        cells = self._split(line)
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def row(self, line: str) -> list[str]:
        """Like `cells`, but blank cells at the end are kept, and a footer or a repeated header has none."""
        if line.strip() in self.footer or (self.names and line.strip().lstrip("\ufeff") in self.preamble[-1:]):
            return []
        cells = self._split(line)
        while len(cells) > self.width and not cells[-1]:
            cells.pop()
        return cells if any(cells) else []

    def _split(self, line: str) -> list[str]:
        cells = self._written(line)
        if self.thousands:
            cells = [ungrouped(cell, self.thousands) for cell in cells]
        # A comma inside a cell of a comma-separated file may group thousands, so it is left to be refused.
        if self.delimiter != ",":
            cells = [_with_point(cell) for cell in cells]
        return [_TRUTH.get(cell.lower(), cell) for cell in cells]

    def _written(self, line: str) -> list[str]:
        line = (line if line.isascii() else line.translate(_TYPOGRAPHY)).strip(" \r\n\ufeff\x1a")
        if (line.startswith(("#", "%")) and not SPREADSHEET_ERROR.match(line)) or not line.strip(",;\t"):
            return []
        if is_date(line) and not (self.delimiter == "," and self.width > 1):
            return [line]
        if self.delimiter is None:
            return [cell.strip('"') for cell in _WORD.findall(line)]
        reader = csv.reader([line.replace("\0", "\ufffd")], delimiter=self.delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(reader, [])]


def _with_point(cell: str) -> str:
    """A comma at a cell's end is a delimiter before a blank, and no decimal comma."""
    pointed = cell.replace(",", ".")
    return pointed if is_number(pointed) and not cell.endswith(",") else cell


def find_layout(
    path: Located, one_column: bool = False, notes: Notes | None = None, may_group: bool = False
) -> TableLayout:
    """A damaged first row counts as a row, for the reader to drop or refuse like any other.

    With `one_column`, a comma is a decimal comma whatever the lines look like. Titles and totals are named in `notes`;
    without it, totals count as rows too. With `may_group`, thousands marks are read where they are beyond doubt.
    """
    head = list(islice(lines_of(path), _HEAD_LINES))
    dialect, is_row = _dialect(path, head, (None,) if one_column else _DELIMITERS)
    if may_group and (mark := thousands_mark([cell for line in head for cell in dialect._written(line)])):
        dialect, is_row = _dialect(path, head, (dialect.delimiter,), mark)
    rows = [dialect.cells(line) for line in head]
    widths = Counter(len(row) for row in rows if is_row(row))
    width = max(widths, key=lambda count: (widths[count], count))
    sound = next(i for i, row in enumerate(rows) if is_row(row) and len(row) == width)
    if sound and width < len(rows[sound - 1]) <= len(dialect._split(head[sound])) and not is_row(rows[sound - 1]):
        width = len(rows[sound - 1])  # the header also names columns that are mostly blank
    layout = replace(dialect, width=width)
    header, names = _header(layout, head[:sound])
    if sound and width >= 4 and _is_size(layout._split(head[0])):
        rows[0] = []
        if notes is not None and width > 4:
            notes.leave_out(path, "line 1", f"{head[0].strip()!r} is taken for an image size")
    damaged = (i for i in range(sound) if i not in header and _is_damaged(rows[i], i, width, header))
    first = next(damaged, sound)
    preamble = tuple(line.strip() for line in head[:first] if line.strip(" \t\r\n,;"))
    layout = replace(layout, first_line=first, names=names, preamble=preamble)
    if notes is None:
        return layout
    for i in range(first):
        if rows[i] and i not in header:
            is_doubtful = not (header and i < header[0]) and any(map(resembles_value, rows[i]))
            why = f"{head[i].strip()[:60]!r} is taken for a title"
            notes.leave_out(path, f"line {i + 1}", why, quiet=not is_doubtful)
    footer = _footer(path, layout)
    for line in footer:
        notes.leave_out(path, f"the closing line {line[:60]!r}", "it holds totals or a remark, and no sample")
    return replace(layout, footer=footer)


def _dialect(
    path: Located, head: list[str], delimiters: tuple[str | None, ...], thousands: str | None = None
) -> tuple[TableLayout, Callable[[list[str]], bool]]:
    """The delimiter that gives the most rows, and the test for such a row."""
    split = {
        delimiter: [TableLayout(delimiter, thousands=thousands).cells(line) for line in head]
        for delimiter in delimiters
    }

    def sound_rows(delimiter: str | None) -> tuple[int, int]:
        rows = [row for row in split[delimiter] if _is_mostly_values(row)]
        return len(rows), max(map(len, rows), default=0)

    def like_rows(delimiter: str | None) -> tuple[int, int, tuple[bool, ...]]:
        patterns = Counter(pattern for row in split[delimiter] if any(pattern := tuple(map(is_value, row))))
        return max(((count, sum(pattern), pattern) for pattern, count in patterns.items()), default=(0, 0, ()))

    best = max(delimiters, key=sound_rows)
    count = sound_rows(best)[0]
    if count <= sum(map(bool, split[best])) / 2:
        # A table with many columns of words shows by rows that have their values in the same places.
        wordy = max(delimiters, key=lambda delimiter: like_rows(delimiter)[:2])
        alike, _, pattern = like_rows(wordy)
        if alike > max(count, 1):
            return TableLayout(wordy, thousands=thousands), lambda row: tuple(map(is_value, row)) == pattern
    if not count:
        raise EvmillError(f"{path}: no row of numbers in its first {_HEAD_LINES:,} lines. Is it the right file?")
    return TableLayout(best, thousands=thousands), _is_mostly_values


def _is_mostly_values(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    count = values + sum(cell.lower() == "nan" for cell in cells)
    return values > 0 and (count == len(cells) or count > len(cells) / 2 + 0.5)


def _header(layout: TableLayout, above: list[str]) -> tuple[list[int], tuple[str, ...] | None]:
    """The indexes of the header's lines, and the columns' names. A line of units below the names joins them."""
    candidates = {i: names for i, line in enumerate(above) if (names := _names(layout, line))}
    if not candidates:
        return [], None
    timed = [i for i, names in candidates.items() if any(name_words(name) & TIME_WORDS for name in names)]
    written = [i for i in candidates if layout.cells(above[i])]
    place = max(timed or candidates)
    if written and place not in written and layout.width > 1:
        place = max(place, written[-1])  # a comment about times is no header where a plain line is one
    for names_place in (place - 1, place):
        units = layout._split(above[names_place + 1]) if 0 <= names_place < len(above) - 1 else []
        is_units = len(units) == layout.width and all(map(_UNIT.fullmatch, units)) and not all(map(is_value, units))
        if names_place in candidates and is_units:
            pairs = zip(candidates[names_place], (unit.strip("[]()-") for unit in units), strict=True)
            return [names_place, names_place + 1], tuple(f"{name}_[{unit}]" if unit else name for name, unit in pairs)
    return [place], candidates[place]


def _names(layout: TableLayout, line: str) -> tuple[str, ...] | None:
    """The line's cells, if it has a word for each column."""
    if SPREADSHEET_ERROR.match(line):
        return None
    line = re.sub(r"(?<=[^\s,;|]) +(?=[\[(])", "_", line.strip("\r\n").lstrip("#% "))
    joined = re.sub(r"\[[^\]]*\]", lambda unit: unit[0].replace(" ", "_"), line)
    for names in (layout.cells(line), TableLayout(",").cells(line), TableLayout(None).cells(joined), [line.strip()]):
        spoilt = sum(map(resembles_value, names))
        if len(names) == layout.width and any(names) and not any(map(is_value, names)) and spoilt < len(names) / 2:
            return tuple(name.strip(",") for name in names)
    return None


def _is_damaged(cells: list[str], index: int, width: int, header: list[int]) -> bool:
    """Whether a line above the first sound row was meant for a row."""
    values = sum(map(resembles_value, cells))
    if header and index < header[0]:
        return False
    if header and cells:
        return values > 0 or len(cells) == width
    if len(cells) == 1 < width and not is_number(cells[0]):
        return False
    return values > len(cells) / 2 or (len(cells) == width and values >= width / 2)


def _is_size(cells: list[str]) -> bool:
    """The event files of E2VID and its kin open with the sensor's width and height."""
    return len(cells) == 2 and all(map(str.isdecimal, cells))


def _footer(path: Located, layout: TableLayout) -> tuple[str, ...]:
    footer = []
    for line in reversed(last_lines(path)):
        if not (cells := layout.cells(line)):
            continue
        words = line.split()
        is_remark = len(cells) != layout.width and len(words) > 1 and not resembles_value(cells[0])
        is_remark &= sum(map(resembles_value, words)) < len(words) / 2
        is_rule = len(line.strip()) > 2 and not any(map(str.isalnum, line))
        if not (_TOTALS.match(line) or is_remark or is_rule):
            break
        footer.append(line.strip())
    return tuple(footer)


def rows_of(path: Located, layout: TableLayout, lines: list[str], first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Line number and cells of each row among `lines`, the first of which has the index `first_line`."""
    for number, line in enumerate(lines, first_line + 1):
        if cells := layout.row(line):
            if len(cells) != layout.width:
                raise EvmillError(
                    f"{path}, line {number}: {line.strip()[:80]!r} has {len(cells)} values, "
                    f"where the other rows have {layout.width}. Mend or remove the line."
                )
            yield number, cells


def number_column(path: Located, rows: Rows, place: int) -> Array:
    """int64 if every cell is whole, so that nanosecond times stay exact; else float64."""
    cells = [row[place] for _, row in rows]
    if all(_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63 for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    for (number, _), cell in zip(rows, cells, strict=True):
        if not is_number(cell):
            mend = (
                "Mend or remove the line"
                if is_missing(cell)
                else "Save plain numbers, without units or thousands marks"
            )
            if re.search(r"\d:\d\d", cell):
                mend = "Write a date as 2024-05-17 13:02:25.964389"
            raise EvmillError(f"{path}, line {number}: {cell[:40]!r} is not a number. {mend}.")
    return np.array(cells, np.float64)
