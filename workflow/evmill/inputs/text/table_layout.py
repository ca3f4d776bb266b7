"""Splits the lines of a text table into cells, once it is known how the table is written."""

import csv
import re
from dataclasses import dataclass

from evmill.inputs.text.cells import DATE, SPREADSHEET_ERROR, is_date, is_number, ungrouped

_SPACED_CELL = re.compile(rf'"[^"]*"|{DATE}(?!\S)|\S+')
"""A cell between white space. Quoted text and dates may have blanks inside."""
_BOOLEANS = {"true": "1", "false": "0"}
_PLAIN_CHARACTERS = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{ZERO WIDTH SPACE}": None,
        "\N{FULLWIDTH HYPHEN-MINUS}": "-",
        "\N{FULLWIDTH FULL STOP}": ".",
        **{chr(ord("\N{FULLWIDTH DIGIT ZERO}") + digit): str(digit) for digit in range(10)},
    }
)
"""The ASCII for the typographic characters that word processors and East Asian keyboards put into numbers."""
_LINE_PADDING = " \r\n\ufeff\x1a"
"""Blanks, line ends, the byte-order mark and DOS's mark for the end of a file."""


@dataclass(frozen=True)
class TableLayout:
    """Describes how a text table is written, and splits its lines accordingly."""

    delimiter: str | None
    """The character between cells. None stands for any run of white space."""
    first_line: int = 0
    """The index, from 0, of the line that holds the first row."""
    width: int = 0
    """The number of columns."""
    names: tuple[str, ...] | None = None
    """The columns' headings, if the table has a header."""
    preamble: tuple[str, ...] = ()
    """The lines above the first row that are not blank: comments, titles and the header."""
    footer: tuple[str, ...] = ()
    """The lines of totals or words that close the table."""
    thousands: str | None = None
    """The mark that groups thousands, if the numbers have one."""

    def cells(self, line: str) -> list[str]:
        """Gives a line's cells without the blank ones at its end. A blank line or a comment has none."""
        cells = self.all_cells(line)
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def row(self, line: str) -> list[str]:
        """Gives a line's cells, with blank ones kept up to the table's width. A footer or a header has none."""
        stripped = line.strip()
        if stripped in self.footer:
            return []
        if self.names and stripped.lstrip("\ufeff") in self.preamble[-1:]:
            return []  # logs that were joined repeat their header

        cells = self.all_cells(line)
        while len(cells) > self.width and not cells[-1]:
            cells.pop()
        return cells if any(cells) else []

    def all_cells(self, line: str) -> list[str]:
        """Gives all of a line's cells, with numbers in Python's spelling, and with true and false as 1 and 0."""
        cells = self.written_cells(line)
        if self.thousands:
            cells = [ungrouped(cell, self.thousands) for cell in cells]
        # A comma inside a cell of a comma-separated file may group thousands, so it is left to be refused.
        if self.delimiter != ",":
            cells = [_with_decimal_point(cell) for cell in cells]
        return [_BOOLEANS.get(cell.lower(), cell) for cell in cells]

    def written_cells(self, line: str) -> list[str]:
        """Gives all of a line's cells without their quotes, and with their numbers still spelt as in the file."""
        if not line.isascii():
            line = line.translate(_PLAIN_CHARACTERS)
        line = line.strip(_LINE_PADDING)

        is_comment = line.startswith(("#", "%")) and not SPREADSHEET_ERROR.match(line)
        is_blank = not line.strip(",;\t")
        if is_comment or is_blank:
            return []

        # A date may end in a decimal comma, unless commas are known to part several columns.
        if is_date(line) and not (self.delimiter == "," and self.width > 1):
            return [line]
        if self.delimiter is None:
            return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        reader = csv.reader([line.replace("\0", "\ufffd")], delimiter=self.delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(reader, [])]


def _with_decimal_point(cell: str) -> str:
    """Turns a number's decimal comma into a point. A comma at a cell's end is a delimiter before a blank, and stays."""
    pointed = cell.replace(",", ".")
    return pointed if is_number(pointed) and not cell.endswith(",") else cell
