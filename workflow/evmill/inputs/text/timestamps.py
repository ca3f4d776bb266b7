"""Lists of frame or sweep times: one time a line."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import PureWindowsPath

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_date, is_file_name, name_words
from evmill.inputs.text.lines import TIME_WORDS, Rows, TableLayout, find_layout, lines_of, number_column, rows_of
from evmill.inputs.text.time_columns import Column, counts_rows, headed_time_places, rising_places, time_places
from evmill.inputs.text.units import periodic_time_unit, to_microseconds, unit_in_name
from evmill.parts import Located

_SPAN_WORDS = {*TIME_WORDS, "start", "begin", "end"}
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class TimeList:
    t_us: Array
    exposure_us: Array | None = None
    files: list[str] | None = None
    numbers: Array | None = None
    """The rising numbers in a column that counts the rows."""


def read_times(
    path: Located, section: str, unit: str | None, notes: Notes, must_rise: bool = True, column: Column | None = None
) -> TimeList:
    """Reads one time a line, perhaps beside an index, a file name, an exposure or the exposure's end.

    A damaged line is refused, since the lines after it may no longer belong to their files.
    """
    layout = find_layout(path, _has_decimal_commas(path), notes, may_group=True)
    rows = list(rows_of(path, layout, list(lines_of(path))[layout.first_line :], layout.first_line))
    names = layout.names or ("",) * layout.width
    file_place = next((i for i, cell in enumerate(rows[len(rows) // 2][1]) if is_file_name(cell)), None)
    exposure_place = next((i for i, name in enumerate(names) if _is_exposure(name)), None)
    places = [] if column is not None else _span_places(names, rows, exposure_place)
    exposure_us: Array | None = None
    if places and (span := _span(*(times_in(path, layout, rows, [place], section, unit, notes) for place in places))):
        t_us, exposure_us = span
    elif column is None and places:
        raise _no_time_column(path, section)
    elif places := time_places(path, names, rows, column):
        t_us = times_in(path, layout, rows, places, section, unit, notes)
        if exposure_place is not None and exposure_place not in places:
            exposure_us = _exposures(path, names, rows, exposure_place)
    else:
        raise _no_time_column(path, section)
    numbers = None
    for place in sorted(set(range(layout.width)) - {*places, file_place, exposure_place}):
        if not counts_rows(rows, place):
            why = "only times, exposures and file names are read"
            notes.leave_out(path, f"column {names[place] or place + 1}", why)
        elif all(row[place].isdecimal() for _, row in rows):
            numbers = number_column(path, rows, place)
    files = None if file_place is None else [PureWindowsPath(row[file_place]).name for _, row in rows]
    numbers = numbers if numbers is not None and (np.diff(numbers) > 0).all() else None
    return TimeList(check_rising(path, t_us, rows) if must_rise else t_us, exposure_us, files, numbers)


def _no_time_column(path: Located, section: str) -> EvmillError:
    return EvmillError(
        f"{path}: cannot tell which column is the time. Give its heading or its number in sequence.yaml, as in "
        f"`{section}: {{time_column: 2}}`."
    )


def times_in(
    path: Located, layout: TableLayout, rows: Rows, places: list[int], section: str, unit: str | None, notes: Notes
) -> Array:
    """Gives a column of numbers or dates, or two of seconds and nanoseconds, in µs. Dates without a zone are in UTC."""
    if len(places) == 2:
        seconds, nanoseconds = (number_column(path, rows, place).astype(np.int64) for place in places)
        return seconds * 10**6 + (nanoseconds + 500) // 1000
    (place,) = places
    if is_date(rows[len(rows) // 2][1][place]):
        return np.array([_date_us(path, number, row[place]) for number, row in rows], np.int64)
    values = number_column(path, rows, place)
    unit = unit or (unit_in_name(layout.names[place]) if layout.names else None)
    if unit in ("us", "ns") and _groups_thousands([row[place] for _, row in rows]):
        raise EvmillError(f"{path}: {rows[-1][1][place]} may hold a thousands mark. Save plain numbers.")
    return to_microseconds(path, values, unit or periodic_time_unit(path, section, values, notes))


def check_rising(path: Located, t_us: Array, rows: Rows | None = None) -> Array:
    falls = np.flatnonzero(np.diff(t_us) <= 0)
    if len(falls):
        i = int(falls[0]) + 1
        place = f"line {rows[i][0]}" if rows else f"entry {i}"
        raise EvmillError(
            f"{path}, {place}: time goes from {t_us[i - 1]} to {t_us[i]} µs, but must rise. "
            "Mend the order or the unit, or remove the repeated entry."
        )
    return t_us


def _is_exposure(name: str) -> bool:
    return "exposure" in name_words(name) and not name_words(name) & _SPAN_WORDS


def _span_places(names: tuple[str, ...], rows: Rows, exposure_place: int | None) -> list[int]:
    """Gives the two columns that may be the start and the end of the exposures, if there are such."""
    headed = [place for place, name in enumerate(names) if name_words(name) & _SPAN_WORDS]
    places = [place for place in headed or rising_places(rows) if place != exposure_place]
    places = [place for place in places if not counts_rows(rows, place)]
    return places if len(places) == 2 and len(headed_time_places(names)) < 2 else []


def _span(first_us: Array, second_us: Array) -> tuple[Array, Array] | None:
    """Middles and lengths, if the two columns can be the starts and ends of exposures."""
    start, end = sorted((first_us, second_us), key=lambda column: int(column[0]))
    if (start <= end).all() and (end[:-1] <= start[1:]).all():
        return (start + end) // 2, end - start
    return None


def _exposures(path: Located, names: tuple[str, ...], rows: Rows, place: int) -> Array:
    unit = unit_in_name(names[place])
    if unit is None:
        raise EvmillError(f"{path}: the exposure column has no unit. Head it `exposure_us` or `exposure_ms`.")
    if unit in ("us", "ns") and _groups_thousands([row[place] for _, row in rows]):
        raise EvmillError(f"{path}: {rows[-1][1][place]} may hold a thousands mark. Save plain numbers.")
    return to_microseconds(path, number_column(path, rows, place), unit)


def _date_us(path: Located, line: int, cell: str) -> int:
    fraction = _FRACTION.search(cell)
    try:
        if not is_date(cell):
            raise ValueError(cell)
        date = datetime.fromisoformat(
            re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", _FRACTION.sub("", cell)).replace("/", "-")
        )
    except ValueError:
        raise EvmillError(
            f"{path}, line {line}: {cell[:40]!r} is no date. Write it as 2024-05-17 13:02:25.964389."
        ) from None
    nanoseconds = int(fraction[1][:9].ljust(9, "0")) if fraction else 0
    seconds = (date.replace(tzinfo=date.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    return seconds * 10**6 + (nanoseconds + 500) // 1000


def _groups_thousands(cells: list[str]) -> bool:
    grouped = all(re.fullmatch(r"\d{1,3}(\.\d{3})?", cell) for cell in cells)
    return grouped and any("." in cell for cell in cells)


def _has_decimal_commas(path: Located) -> bool:
    """`0,04` is a time, not an index and a time, if what stands before the comma repeats for most lines."""
    lines = [line.strip() for line in lines_of(path) if re.fullmatch(r"\d+,\d+", line.strip())]
    wholes = [line.partition(",")[0] for line in lines]
    return len(set(wholes)) < 0.9 * len(wholes)
