"""Events as text or CSV, one to a line."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.inputs.containers.event_columns import named_columns
from evmill.inputs.containers.streams import CutFileError, MissingStreamError
from evmill.inputs.events.event_table import table_events
from evmill.inputs.events.source import EventFileExtras, EventOptions, Glitches
from evmill.inputs.events.stated_size import take_size, values_in_text
from evmill.inputs.text.lines import TableLayout, find_layout, is_number, lines_of, number_column, rows_of

_POLARITY_WORDS = {"on": "1", "off": "0", "+": "1", "-": "0"}


def read(path: Path, options: EventOptions, found: EventFileExtras) -> Iterator[Events]:
    found.format = "text"
    layout = find_layout(path, notes=found.notes)
    if layout.width < 4:
        raise MissingStreamError(f"{path}: its rows have {layout.width} values, but an event needs t, x, y and p.")
    take_size(path, values_in_text(layout.preamble), options, found)
    # The text files of E2VID and its kin open with the sensor's width and height.
    if layout.preamble and len(size := layout.cells(layout.preamble[0])) == 2 and all(map(str.isdecimal, size)):
        found.size = int(size[0]), int(size[1])
    names = layout.names
    if names and not named_columns(names) and not any(len(name) == 1 for name in names):
        names = None  # a title that happens to have a word for each column
    stated = options.columns or names or ()
    places = named_columns(stated) if len(stated) == layout.width else None
    table = _Table(path, layout, places, found.glitches)
    yield from table_events(path, names, table.blocks(min(options.chunk_events, options.sample_rows)), options, found)


class _Table:
    """Parses the columns of t, x, y and p, or all if their places are not known. The others may hold anything."""

    def __init__(self, path: Path, layout: TableLayout, places: dict[str, int] | None, glitches: Glitches) -> None:
        self._path, self._layout, self._glitches = path, layout, glitches
        self._wanted = sorted(places.values()) if places else list(range(layout.width))
        self._polarity = places["p"] if places else None

    def blocks(self, step: int) -> Iterator[list[Array]]:
        lines = islice(lines_of(self._path), self._layout.first_line, None)
        first_line = self._layout.first_line
        while block := list(islice(lines, step)):
            last = block[-1]
            is_cut = not last.endswith("\n") and 0 < len(self._layout.row(last)) < self._layout.width
            if is_cut:
                block.pop()
            yield self._quickly(block) or self._carefully(block, first_line)
            first_line += len(block)
            if is_cut:
                raise CutFileError(f"it ends in the middle of line {first_line + 1:,}")

    def _quickly(self, lines: list[str]) -> list[Array] | None:
        """NumPy's parser, for the lines that it can read exactly."""
        delimiter, width = self._layout.delimiter, self._layout.width
        if delimiter != ",":
            lines = "".join(lines).replace(",", ".").splitlines()
        skipped: Any = {place: len for place in range(width) if place not in self._wanted}
        try:
            with warnings.catch_warnings(action="error"):
                table = np.loadtxt(lines, delimiter=delimiter, ndmin=2, comments=None, converters=skipped or None)
                if table.shape[1] != width or not np.isfinite(table).all():
                    return None
                return [
                    np.loadtxt(lines, np.int64, delimiter=delimiter, usecols=place, ndmin=1)
                    if np.abs(column).max() >= 2**53
                    else column
                    for place, column in enumerate(table.T)
                ]
        except (ValueError, Warning):
            return None

    def _carefully(self, lines: list[str], first_line: int) -> list[Array]:
        rows = []
        for index, line in enumerate(lines, first_line):
            try:
                rows += [
                    self._checked(row) for row in rows_of(self._path, self._layout, [normalize("NFKC", line)], index)
                ]
            except EvmillError as error:
                self._glitches.add(1, "the line is no row of numbers", str(error))
        return [
            number_column(self._path, rows, place) if place in self._wanted else np.zeros(len(rows))
            for place in range(self._layout.width)
        ]

    def _checked(self, row: tuple[int, list[str]]) -> tuple[int, list[str]]:
        cells = row[1]
        if self._polarity is not None:
            cells[self._polarity] = _POLARITY_WORDS.get(cells[self._polarity].lower(), cells[self._polarity])
        for place in self._wanted:
            if not is_number(cells[place]):
                number_column(self._path, [row], place)  # raises, with the line and the mend
        return row
