"""Reads events that come as a table, whatever file holds it, and infers the unit of their times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import EvmillError, Notes
from evmill.inputs.events.column_roles import find_event_columns, role_of_each_column
from evmill.inputs.events.glitches import MAX_COORDINATE, Glitches, checked_events
from evmill.inputs.events.source import EventFileExtras, EventOptions
from evmill.inputs.text.units import event_time_unit, to_microseconds, unit_in_name

Block = Sequence[Array]
"""Some rows of a table, as a list of its columns."""

_LEAST_TIMES_FOR_OUTLIERS = 200
"""Among fewer times than this, the outer percentiles say too little to tell outliers by."""
_LEAST_SHARE_BETWEEN_PIXELS = 0.5
"""Coordinates are rounded only if more than this share lies between pixels. Fewer such are glitches."""
_MOST_NORMALISED_COORDINATE = 2
"""Coordinates that stay within this are shares of the image and not pixels, so they are never rounded."""


@dataclass(frozen=True)
class _TableReading:
    """The way in which a table's rows become events."""

    places: dict[str, int]
    """The columns of t, x, y and p."""
    time_unit: str
    subpixels: int | None
    """The steps of a coordinate in one pixel, or None if coordinates must be whole pixels."""


def table_events(
    path: Path,
    names: Sequence[str] | None,
    blocks: Iterable[Block],
    options: EventOptions,
    found: EventFileExtras,
    known_unit: str | None = None,
) -> Iterator[Events]:
    """Gives the events of each block of a table. Its columns and units are judged on its first rows.

    `names` are the columns' names in the file, if it has any. `known_unit` is the time unit that its layout prescribes.
    """
    blocks = iter(blocks)
    head, fault = _read_head(blocks, options.sample_rows)
    if any(len(block[0]) for block in head):
        reading = _judge_table(path, names, _first_rows(head, options.sample_rows), options, found, known_unit)
        first = 0
        for block in chain(head, blocks):
            yield _events_of(path, first, block, reading, found.glitches)
            first += len(block[0])
    if fault:
        raise fault


def columns_of(rows: Array) -> Block:
    """Splits a structured array into its fields, or an array of two dimensions into its columns."""
    if rows.dtype.names:
        return [rows[name] for name in rows.dtype.names]
    return list(rows.T)


def _read_head(blocks: Iterator[Block], least_rows: int) -> tuple[list[Block], EvmillError | None]:
    """Takes blocks until they have enough rows. An error is handed back, since the rows before a cut are still owed."""
    head = []
    row_count = 0
    try:
        while row_count < least_rows:
            block = next(blocks, None)
            if block is None:
                break
            head.append(block)
            row_count += len(block[0])
    except EvmillError as error:
        return head, error
    return head, None


def _first_rows(blocks: list[Block], count: int) -> list[Array]:
    """Joins blocks into one, with at most this many rows."""
    return [np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)]


def _judge_table(
    path: Path,
    names: Sequence[str] | None,
    sample: list[Array],
    options: EventOptions,
    found: EventFileExtras,
    known_unit: str | None,
) -> _TableReading:
    """Settles a table's columns, time unit and subpixels. It enters them in `found`, for a stream's other parts."""
    places = find_event_columns(path, options.columns or names, sample, found.notes)

    times = _without_outliers(sample[places["t"]])
    stated_unit = unit_in_name(names[places["t"]]) if names else None
    unit = options.time_unit or stated_unit or known_unit or event_time_unit(path, times, found.notes)
    _refuse_thousands_points(path, times, unit)

    x = sample[places["x"]]
    y = sample[places["y"]]
    subpixels = options.subpixels or _guess_subpixels(path, x, y, found.notes)

    columns = options.columns or None
    if not columns and not names:
        columns = role_of_each_column(places, len(sample))
    found.table = {"time_unit": unit, "subpixels": subpixels, "columns": columns}
    return _TableReading(places, unit, subpixels)


def _without_outliers(times: Array) -> Array:
    """Drops the times that lie far outside the range of the others, so that a few strays do not decide the unit."""
    times = times[np.isfinite(times)]
    if len(times) < _LEAST_TIMES_FOR_OUTLIERS:
        return times
    low, high = np.percentile(times, [1, 99])
    # The range is widened by its own length on each side.
    earliest = 2 * low - high
    latest = 2 * high - low
    return times[(times >= earliest) & (times <= latest)]


def _refuse_thousands_points(path: Path, times: Array, unit: str) -> None:
    """Refuses microseconds or nanoseconds such as `33.333`, where the point may group thousands."""
    if unit not in ("us", "ns"):
        return
    if np.abs(times).max(initial=0) < 1000 and (times % 1).any():
        raise EvmillError(f"{path}: {times.max()} {unit} may hold a thousands mark. Save plain numbers.")


def _guess_subpixels(path: Path, x: Array, y: Array, notes: Notes) -> int | None:
    """Gives 1 if the coordinates are in pixels and most lie between two, and else None."""
    if x.dtype.kind != "f":
        return None
    share_between = (x != np.rint(x)).mean()
    if share_between <= _LEAST_SHARE_BETWEEN_PIXELS:
        return None
    if max(np.nanmax(x), np.nanmax(y)) <= _MOST_NORMALISED_COORDINATE:
        return None
    notes.mended(f"{path}: its events lie between pixels, and each is moved to the nearest one.")
    return 1


def _events_of(path: Path, first: int, block: Block, reading: _TableReading, glitches: Glitches) -> Events:
    """Converts one block, whose first row has the index `first` in its file. Faulty rows are dropped and counted."""
    columns = [block[reading.places[role]] for role in "txyp"]
    t, x, y, p = _without_untimed_rows(path, first, columns, glitches)
    if reading.subpixels:
        x = _nearest_pixels(x, reading.subpixels)
        y = _nearest_pixels(y, reading.subpixels)
    t_us = to_microseconds(path, t, reading.time_unit)
    return checked_events(path, first, (t_us, x, y, p), glitches)


def _without_untimed_rows(path: Path, first: int, columns: list[Array], glitches: Glitches) -> list[Array]:
    """Drops and counts the rows whose time, in the first column, is NaN or infinite."""
    t = columns[0]
    if t.dtype.kind != "f":
        return columns
    is_timed = np.isfinite(t)
    if is_timed.all():
        return columns

    row = int(is_timed.argmin())
    refusal = f"{path}: event {first + row + 1:,} has {t[row]}, which is no time. Check the file."
    glitches.add(int((~is_timed).sum()), "the time is no number", refusal)
    return [column[is_timed] for column in columns]


def _nearest_pixels(values: Array, subpixels: int) -> Array:
    """Rounds coordinates. Those before the picture's edge land past any sensor, as unsigned ones do by themselves."""
    if values.dtype == np.uint16:
        return (values + np.uint16(subpixels // 2)) // np.uint16(subpixels)
    pixels = np.rint(values / subpixels)
    return np.where(pixels < 0, MAX_COORDINATE, pixels)
