"""Lists of frame or sweep times: one time a line."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import PureWindowsPath

import numpy as np

from evmill.arrays import Array
from evmill.decoding import lines_of
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import TIME_WORDS, is_date, is_file_name, name_words
from evmill.inputs.text.lines import Rows, cells_at, find_layout, middle_row, number_column, rows_of
from evmill.inputs.text.table_layout import TableLayout
from evmill.inputs.text.time_columns import (
    Column,
    counts_rows,
    first_place,
    headed_time_places,
    rising_places,
    time_places,
)
from evmill.inputs.text.units import ns_to_us, periodic_time_unit, to_microseconds, unit_in_name
from evmill.parts import Located

_SPAN_WORDS = {*TIME_WORDS, "start", "begin", "end"}
"""A heading with one of these words names a point in time, even if it also has the word `exposure`."""
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")
"""The fraction of a second in a date."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LEAST_DISTINCT_SHARE = 0.9
"""If fewer of the numbers before a comma differ, they are whole seconds, and not an index."""


@dataclass(frozen=True)
class TimeList:
    """The times of a sensor's frames or sweeps, with whatever else their list says of each."""

    t_us: Array
    """Each time, which is the middle of the exposure where the list gives its start and end."""
    exposure_us: Array | None = None
    files: list[str] | None = None
    """Each file's name, without its folder."""
    numbers: Array | None = None
    """The rising numbers in a column that counts the rows."""


def read_times(
    path: Located, section: str, unit: str | None, notes: Notes, must_rise: bool = True, column: Column | None = None
) -> TimeList:
    """Reads one time a line, perhaps beside an index, a file name, an exposure or the exposure's end.

    A damaged line is refused, since the lines after it may no longer belong to their files. `section` is the sensor's
    key in sequence.yaml, and `unit` and `column` are its settings, if it has them.
    """
    layout = find_layout(path, one_column=_has_decimal_commas(path), notes=notes, may_group=True)
    rows = _all_rows(path, layout)
    names = layout.names or ("",) * layout.width
    file_place = first_place(middle_row(rows), is_file_name)
    exposure_place = first_place(names, _is_exposure)

    exposure_us = None
    places = _start_and_end_places(names, rows, exposure_place) if column is None else []
    if places:
        first_us, second_us = [times_in(path, layout, rows, [place], section, unit, notes) for place in places]
        t_us, exposure_us = _middles_and_lengths(path, section, first_us, second_us)
    else:
        places = time_places(path, names, rows, column)
        if not places:
            raise _no_time_column(path, section)
        t_us = times_in(path, layout, rows, places, section, unit, notes)
        if exposure_place is not None and exposure_place not in places:
            exposure_us = _exposures_us(path, names, rows, exposure_place)

    used_places = {*places, file_place, exposure_place}
    other_places = [place for place in range(layout.width) if place not in used_places]
    numbers = _row_numbers(path, names, rows, other_places, notes)

    files = None
    if file_place is not None:
        # A Windows path may have either kind of slash.
        files = [PureWindowsPath(cell).name for cell in cells_at(rows, file_place)]
    if must_rise:
        check_rising(path, t_us, rows)
    return TimeList(t_us, exposure_us, files, numbers)


def times_in(
    path: Located, layout: TableLayout, rows: Rows, places: list[int], section: str, unit: str | None, notes: Notes
) -> Array:
    """Gives a column of numbers or dates, or two of seconds and nanoseconds, in µs. Dates without a zone are in UTC."""
    if len(places) == 2:
        seconds = number_column(path, rows, places[0]).astype(np.int64)
        nanoseconds = number_column(path, rows, places[1]).astype(np.int64)
        return seconds * 10**6 + ns_to_us(nanoseconds)

    (place,) = places
    if is_date(middle_row(rows)[place]):
        dates_us = [_date_us(path, number, cells[place]) for number, cells in rows]
        return np.array(dates_us, np.int64)

    values = number_column(path, rows, place)
    if not unit and layout.names:
        unit = unit_in_name(layout.names[place])
    _refuse_thousands_points(path, rows, place, unit)
    unit = unit or periodic_time_unit(path, section, values, notes)
    return to_microseconds(path, values, unit)


def check_rising(path: Located, t_us: Array, rows: Rows | None = None) -> Array:
    """Gives the times back, or refuses them if they do not rise strictly. With `rows`, the message names the line."""
    falls = np.flatnonzero(np.diff(t_us) <= 0)
    if len(falls):
        index = int(falls[0]) + 1
        place = f"line {rows[index][0]}" if rows else f"entry {index}"
        raise EvmillError(
            f"{path}, {place}: time goes from {t_us[index - 1]} to {t_us[index]} µs, but must rise. "
            "Mend the order or the unit, or remove the repeated entry."
        )
    return t_us


