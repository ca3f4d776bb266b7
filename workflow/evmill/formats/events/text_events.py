"""Events as text or CSV, one to a line."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import EvmillError
from evmill.formats.events.event_table import SAMPLE_ROWS, named_columns, table_events
from evmill.formats.events.source import CutFileError, EventOptions, Found
from evmill.formats.text.lines import Layout, find_layout, lines_of, number_column, rows_of


def read(path: Path, options: EventOptions, found: Found) -> Iterator[Events]:
    found.format = "text"
    layout = find_layout(path)
    if layout.width < 4:
        raise EvmillError(f"{path}: its rows have {layout.width} values, but an event needs t, x, y and p.")
    # The text files of E2VID and its kin open with the sensor's width and height.
    if layout.preamble and len(size := layout.cells(layout.preamble[0])) == 2 and all(map(str.isdecimal, size)):
        found.size = int(size[0]), int(size[1])
    names = layout.names
    if names and not named_columns(names) and not any(len(name) == 1 for name in names):
        names = None  # a title that happens to have a word for each column
    yield from table_events(path, names, _blocks(path, layout, min(options.chunk_events, SAMPLE_ROWS)), options, found)


def _blocks(path: Path, layout: Layout, step: int) -> Iterator[list[Array]]:
    lines = islice(lines_of(path), layout.first_line, None)
    first_line = layout.first_line
    while block := list(islice(lines, step)):
        last = block[-1]
        is_cut = not last.endswith("\n") and 0 < len(layout.cells(last)) < layout.width
        if is_cut:
            block.pop()
        yield _quickly(block, layout) or _carefully(path, block, layout, first_line)
        first_line += len(block)
        if is_cut:
            raise CutFileError(f"it ends in the middle of line {first_line + 1:,}")


def _quickly(lines: list[str], layout: Layout) -> list[Array] | None:
    """NumPy's parser, for the lines that it can read exactly."""
    if layout.delimiter != ",":
        lines = "".join(lines).replace(",", ".").splitlines()
    try:
        with warnings.catch_warnings(action="error"):
            table = np.loadtxt(lines, delimiter=layout.delimiter, ndmin=2)
            if table.shape[1] != layout.width or not np.isfinite(table).all():
                return None
            return [
                np.loadtxt(lines, np.int64, delimiter=layout.delimiter, usecols=place, ndmin=1)
                if np.abs(column).max() >= 2**53
                else column
                for place, column in enumerate(table.T)
            ]
    except (ValueError, Warning):
        return None


def _carefully(path: Path, lines: list[str], layout: Layout, first_line: int) -> list[Array]:
    rows = list(rows_of(path, layout, lines, first_line))
    return [number_column(path, rows, place) for place in range(layout.width)]
