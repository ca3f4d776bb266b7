"""Events as text or CSV, one to a line."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from evmill.arrays import Array, Events
from evmill.decoding import lines_of
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import CutFileError, MissingStreamError
from evmill.inputs.events.event_table import table_events
from evmill.inputs.events.glitches import Glitches
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.events.stated_size import take_size, values_in_text
from evmill.inputs.text.cells import is_image_size, is_number
from evmill.inputs.text.lines import Rows, find_layout, no_number_error, number_column, rows_of
from evmill.inputs.text.table_layout import TableLayout

_POLARITY_WORDS = {"on": "1", "off": "0", "+": "1", "-": "0"}
_FIRST_INEXACT_FLOAT = 2**53
"""From here on, float64 does not hold every whole number, so such a column is parsed again as int64."""


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    """Gives the events of a text file, whose first lines may state the sensor's size."""
    found.format = "text"
    layout = find_layout(path, notes=found.notes)
    if layout.width < 4:
        raise MissingStreamError(f"{path}: its rows have {layout.width} values, but an event needs t, x, y and p.")

    take_size(path, values_in_text(layout.preamble), options, found)
    opening_cells = layout.cells(layout.preamble[0]) if layout.preamble else []
    if is_image_size(opening_cells):
        found.size = int(opening_cells[0]), int(opening_cells[1])

    names = None if _is_title(layout.names) else layout.names
    stated_names = options.columns or names or ()
    places = named_columns(stated_names) if len(stated_names) == layout.width else None

    parser = _EventLineParser(path, layout, places, found.glitches)
    block_lines = min(options.chunk_events, options.sample_rows)
    yield from table_events(path, names, parser.blocks(block_lines), options, found)


def _is_title(names: tuple[str, ...] | None) -> bool:
    """Tells whether a header is only a title that happens to have a word for each column."""
    if not names or named_columns(names):
        return False
    return not any(len(name) == 1 for name in names)


class _EventLineParser:
    """Parses the columns of t, x, y and p, or all if their places are not known. The others may hold anything."""

    def __init__(self, path: Path, layout: TableLayout, places: dict[str, int] | None, glitches: Glitches) -> None:
        self._path = path
        self._layout = layout
        self._glitches = glitches
        self._wanted_places = sorted(places.values()) if places else list(range(layout.width))
        self._polarity_place = places["p"] if places else None

    def blocks(self, block_lines: int) -> Iterator[list[Array]]:
        """Gives the columns of each block of lines. If the file ends in mid-row, it then raises `CutFileError`."""
        first_line = self._layout.first_line
        lines = islice(lines_of(self._path), first_line, None)
        while block := list(islice(lines, block_lines)):
            is_cut = self._is_cut_short(block[-1])
            if is_cut:
                block.pop()
            yield self._parse_with_numpy(block) or self._parse_line_by_line(block, first_line)

            first_line += len(block)
            if is_cut:
                raise CutFileError(f"it ends in the middle of line {first_line + 1:,}")

    def _is_cut_short(self, line: str) -> bool:
        """Tells whether a line lacks both its line break and some of its cells."""
        return not line.endswith("\n") and 0 < len(self._layout.row(line)) < self._layout.width

    def _parse_with_numpy(self, lines: list[str]) -> list[Array] | None:
        """Parses a block quickly. It gives None unless NumPy reads every line exactly and without complaint."""
        delimiter = self._layout.delimiter
        width = self._layout.width
        if delimiter != ",":
            lines = "".join(lines).replace(",", ".").splitlines()
        # `len` turns any cell of an unwanted column into a number.
        converters: Any = {place: len for place in range(width) if place not in self._wanted_places}

        try:
            with warnings.catch_warnings(action="error"):
                table = np.loadtxt(lines, delimiter=delimiter, ndmin=2, comments=None, converters=converters or None)
                if table.shape[1] != width or not np.isfinite(table).all():
                    return None

                columns = []
                for place, column in enumerate(table.T):
                    if np.abs(column).max() >= _FIRST_INEXACT_FLOAT:
                        column = np.loadtxt(lines, np.int64, delimiter=delimiter, usecols=place, ndmin=1)
                    columns.append(column)
                return columns
        except (ValueError, Warning):
            return None

    def _parse_line_by_line(self, lines: list[str], first_line: int) -> list[Array]:
        """Parses a block slowly. A faulty line is dropped and counted, and unwanted columns are 0."""
        rows: Rows = []
        for index, line in enumerate(lines, first_line):
            try:
                for number, cells in rows_of(self._path, self._layout, [normalize("NFKC", line)], index):
                    rows.append((number, self._checked_cells(number, cells)))
            except EvmillError as error:
                self._glitches.add(1, "the line is no row of numbers", str(error))

        columns = []
        for place in range(self._layout.width):
            if place in self._wanted_places:
                columns.append(number_column(self._path, rows, place))
            else:
                columns.append(np.zeros(len(rows)))
        return columns

    def _checked_cells(self, line_number: int, cells: list[str]) -> list[str]:
        """Spells a polarity such as `on` as a number, and refuses the row unless all wanted cells are numbers."""
        if self._polarity_place is not None:
            polarity = cells[self._polarity_place]
            cells[self._polarity_place] = _POLARITY_WORDS.get(polarity.lower(), polarity)

        for place in self._wanted_places:
            if not is_number(cells[place]):
                raise no_number_error(self._path, line_number, cells[place])
        return cells
