"""The table that every labelling step passes on: one row for each box."""

from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array

BOX = ["x", "y", "w", "h"]
"""The columns of a box on the grid: left, top, width and height in pixels."""
FRAME_BOX = ["frame_x", "frame_y", "frame_w", "frame_h"]
"""The columns of the same object's box in the raw frame, where reviewers see it."""

_UNKNOWN = (np.float64, np.nan)
_COLUMNS: dict[str, tuple[Any, Any]] = {
    "frame": (np.int64, 0),
    "t_us": (np.int64, 0),
    "track_id": (np.int64, -1),
    "label": (object, ""),
    **dict.fromkeys(BOX, _UNKNOWN),
    "confidence": (np.float64, 1.0),
    "moving": (bool, False),
    "source": (object, "detected"),
    "clipped": (bool, False),
    "event_support": _UNKNOWN,
    "truncation": _UNKNOWN,
    "occlusion": _UNKNOWN,
    "distance_m": _UNKNOWN,
    "speed_m_s": _UNKNOWN,
    "attributes": (object, ""),
    **dict.fromkeys(FRAME_BOX, _UNKNOWN),
}
"""The type and the default of each column."""


def box_table(**columns: Any) -> pd.DataFrame:
    """Makes a table with one row for each entry of `frame`.

    A single value fills its whole column, and a column that is not given takes its default.
    """
    count = len(columns.get("frame", ()))
    series = {}
    for name, (dtype, default) in _COLUMNS.items():
        values = np.asarray(columns.get(name, default), dtype)
        series[name] = pd.Series(np.broadcast_to(values, count).copy(), dtype=dtype)
    return pd.DataFrame(series)


def named(names: list[str], boxes: Array) -> dict[str, Array]:
    """Gives the four columns of an array of boxes under these names, such as `BOX`."""
    return dict(zip(names, np.reshape(boxes, (-1, 4)).T, strict=True))


def join(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Joins tables in the order of frames, with a fresh index. A column that only an empty part has is NaN."""
    filled = [part for part in parts if len(part)]
    table = pd.concat(filled or [box_table()], ignore_index=True)
    columns = list(table)
    for part in parts:
        columns += [name for name in part if name not in columns]
    return table.reindex(columns=columns).sort_values("frame", kind="stable", ignore_index=True)


def rows_by_frame(table: pd.DataFrame) -> dict[int, Array]:
    """Gives the positions of each frame's rows. A frame without boxes has no entry."""
    return {int(frame): rows for frame, rows in table.groupby("frame").indices.items()}
