"""IMU and GNSS tables as text. Columns keep their names; those that are recognised are added in SI units."""

import re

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
_ACCELEROMETER = r"a|acc|accel|acceleration|accelerometer"
_GYROSCOPE = r"g|w|gyr|gyro|gyroscope|omega|angular|ang"
_POSITION = (r"lat|latitude", r"lon|long|lng|longitude", r"alt|altitude|height|elevation")


def table_kind(path: Located) -> str | None:
    """`imu` or `gnss`, if a text file's header says so."""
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
    table = TextTable.read(path, notes)
    layout = table.layout
    names = [name or f"column_{i}" for i, name in enumerate(layout.names or ("",) * layout.width)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise EvmillError(f"{path}: two columns are named {repeated[0]}. Rename one.")
    places = time_places(path, tuple(names), table.rows, column) or [0]
    table = table.keep(table.has_time(places), "rows", f"a time and {layout.width - len(places)} values", notes)
    columns = {"t_us": table.times_us(places, section, unit, notes)}
    readings = _imu_names(tuple(names)) if section == "imu" else _gnss_names(tuple(names))
    for place, name in enumerate(names):
        if place not in places:
            columns[name if name != "t_us" else "file_t_us"] = _column(table, place, name, name in readings, notes)
    numeric = {name: column for name, column in columns.items() if column.dtype.kind in "if"}
    if section == "imu":
        columns |= _imu_columns(path, numeric, notes)
    elif section == "gnss":
        columns |= _gnss_columns(path, numeric, notes)
    return _without_strays(path, columns, notes)


def _column(table: TextTable, place: int, name: str, is_reading: bool, notes: Notes) -> Array:
    cells = [row[place] for _, row in table.rows]
    others = [cell for cell in cells if not is_number(cell)]
    if not others:
        return number_column(table.path, table.rows, place)
    spoilt = [cell for cell in others if not is_missing(cell)]
    if len(spoilt) > max(len(cells) // 5, 1) or len(spoilt) == len(cells):
        # A reading in words is refused with its line. Any other column is carried along as text.
        return number_column(table.path, table.rows, place) if is_reading else np.array(cells)
    why = f"{(spoilt or others)[0][:20]!r} in column {name} is no number"
    notes.drop(table.path, len(others), "values", why, quiet=not (spoilt or is_reading))
    return table.numbers(place)


def _without_strays(path: Located, columns: Columns, notes: Notes) -> Columns:
    """Drops the few rows whose time lies far from all others, as a receiver writes before its first fix."""
    t_us = columns["t_us"]
    if len(t_us) < 10:
        return columns
    early_us, late_us = np.quantile(t_us, [0.1, 0.9], method="nearest")
    reach_us = max(100 * int(late_us - early_us), 60 * 10**6)
    is_near = (t_us >= early_us - reach_us) & (t_us <= late_us + reach_us)
    notes.drop(path, int((~is_near).sum()), "rows", "the time lies far from all others")
    return {name: column[is_near] for name, column in columns.items()}


def _words(name: str) -> set[str]:
    """Without the unit, whose `g` would pass for a gyroscope."""
    return name_words(re.sub(r"[\[(].*|(?<=[xyzXYZ])_m?g$", "", name))


def _imu_names(names: tuple[str, ...]) -> list[str]:
    """The names of the columns for IMU_COLUMNS; none unless each has exactly one."""
    found = []
    for sensor in (_ACCELEROMETER, _GYROSCOPE):
        for axis in "xyz":
            matches = [name for name in names if _is_reading(_words(name), sensor, axis)]
            if len(matches) != 1:
                return []
            found += matches
    return found


def _is_reading(words: set[str], sensor: str, axis: str) -> bool:
    if words & _NOT_READINGS or (sensor == _ACCELEROMETER and "angular" in words):
        return False
    is_joined = any(re.fullmatch(f"({sensor}){axis}|{axis}({sensor})", word) for word in words)
    return is_joined or (axis in words and any(re.fullmatch(sensor, word) for word in words))


def _imu_columns(path: Located, columns: Columns, notes: Notes) -> Columns:
    names = _imu_names(tuple(columns))
    if not names:
        notes.remark(
            f"{path}: its columns are carried along as they are. To use them for odometry, head them "
            f"{', '.join(IMU_COLUMNS)}."
        )
        return {}
    readings = in_si_units(path, np.column_stack([columns[name] for name in names]), names[3], notes)
    return {} if readings is None else dict(zip(IMU_COLUMNS, readings.T, strict=True))


def _gnss_names(names: tuple[str, ...]) -> list[str]:
    """The names of latitude, longitude and altitude, as far as each has exactly one."""
    found = []
    for spellings in _POSITION:
        readings = (name for name in names if not _words(name) & _NOT_READINGS)
        matches = [name for name in readings if any(re.fullmatch(spellings, word) for word in _words(name))]
        if len(matches) != 1:
            break
        found += matches
    return found


def _gnss_columns(path: Located, columns: Columns, notes: Notes) -> Columns:
    names = _gnss_names(tuple(columns))
    if len(names) < 2:
        return {}
    if any("rad" in name_words(name) for name in names[:2]) or (np.abs(columns[names[0]]) > 90).any():
        notes.omitted(f"{path}: `{names[0]}` is not in decimal degrees, so its columns are carried along as they are.")
        return {}
    in_metres = [name for name in names if not name_words(name) & {"ft", "feet", "mm", "cm", "km"}]
    return {known: columns[name].astype(float) for known, name in zip(GNSS_COLUMNS, in_metres, strict=False)}
