"""Reads sweeps without a header, such as KITTI's four floats a point and nuScenes' five.

The number of values for each point, called the width here, is told from the values themselves.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes

_USUAL_COLUMNS = ("x", "y", "z", "intensity")
_WIDTHS = range(3, 11)
"""The widths that are tried."""
_COMMON_MULTIPLE = 2520
"""So many values are a whole number of points in each of `_WIDTHS`."""
_SAMPLE_VALUES = 8 * _COMMON_MULTIPLE
"""The width is judged from this many values in the middle of the file, which keeps it quick."""
_MIN_VALUES = 400
"""Fewer values than this are too few to show how they are arranged."""
_MIN_EXPLAINED = 0.02
"""The share of the variance that a width must explain. With less, its columns are too alike to be told apart."""
_CHANCE_EXPLAINED_VALUES = 40
"""A width must also explain this divided by the number of values, since chance explains more in a small sample."""
_NEARLY_BEST = 0.9
"""The smallest width wins that explains this share of what the best does. A multiple of it does just as well."""
_CHECKED_POINTS = 5000
"""At most this many points, evenly spread, are checked for coordinates that can be lengths."""
_MAX_LENGTH_M = 1e8
"""A larger coordinate is no place on Earth, but other bytes that were read as a float."""
_MIN_LENGTH_M = 1e-18
"""A smaller coordinate, other than 0, is taken for other bytes too."""
_MAX_ABSURD_SHARE = 0.1
"""If this share of the coordinates or more lies outside those lengths, the file has another type of number."""
_MAX_PLANAR_STEP = 0.2
"""If neighbouring values differ by less than this share of their usual size, they belong to one coordinate."""
_SETTING = "`lidar: {columns: [x, y, z, intensity, ring]}`"


class _FloatRows(NamedTuple):
    """A file's bytes, read as one type of float."""

    values: Array
    table: Array
    """The values of all whole points, of shape (points, width)."""
    names: list[str]
    is_width_evident: bool


def column_names(width: int) -> list[str]:
    """Gives the names of columns that have none: x, y, z, intensity, and then `column 5` and so on."""
    further = [f"column {number}" for number in range(len(_USUAL_COLUMNS) + 1, width + 1)]
    return [*_USUAL_COLUMNS[:width], *further]


def read_bare_floats(path: Path, columns: Sequence[str] | None, notes: Notes) -> dict[str, Array]:
    """Reads a file of float32 or float64 rows as fields. `columns` are the user's names for a point's values."""
    data = path.read_bytes()
    rows = _as_rows(data, np.dtype("<f4"), columns) or _as_rows(data, np.dtype("<f8"), columns)
    if rows is None:
        raise EvmillError(
            f"{path} holds no rows of float32 or float64, so its points are packed in some other way. Convert the "
            "sweeps to PCD, or to NumPy arrays with named fields."
        )

    width = len(rows.names)
    if columns and len(columns) != width:
        raise EvmillError(f"{path} has {width} values a point, but `lidar.columns` names {len(columns)}.")
    if not rows.is_width_evident and not columns and _is_planar(rows.values):
        raise EvmillError(f"{path} holds all x, then all y and so on. Save it with a row for each point.")
    if len(data) != rows.table.nbytes:
        raise ValueError(f"it is no whole number of points of {width} {rows.table.dtype.name}; see {_SETTING}")
    if width > len(_USUAL_COLUMNS) and not columns:
        why = f"its values show {width} to a point, and it has no names; if one is a time, name them as in {_SETTING}"
        notes.leave_out(path.parent, "the columns after x, y, z and intensity", why)
    return dict(zip(rows.names, rows.table.T, strict=True))


def _as_rows(data: bytes, dtype: np.dtype, columns: Sequence[str] | None) -> _FloatRows | None:
    """Reads bytes as rows of one type of float. It gives None if the coordinates then cannot be lengths."""
    values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    evident = _evident_width(values)
    names = list(columns or _USUAL_COLUMNS)
    fits_columns = bool(columns and evident and len(columns) % evident == 0)
    if evident and not fits_columns:
        names = column_names(evident)

    width = len(names)
    table = values[: len(values) // width * width].reshape(-1, width)
    axes = [column for column, name in enumerate(names) if name.lower() in ("x", "y", "z")]
    if not _are_lengths(table[:, axes]):
        return None
    return _FloatRows(values, table, names, is_width_evident=evident is not None)


def _evident_width(values: Array) -> int | None:
    """Gives the number of values for each point, if they leave no doubt.

    Each quantity has its own sign, size and wholeness, so the right width sorts the values into unlike columns.
    A multiple of it does no better, and any other width mixes them.
    """
    if len(values) < _MIN_VALUES:
        return None
    centred_start = max(len(values) - _SAMPLE_VALUES, 0) // 2
    start = centred_start // _COMMON_MULTIPLE * _COMMON_MULTIPLE
    sample = values[start : start + _SAMPLE_VALUES]
    traits = _traits(sample)

    shares = {width: _explained_share(traits, width) for width in _WIDTHS}
    best = max(shares.values())
    if best < max(_MIN_EXPLAINED, _CHANCE_EXPLAINED_VALUES / len(sample)):
        return None
    return min(width for width, share in shares.items() if share > _NEARLY_BEST * best)


def _traits(values: Array) -> Array:
    """Gives each value's sign, log size and wholeness, of shape (3, n). Each row has mean 0 and variance 1."""
    with np.errstate(invalid="ignore"):
        finite = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    log_size = np.log(np.abs(finite).clip(1e-3, 1e6))
    is_whole = finite == np.rint(finite)
    traits = np.stack([np.sign(finite), log_size, is_whole])
    traits = traits - traits.mean(axis=1, keepdims=True)
    traits /= np.maximum(traits.std(axis=1, keepdims=True), 1e-9)
    return traits


def _explained_share(traits: Array, width: int) -> float:
    """Gives the share of the traits' variance that lies between the columns of rows of this width."""
    whole_rows = traits[:, : traits.shape[1] // width * width]
    column_means = whole_rows.reshape(len(traits), -1, width).mean(axis=1)
    return float((column_means**2).mean())


def _are_lengths(coordinates: Array) -> bool:
    """Tells whether coordinates can be metres. Other bytes, read as floats, are mostly huge or tiny."""
    stride = len(coordinates) // _CHECKED_POINTS + 1
    with np.errstate(invalid="ignore"):
        sizes = np.abs(coordinates[::stride])
        is_huge = np.isfinite(sizes) & (sizes > _MAX_LENGTH_M)
        is_tiny = (sizes > 0) & (sizes < _MIN_LENGTH_M)
    is_absurd = is_huge | is_tiny
    return not is_absurd.size or is_absurd.mean() < _MAX_ABSURD_SHARE


def _is_planar(values: Array) -> bool:
    """Tells whether a file holds all x, then all y and so on, which makes neighbouring values alike."""
    usable = values[np.isfinite(values) & (values != 0)]
    if len(usable) < _MIN_VALUES:
        return False
    usual_step = np.median(np.abs(np.diff(usable)))
    usual_size = np.median(np.abs(usable))
    return bool(usual_step < _MAX_PLANAR_STEP * usual_size)
