"""Lists of frame or sweep times: a file of them, or the names of the files themselves."""

import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.formats.text.lines import (
    Layout,
    find_layout,
    is_date,
    is_image_name,
    is_number,
    lines_of,
    number_column,
    rows_of,
)
from evmill.formats.text.units import periodic_time_unit, to_microseconds, unit_in_name

Rows = list[tuple[int, list[str]]]

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp"}
_SPAN_WORDS = {*_TIME_WORDS, "start", "begin", "end"}
_TUMTRAF_STEM = re.compile(r"(\d{4})(\d\d)(\d\d)-(\d\d)(\d\d)(\d\d\.\d+)")


@dataclass(frozen=True)
class TimeList:
    t_us: Array
    exposure_us: Array | None = None
    files: list[str] | None = None


def read_times(path: Path, section: str, unit: str | None, notes: Notes) -> TimeList:
    """One time a line, perhaps beside an index, a file name or the end of the exposure."""
    layout, rows = read_rows(path, one_column=_has_decimal_commas(path))
    first = rows[0][1]
    files = next(([PureWindowsPath(r[i]).name for _, r in rows] for i, c in enumerate(first) if is_image_name(c)), None)
    places = [i for i, cell in enumerate(first) if not is_image_name(cell)]
    for place in (i for i in places if is_number(first[i])):
        number_column(path, rows, place)  # even an index that is not used shows a row of totals
    words = {i: name_words(layout.names[i]) if layout.names else set() for i in places}
    exposure_place = next((i for i in places if "exposure" in words[i] and not words[i] & _SPAN_WORDS), None)
    places = [i for i in places if i != exposure_place]
    places = [i for i in places if words[i] & _SPAN_WORDS] or places
    if len(places) > 1:
        places = [i for i in places if not _counts_rows([row[i] for _, row in rows])]
    columns = [time_column(path, layout, rows, i, section, unit, notes) for i in places[:2]]
    if len(places) == 2:
        start, end = sorted(columns, key=lambda column: int(column[0]))
        if (start <= end).all() and (end[:-1] <= start[1:]).all():
            return TimeList(check_rising(path, (start + end) // 2, rows), end - start, files)
    if len(places) != 1:
        raise EvmillError(f"{path}: cannot tell which column is the time. Head it `t_us`, or keep that column alone.")
    exposure_us = None
    if exposure_place is not None and layout.names:
        exposure_unit = unit_in_name(layout.names[exposure_place])
        if exposure_unit is None:
            raise EvmillError(f"{path}: the exposure column has no unit. Head it `exposure_us` or `exposure_ms`.")
        exposure_us = to_microseconds(path, number_column(path, rows, exposure_place), exposure_unit)
    return TimeList(check_rising(path, columns[0], rows), exposure_us, files)


def read_rows(path: Path, one_column: bool = False) -> tuple[Layout, Rows]:
    layout = find_layout(path, one_column)
    return layout, list(rows_of(path, layout, list(lines_of(path))[layout.first_line :], layout.first_line))


def name_words(name: str) -> set[str]:
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return words - {"time"} if "exposure" in words else words


def time_place(layout: Layout) -> int:
    """The column headed like a time; the first one where none is."""
    return next((i for i, name in enumerate(layout.names or ()) if name_words(name) & _TIME_WORDS), 0)


def time_column(
    path: Path, layout: Layout, rows: Rows, place: int, section: str, unit: str | None, notes: Notes
) -> Array:
    """A column of numbers or of dates, in µs. Dates are taken as UTC."""
    if is_date(rows[0][1][place]):
        try:
            return (np.array([row[place].rstrip("Z") for _, row in rows], "datetime64[ns]").astype(int) + 500) // 1000
        except ValueError as error:
            raise EvmillError(f"{path}: {error}. Write each date as 2024-05-17 13:02:25.964389.") from None
    values = number_column(path, rows, place)
    unit = unit or (unit_in_name(layout.names[place]) if layout.names else None)
    if unit in ("us", "ns") and _groups_thousands([row[place] for _, row in rows]):
        raise EvmillError(f"{path}: {rows[-1][1][place]} may hold a thousands mark. Save plain numbers.")
    return to_microseconds(path, values, unit or periodic_time_unit(path, section, values, notes))


def times_from_names(folder: Path, names: list[str], section: str, unit: str | None, notes: Notes) -> Array | None:
    """Times that the sorted names spell, or None if they only number the files."""
    stems = [Path(name).stem for name in names]
    if all(map(_TUMTRAF_STEM.fullmatch, stems)):
        dates = [_TUMTRAF_STEM.sub(r"\1-\2-\3T\4:\5:\6", stem) for stem in stems]
        notes.remark(f"{folder}: times come from the dates in the file names, taken as UTC.")
        return np.array(dates, "datetime64[us]").astype(np.int64)
    numbers = [re.findall(r"\d+(?:\.\d+)?", stem) for stem in stems]
    if any(len(found) != 1 for found in numbers):
        return None
    values = number_column(folder, list(enumerate(numbers, 1)), 0)
    if unit is None and values.dtype.kind == "i" and (len(values) < 2 or np.median(np.diff(values)) < 200):
        return None
    notes.warn(f"{folder} has no timestamp file, so its file names are read as times.")
    return check_rising(
        folder, to_microseconds(folder, values, unit or periodic_time_unit(folder, section, values, notes))
    )


def natural_order(names: list[str]) -> list[str]:
    """2.png before 10.png, and 0.25.png before 0.5.png."""

    def key(name: str) -> list[object]:
        parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", Path(name).stem.lower())
        numbers = [(int(whole), fraction) for whole, _, fraction in (part.partition(".") for part in parts[1::2])]
        return [piece for pair in zip(parts[::2], [*numbers, (-1, "")], strict=True) for piece in pair]

    return sorted(sorted(names), key=key)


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


def _counts_rows(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len(cells) > 1 and np.median(np.diff([float(c) for c in cells])) == 1


def _groups_thousands(cells: list[str]) -> bool:
    return all(re.fullmatch(r"\d{1,3}(\.\d{3})?", cell) for cell in cells) and any("." in cell for cell in cells)


def _has_decimal_commas(path: Path) -> bool:
    """`0,04` is a time, not an index and a time, if what stands before the comma repeats."""
    lines = [line.strip() for line in lines_of(path) if re.fullmatch(r"\d+,\d+", line.strip())]
    wholes = [line.partition(",")[0] for line in lines]
    return len(set(wholes)) < len(wholes)
