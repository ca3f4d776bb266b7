"""Text files as people save them: any Unicode encoding or line ending, and tables in any common dialect."""

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError

MAX_LINE_CHARACTERS = 1 << 16
_HEAD_LINES = 1000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_INTEGER = re.compile(r"[-+]?[0-9]{1,19}")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?Z?")
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_TRUTH = {"true": "1", "false": "0"}
_IMAGE_NAME = re.compile(r".*\.(png|jpe?g|bmp|tiff?|pgm|ppm|webp)", re.IGNORECASE)


def encoding_of(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if len(head) >= 4 and (head[1::2].count(0) > len(head) // 3 or head[::2].count(0) > len(head) // 3):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def open_text(path: Path, errors: str = "replace") -> TextIO:
    """By default a byte of a legacy code page becomes U+FFFD: it can spoil a title, but never pass for a digit."""
    try:
        with path.open("rb") as file:
            return path.open(encoding=encoding_of(file.read(256)), errors=errors)
    except OSError as error:
        raise EvmillError(f"{path}: cannot be read ({error.strerror}).") from None


def lines_of(path: Path) -> Iterator[str]:
    with open_text(path) as file:
        while line := file.readline(MAX_LINE_CHARACTERS):
            if len(line) == MAX_LINE_CHARACTERS:
                raise EvmillError(f"{path}: a line is over {MAX_LINE_CHARACTERS:,} characters, so this is no table.")
            yield line


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_image_name(cell: str) -> bool:
    return _IMAGE_NAME.fullmatch(cell) is not None


@dataclass(frozen=True)
class Layout:
    """How a text table is written."""

    delimiter: str | None
    """None stands for any run of white space."""
    first_line: int = 0
    width: int = 0
    names: tuple[str, ...] | None = None
    preamble: tuple[str, ...] = ()

    def cells(self, line: str) -> list[str]:
        """The cells of a line, with numbers in Python's spelling; none for a blank line or a comment."""
        line = line.replace("\u2212", "-").replace("\xa0", " ").strip(" \r\n\ufeff\x1a")
        if (line.startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line)) or not line.strip(",;\t"):
            return []
        if is_date(line):
            return [line]
        if self.delimiter is None:
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        else:
            reader = csv.reader([line.replace("\0", "\ufffd")], delimiter=self.delimiter, skipinitialspace=True)
            cells = [cell.strip() for cell in next(reader, [])]
        while cells and not cells[-1]:
            cells.pop()
        # A comma inside a cell of a comma-separated file may group thousands, so it is left to be refused.
        if self.delimiter != ",":
            cells = [cell.replace(",", ".") if is_number(cell.replace(",", ".")) else cell for cell in cells]
        return [_TRUTH.get(cell.lower(), cell) for cell in cells]


def find_layout(path: Path, one_column: bool = False) -> Layout:
    """With `one_column`, a comma is a decimal comma whatever the lines look like."""
    head = list(islice(lines_of(path), _HEAD_LINES))
    best, most = Layout(None), (0, 0)
    for delimiter in [None] if one_column else [";", "\t", "|", ",", None]:
        rows = [row for line in head if _is_data(row := Layout(delimiter).cells(line))]
        score = (len(rows), max(map(len, rows), default=0))
        if score > most:
            best, most = Layout(delimiter), score
    if most == (0, 0):
        raise EvmillError(f"{path}: no row of numbers in its first {_HEAD_LINES:,} lines. Is it the right file?")
    rows = [best.cells(line) for line in head]
    widths = [len(row) for row in rows if _is_data(row)]
    width = max(set(widths), key=lambda count: (widths.count(count), count))
    first = next(i for i, row in enumerate(rows) if _is_data(row) and (len(row) == width or i > 0 or len(row) != 2))
    preamble = [line.strip() for line in head[:first] if line.strip(" \t\r\n,;")]
    for number, row in enumerate(rows[:first], 1):
        # A first row with a spoilt cell must not pass for a title.
        numeric = sum(bool(re.match(r"[-+]?\.?\d", cell)) for cell in row)
        if len(row) == width and numeric >= (width / 2 if number == first else width):
            raise EvmillError(f"{path}, line {number}: {head[number - 1].strip()[:80]!r} is no row of numbers.")
    return Layout(best.delimiter, first, width, _names(best, preamble, width), tuple(preamble))


def _is_data(cells: list[str]) -> bool:
    values = [is_number(cell) or is_date(cell) or is_image_name(cell) for cell in cells]
    count = sum(values) + sum(cell.lower() == "nan" for cell in cells)
    return any(values) and (count == len(cells) or count > len(cells) / 2 + 0.5)


def _names(layout: Layout, preamble: list[str], width: int) -> tuple[str, ...] | None:
    """The last line above the data that has a word for each column."""
    for line in reversed(preamble):
        line = re.sub(r"\s+(?=[\[(])", "_", line.lstrip("#% "))
        splits = [layout.cells(line), Layout(",").cells(line), Layout(None).cells(line), [line]]
        for names in splits:
            if len(names) == width and not any(map(is_number, names)):
                return tuple(name.strip(",") for name in names)
    return None


def rows_of(path: Path, layout: Layout, lines: list[str], first_line: int) -> Iterator[tuple[int, list[str]]]:
    """Line number and cells of each row among `lines`, the first of which has the index `first_line`."""
    for number, line in enumerate(lines, first_line + 1):
        if cells := layout.cells(line):
            if len(cells) != layout.width:
                raise EvmillError(
                    f"{path}, line {number}: {line.strip()[:80]!r} has {len(cells)} values, "
                    f"where the other rows have {layout.width}. Mend or remove the line."
                )
            yield number, cells


def number_column(path: Path, rows: list[tuple[int, list[str]]], place: int) -> Array:
    """int64 if every cell is whole, so that nanosecond times stay exact; else float64."""
    cells = [row[place] for _, row in rows]
    if all(_INTEGER.fullmatch(cell) and abs(int(cell)) < 2**63 for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    for (number, _), cell in zip(rows, cells, strict=True):
        if not is_number(cell):
            raise EvmillError(
                f"{path}, line {number}: {cell[:40]!r} is not a number. Save plain numbers, without thousands marks."
            )
    return np.array(cells, np.float64)