def _all_rows(path: Located, layout: TableLayout) -> Rows:
    lines = list(lines_of(path))[layout.first_line :]
    return list(rows_of(path, layout, lines, layout.first_line))


def _no_time_column(path: Located, section: str) -> EvmillError:
    return EvmillError(
        f"{path}: cannot tell which column is the time. Give its heading or its number in sequence.yaml, as in "
        f"`{section}: {{time_column: 2}}`."
    )


def _is_exposure(name: str) -> bool:
    """Tells whether a heading names the length of an exposure, and not its start or end."""
    words = name_words(name)
    return "exposure" in words and not words & _SPAN_WORDS


def _start_and_end_places(names: tuple[str, ...], rows: Rows, exposure_place: int | None) -> list[int]:
    """Gives the two columns that may be the start and the end of the exposures, if there are such."""
    headed = [place for place, name in enumerate(names) if name_words(name) & _SPAN_WORDS]
    places = []
    for place in headed or rising_places(rows):
        if place != exposure_place and not counts_rows(rows, place):
            places.append(place)

    has_seconds_and_nanoseconds = len(headed_time_places(names)) == 2
    return places if len(places) == 2 and not has_seconds_and_nanoseconds else []


def _middles_and_lengths(path: Located, section: str, first_us: Array, second_us: Array) -> tuple[Array, Array]:
    """Reads two columns, in either order, as the starts and ends of exposures. It refuses them if those overlap."""
    start_us, end_us = sorted((first_us, second_us), key=lambda column: int(column[0]))
    ends_after_start = (start_us <= end_us).all()
    ends_before_next = (end_us[:-1] <= start_us[1:]).all()
    if not (ends_after_start and ends_before_next):
        raise _no_time_column(path, section)
    return (start_us + end_us) // 2, end_us - start_us


def _exposures_us(path: Located, names: tuple[str, ...], rows: Rows, place: int) -> Array:
    """Reads a column of exposures, whose heading must state their unit."""
    unit = unit_in_name(names[place])
    if unit is None:
        raise EvmillError(f"{path}: the exposure column has no unit. Head it `exposure_us` or `exposure_ms`.")
    _refuse_thousands_points(path, rows, place, unit)
    return to_microseconds(path, number_column(path, rows, place), unit)


def _row_numbers(path: Located, names: tuple[str, ...], rows: Rows, places: list[int], notes: Notes) -> Array | None:
    """Gives the last of these columns that counts the rows, if it rises strictly. The others are named as left out."""
    numbers = None
    for place in places:
        if not counts_rows(rows, place):
            heading = names[place] or place + 1
            notes.leave_out(path, f"column {heading}", "only times, exposures and file names are read")
        elif all(map(str.isdecimal, cells_at(rows, place))):
            numbers = number_column(path, rows, place)

    if numbers is not None and (np.diff(numbers) > 0).all():
        return numbers
    return None


def _date_us(path: Located, line: int, cell: str) -> int:
    """Reads a date as Unix time. Its fraction is read apart, since `datetime` would cut it off and not round it."""
    date = _date_without_fraction(cell)
    if date is None:
        raise EvmillError(f"{path}, line {line}: {cell[:40]!r} is no date. Write it as 2024-05-17 13:02:25.964389.")
    if date.tzinfo is None:
        date = date.replace(tzinfo=UTC)
    seconds = (date - _EPOCH) // timedelta(seconds=1)

    fraction = _FRACTION.search(cell)
    nanoseconds = int(fraction[1][:9].ljust(9, "0")) if fraction else 0
    return seconds * 10**6 + ns_to_us(nanoseconds)


def _date_without_fraction(cell: str) -> datetime | None:
    """Parses a date to the whole second, or gives None if the cell is no real date."""
    if not is_date(cell):
        return None
    text = _FRACTION.sub("", cell)
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)  # from day.month.year
    try:
        return datetime.fromisoformat(text.replace("/", "-"))
    except ValueError:
        return None


def _refuse_thousands_points(path: Located, rows: Rows, place: int, unit: str | None) -> None:
    """Refuses a column of microseconds or nanoseconds such as `33.333`, where the point may group thousands."""
    if unit not in ("us", "ns"):
        return
    cells = cells_at(rows, place)
    may_be_grouped = all(re.fullmatch(r"\d{1,3}(\.\d{3})?", cell) for cell in cells)
    if may_be_grouped and any("." in cell for cell in cells):
        raise EvmillError(f"{path}: {cells[-1]} may hold a thousands mark. Save plain numbers.")


def _has_decimal_commas(path: Located) -> bool:
    """Tells whether lines such as `0,04` are one time, and not an index and a time: an index would not repeat."""
    wholes = []
    for line in lines_of(path):
        if match := re.fullmatch(r"(\d+),\d+", line.strip()):
            wholes.append(match[1])
    return len(set(wholes)) < _LEAST_DISTINCT_SHARE * len(wholes)
