"""Reads IMU and GNSS tables from text. Columns keep their names, and the recognised ones are added in SI units."""

import re
from collections.abc import Sequence

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.events.source import GNSS_COLUMNS, IMU_COLUMNS, Columns
from evmill.inputs.imu_units import in_si_units
from evmill.inputs.text.cells import is_missing, is_number, name_words
from evmill.inputs.text.lines import find_layout, number_column
from evmill.inputs.text.time_columns import Column, headed_time_places, time_places
from evmill.inputs.text.timed_rows import TextTable
from evmill.parts import Located

_NOT_READINGS = {"covariance", "cov", "bias", "b", "std", "sigma", "error", "err", "orientation", "mag"}
"""A column with one of these words in its name is no acceleration, turn rate or position."""
_ACCELEROMETER = r"a|acc|accel|acceleration|accelerometer"
_GYROSCOPE = r"g|w|gyr|gyro|gyroscope|omega|angular|ang"
_POSITION = (r"lat|latitude", r"lon|long|lng|longitude", r"alt|altitude|height|elevation")
_OTHER_LENGTH_UNITS = {"ft", "feet", "mm", "cm", "km"}
_CELLS_PER_WORD = 5
"""A column of numbers may have a word in one of this many cells. With more, it is a column of text."""
_MIN_ROWS_FOR_STRAYS = 10
"""A table with fewer rows does not show which of its times are strays."""
_STRAY_SPREADS = 100
"""A time is a stray if it lies outside the middle 80% of the times by more than this many times their span."""
_MIN_STRAY_DISTANCE_US = 60 * 10**6
"""No time that lies nearer to them is a stray, however short the table."""


def table_kind(path: Located) -> str | None:
    """Gives `imu` or `gnss`, if a text file's header names a time and that sensor's readings."""
    try:
        names = find_layout(path).names or ()
    except EvmillError:
        return None
    if not headed_time_places(names):
        return None
    if _imu_names(names):
        return "imu"
    return "gnss" if len(_gnss_names(names)) >= 2 else None


def read_sensor_table(
    path: Located, section: str, unit: str | None, notes: Notes, column: Column | None = None
) -> Columns:
    """Reads a table into `t_us` and its other columns.

    `section` is the table's key in sequence.yaml, such as `imu` or `gnss`. `unit` and `column` are those of its
    times, where the user has stated them.
    """
    table = TextTable.read(path, notes)
    names = _column_names(table)
    time_columns = time_places(path, names, table.rows, column) or [0]
    expected = f"a time and {len(names) - len(time_columns)} values"
    table = table.keep(table.has_time(time_columns), "rows", expected, notes)

    columns = {"t_us": table.times_us(time_columns, section, unit, notes)}
    readings = _imu_names(names) if section == "imu" else _gnss_names(names)
    for index, name in enumerate(names):
        if index not in time_columns:
            key = "file_t_us" if name == "t_us" else name
            columns[key] = _read_column(table, index, name, name in readings, notes)

    numeric = {name: values for name, values in columns.items() if values.dtype.kind in "if"}
    if section == "imu":
        columns |= _imu_columns(path, numeric, notes)
    elif section == "gnss":
        columns |= _gnss_columns(path, numeric, notes)
    return _without_strays(path, columns, notes)


def _column_names(table: TextTable) -> tuple[str, ...]:
    """Gives each column's name, with `column_0` and so on for those that have none. A repeated name is an error."""
    headings = table.layout.names or ("",) * table.layout.width
    names = tuple(heading or f"column_{index}" for index, heading in enumerate(headings))
    for name in names:
        if names.count(name) > 1:
            raise EvmillError(f"{table.path}: two columns are named {name}. Rename one.")
    return names


