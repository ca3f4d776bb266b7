"""Sweeps without a header, such as KITTI's four floats a point and nuScenes' five. The values tell how many."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes

_WIDTHS = range(3, 11)
_SAMPLE_VALUES = 2520 * 8  # a whole number of points of every width
_LEAST_VALUES = 400
_SETTING = "`lidar: {columns: [x, y, z, intensity, ring]}`"


def column_names(width: int) -> list[str]:
    return [*("x", "y", "z", "intensity")[:width], *(f"column {place + 1}" for place in range(4, width))]


def read_bare_floats(path: Path, columns: Sequence[str] | None, notes: Notes) -> dict[str, Array]:
    data = path.read_bytes()
    for dtype in (np.dtype("<f4"), np.dtype("<f8")):
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        seen = evident_width(values)
        width = seen or len(columns or "xyzi")
        if columns and len(columns) % width == 0:
            width = len(columns)
        table = values[: len(values) // width * width].reshape(-1, width)
        names = list(columns) if columns and len(columns) == width else column_names(width)
        if _are_lengths(table[:, [place for place, name in enumerate(names) if name.lower() in ("x", "y", "z")]]):
            break
    else:
        raise EvmillError(
            f"{path} holds no rows of float32 or float64, so its points are packed in some other way. Convert the "
            "sweeps to PCD, or to NumPy arrays with named fields."
        )
    if columns and len(columns) != width:
        raise EvmillError(f"{path} has {width} values a point, but `lidar.columns` names {len(columns)}.")
    if seen is None and not columns and _is_planar(values):
        raise EvmillError(f"{path} holds all x, then all y and so on. Save it with a row for each point.")
    if len(data) != table.nbytes:
        raise ValueError(f"it is no whole number of points of {width} {dtype.name}; see {_SETTING}")
    if width > 4 and not columns:
        why = f"its values show {width} to a point, and it has no names; if one is a time, name them as in {_SETTING}"
        notes.leave_out(path.parent, "the columns after x, y, z and intensity", why)
    return dict(zip(names, table.T, strict=True))


def evident_width(values: Array) -> int | None:
    """The number of values a point, where they leave no doubt.

    Each quantity has its own sign, size and wholeness, so the right width sorts the values into unlike columns.
    A multiple of it does no better, and any other width mixes them.
    """
    if len(values) < _LEAST_VALUES:
        return None
    start = max(len(values) - _SAMPLE_VALUES, 0) // 2 // 2520 * 2520
    with np.errstate(invalid="ignore"):
        sample = np.nan_to_num(values[start : start + _SAMPLE_VALUES].astype(np.float64), posinf=0, neginf=0)
    traits = np.stack([np.sign(sample), np.log(np.abs(sample).clip(1e-3, 1e6)), sample == np.rint(sample)])
    traits = traits - traits.mean(axis=1, keepdims=True)
    traits /= np.maximum(traits.std(axis=1, keepdims=True), 1e-9)

    def explained(width: int) -> float:
        means = traits[:, : len(sample) // width * width].reshape(3, -1, width).mean(axis=1)
        return float((means**2).mean())

    shares = {width: explained(width) for width in _WIDTHS}
    best = max(shares.values())
    if best < max(0.02, 40 / len(sample)):
        return None
    return next(width for width, share in shares.items() if share > 0.9 * best)


def _are_lengths(coordinates: Array) -> bool:
    """Other bytes, read as floats, are mostly huge or tiny."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(coordinates[:: len(coordinates) // 5000 + 1])
        is_absurd = np.isfinite(sizes) & ((sizes > 1e8) | ((sizes > 0) & (sizes < 1e-18)))
    return not is_absurd.size or is_absurd.mean() < 0.1


def _is_planar(values: Array) -> bool:
    """Whether neighbouring values are alike, as they are within one coordinate."""
    finite = values[np.isfinite(values) & (values != 0)]
    return len(finite) >= _LEAST_VALUES and np.median(np.abs(np.diff(finite))) < 0.2 * np.median(np.abs(finite))
