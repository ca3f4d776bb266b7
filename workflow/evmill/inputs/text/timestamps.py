"""Lists of frame or sweep times: a file of them, or the names of the files themselves."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path, PureWindowsPath

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_date, is_file_name, is_number, name_words, resembles_value
from evmill.inputs.text.file_names import natural_order, spelled_times
from evmill.inputs.text.lines import TIME_WORDS, Layout, Rows, find_layout, lines_of, number_column, rows_of
from evmill.inputs.text.units import periodic_time_unit, to_microseconds, unit_in_name

__all__ = ["TimeList", "check_rising", "name_words", "natural_order", "read_times", "time_column", "times_from_names"]

_SPAN_WORDS = {*TIME_WORDS, "start", "begin", "end"}
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class TimeList:
    t_us: Array
    exposure_us: Array | None = None
    files: list[str] | None = None


def read_times(path: Path, section: str, unit: str | None, notes: Notes, must_rise: bool = True) -> TimeList:
    """One time a line, perhaps beside an index, a file name or the end of the exposure.

    A damaged line is refused, since the lines after it may no longer belong to their files.
    """
    layout = find_layout(path, _has_decimal_commas(path), notes, may_group=True)
    rows = list(rows_of(path, layout, list(lines_of(path))[layout.first_line :], layout.first_line))
    names = layout.names or ("",) * layout.width
    typical = rows[len(rows) // 2][1]
    file_place = next((i for i, cell in enumerate(typical) if is_file_name(cell)), None)
    places = [
        i
        for i in range(layout.width)
        if i != file_place and (_may_be_time(rows, i) or name_words(names[i]) & TIME_WORDS)
    ]
    exposure_place = next((i for i in places if _is_exposure(names[i])), None)
    places = _time_places(names, rows, [i for i in places if i != exposure_place])
    columns = [time_column(path, layout, rows, i, section, unit, notes) for i in places[:2]]
    exposure_us: Array | None
    if len(places) == 2 and (span := _span(*columns)):
        t_us, exposure_us = span
    elif len(places) == 1:
        t_us = columns[0]
        exposure_us = None if exposure_place is None else _exposures(path, names, rows, exposure_place)
    else:
        raise EvmillError(f"{path}: cannot tell which column is the time. Head it `t_us`, or keep that column alone.")
    for i in range(layout.width):
        if i not in (*places, file_place, exposure_place) and not _counts_rows(rows, i):
            notes.leave_out(path, f"column {names[i] or i + 1}", "only times, exposures and file names are read")
    files = None if file_place is None else [PureWindowsPath(row[file_place]).name for _, row in rows]
    return TimeList(check_rising(path, t_us, rows) if must_rise else t_us, exposure_us, files)


def time_column(
    path: Path, layout: Layout, rows: Rows, place: int, section: str, unit: str | None, notes: Notes
) -> Array:
    """A column of numbers or of dates, in µs. Dates without a zone are taken as UTC."""
    if is_date(rows[len(rows) // 2][1][place]):
        return np.array([_date_us(path, number, row[place]) for number, row in rows], np.int64)
    values = number_column(path, rows, place)
    unit = unit or (unit_in_name(layout.names[place]) if layout.names else None)
    if unit in ("us", "ns") and _groups_thousands([row[place] for _, row in rows]):
        raise EvmillError(f"{path}: {rows[-1][1][place]} may hold a thousands mark. Save plain numbers.")
    return to_microseconds(path, values, unit or periodic_time_unit(path, section, values, notes))


def times_from_names(folder: Path, names: list[str], section: str, unit: str | None, notes: Notes) -> Array | None:
    """Times that the sorted names spell, or None if they only number the files."""
    t_us = spelled_times(folder, names, section, unit, notes)
    return None if t_us is None else check_rising(folder, t_us)


def check_rising(path: Path, t_us: Array, rows: Rows | None = None) -> Array:
    falls = np.flatnonzero(np.diff(t_us) <= 0)
    if len(falls):
        i = int(falls[0]) + 1
        place = f"line {rows[i][0]}" if rows else f"entry {i}"
        raise EvmillError(
            f"{path}, {place}: time goes from {t_us[i - 1]} to {t_us[i]} µs, but must rise. "
            "Mend the order or the unit, or remove the repeated entry."
        )
    return t_us


def _may_be_time(rows: Rows, place: int) -> bool:
    return any(resembles_value(row[place]) for _, row in rows)


def _is_exposure(name: str) -> bool:
    return "exposure" in name_words(name) and not name_words(name) & _SPAN_WORDS


def _time_places(names: tuple[str, ...], rows: Rows, places: list[int]) -> list[int]:
    """The columns headed like a time, or else those that are no index."""
    places = [i for i in places if name_words(names[i]) & _SPAN_WORDS] or places
    return [i for i in places if not _counts_rows(rows, i)] if len(places) > 1 else places


def _span(first_us: Array, second_us: Array) -> tuple[Array, Array] | None:
    """Middles and lengths, if the two columns can be the starts and ends of exposures."""
    start, end = sorted((first_us, second_us), key=lambda column: int(column[0]))
    if (start <= end).all() and (end[:-1] <= start[1:]).all():
        return (start + end) // 2, end - start
    return None


def _exposures(path: Path, names: tuple[str, ...], rows: Rows, place: int) -> Array:
    unit = unit_in_name(names[place])
    if unit is None:
        raise EvmillError(f"{path}: the exposure column has no unit. Head it `exposure_us` or `exposure_ms`.")
    if unit in ("us", "ns") and _groups_thousands([row[place] for _, row in rows]):
        raise EvmillError(f"{path}: {rows[-1][1][place]} may hold a thousands mark. Save plain numbers.")
    return to_microseconds(path, number_column(path, rows, place), unit)


def _date_us(path: Path, line: int, cell: str) -> int:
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


def _counts_rows(rows: Rows, place: int) -> bool:
    numbers = [float(row[place]) for _, row in rows if is_number(row[place])]
    return len(numbers) > 1 and all(map(float.is_integer, numbers)) and np.median(np.diff(numbers)) == 1


def _groups_thousands(cells: list[str]) -> bool:
    grouped = all(re.fullmatch(r"\d{1,3}(\.\d{3})?", cell) for cell in cells)
    return grouped and any("." in cell for cell in cells)


def _has_decimal_commas(path: Path) -> bool:
    """`0,04` is a time, not an index and a time, if what stands before the comma repeats for most lines."""
    lines = [line.strip() for line in lines_of(path) if re.fullmatch(r"\d+,\d+", line.strip())]
    wholes = [line.partition(",")[0] for line in lines]
    return len(set(wholes)) < 0.9 * len(wholes)