def _read_column(table: TextTable, index: int, name: str, is_reading: bool, notes: Notes) -> Array:
    """Reads a column as numbers, with NaN for blanks and a few words. A column with many words stays text."""
    cells = [row[index] for _, row in table.rows]
    non_numbers = [cell for cell in cells if not is_number(cell)]
    if not non_numbers:
        return number_column(table.path, table.rows, index)

    words = [cell for cell in non_numbers if not is_missing(cell)]
    allowed = max(len(cells) // _CELLS_PER_WORD, 1)
    if len(words) > allowed or len(words) == len(cells):
        if is_reading:
            return number_column(table.path, table.rows, index)  # raises, with the first cell that is no number
        return np.array(cells)

    example = words[0] if words else non_numbers[0]
    why = f"{example[:20]!r} in column {name} is no number"
    notes.drop(table.path, len(non_numbers), "values", why, quiet=not (words or is_reading))
    return table.numbers(index)


def _without_strays(path: Located, columns: Columns, notes: Notes) -> Columns:
    """Drops the few rows whose time lies far from all others, as a receiver writes before its first fix."""
    t_us = columns["t_us"]
    if len(t_us) < _MIN_ROWS_FOR_STRAYS:
        return columns
    early_us, late_us = np.quantile(t_us, [0.1, 0.9], method="nearest")
    reach_us = max(_STRAY_SPREADS * int(late_us - early_us), _MIN_STRAY_DISTANCE_US)
    is_near = (t_us >= early_us - reach_us) & (t_us <= late_us + reach_us)
    notes.drop(path, int((~is_near).sum()), "rows", "the time lies far from all others")
    return {name: values[is_near] for name, values in columns.items()}


def _words(name: str) -> set[str]:
    """Gives the words of a column's name without its unit, whose `g` would pass for a gyroscope."""
    return name_words(re.sub(r"[\[(].*|(?<=[xyzXYZ])_m?g$", "", name))


def _has_word(words: set[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _imu_names(names: Sequence[str]) -> list[str]:
    """Gives the name of the column for each of `IMU_COLUMNS`, or nothing unless each has exactly one."""
    found = []
    for sensor in (_ACCELEROMETER, _GYROSCOPE):
        for axis in "xyz":
            matches = [name for name in names if _is_imu_reading(name, sensor, axis)]
            if len(matches) != 1:
                return []
            found += matches
    return found


def _is_imu_reading(name: str, sensor: str, axis: str) -> bool:
    """Tells whether a column's name holds a sensor and an axis, as one word such as `gx` or as two."""
    words = _words(name)
    if words & _NOT_READINGS:
        return False
    if sensor == _ACCELEROMETER and "angular" in words:
        return False
    if _has_word(words, f"({sensor}){axis}|{axis}({sensor})"):
        return True
    return axis in words and _has_word(words, sensor)


def _imu_columns(path: Located, columns: Columns, notes: Notes) -> Columns:
    """Gives `IMU_COLUMNS` in SI units, or nothing if the table's readings or their units are not recognised."""
    names = _imu_names(list(columns))
    if not names:
        notes.remark(
            f"{path}: its columns are carried along as they are. To use them for odometry, head them "
            f"{', '.join(IMU_COLUMNS)}."
        )
        return {}
    stated = np.column_stack([columns[name] for name in names])
    gyroscope_name = names[3]
    readings = in_si_units(path, stated, gyroscope_name, notes)
    if readings is None:
        return {}
    return dict(zip(IMU_COLUMNS, readings.T, strict=True))


def _gnss_names(names: Sequence[str]) -> list[str]:
    """Gives the names of latitude, longitude and altitude, up to the first that has not exactly one column."""
    readings = [name for name in names if not _words(name) & _NOT_READINGS]
    found = []
    for spellings in _POSITION:
        matches = [name for name in readings if _has_word(_words(name), spellings)]
        if len(matches) != 1:
            break
        found += matches
    return found


def _gnss_columns(path: Located, columns: Columns, notes: Notes) -> Columns:
    """Gives `GNSS_COLUMNS` if the table has decimal degrees. An altitude in another unit than metres is left out."""
    names = _gnss_names(list(columns))
    if len(names) < 2:
        return {}
    latitude, longitude = names[:2]
    is_in_radians = "rad" in name_words(latitude) | name_words(longitude)
    if is_in_radians or (np.abs(columns[latitude]) > 90).any():
        notes.omitted(f"{path}: `{latitude}` is not in decimal degrees, so its columns are carried along as they are.")
        return {}
    usable = [name for name in names if not name_words(name) & _OTHER_LENGTH_UNITS]
    return {known: columns[name].astype(float) for known, name in zip(GNSS_COLUMNS, usable, strict=False)}
