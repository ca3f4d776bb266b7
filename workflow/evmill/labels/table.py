"""The table that every labelling step passes on: one row for each box."""

from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array

BOX = ["x", "y", "w", "h"]
FRAME_BOX = ["frame_x", "frame_y", "frame_w", "frame_h"]
"""The same object in the raw frame, where reviewers see it."""

_COLUMNS: dict[str, tuple[Any, Any]] = {
    "frame": (np.int64, 0),
    "t_us": (np.int64, 0),
    "track_id": (np.int64, -1),
    "label": (object, ""),
    **dict.fromkeys(BOX, (np.float64, np.nan)),
    "confidence": (np.float64, 1.0),
    "moving": (bool, False),
    "source": (object, "detected"),
    "clipped": (bool, False),
    "event_support": (np.float64, np.nan),
    **dict.fromkeys(("truncation", "occlusion", "distance_m", "speed_m_s"), (np.float64, np.nan)),
    "attributes": (object, ""),
    **dict.fromkeys(FRAME_BOX, (np.float64, np.nan)),
}


def box_table(**columns: Any) -> pd.DataFrame:
    """Columns that are not given take their defaults."""
    count = len(columns.get("frame", ()))
    return pd.DataFrame(
        {
            name: pd.Series(np.broadcast_to(np.asarray(columns.get(name, default), dtype), count).copy(), dtype=dtype)
            for name, (dtype, default) in _COLUMNS.items()
        }
    )


def named(names: list[str], boxes: Array) -> dict[str, Array]:
    return dict(zip(names, np.reshape(boxes, (-1, 4)).T, strict=True))


def join(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """In the order of frames, with a fresh index. A column that only an empty part has is NaN."""
    table = pd.concat([part for part in parts if len(part)] or [box_table()], ignore_index=True)
    columns = dict.fromkeys(name for part in (table, *parts) for name in part)
    return table.reindex(columns=list(columns)).sort_values("frame", kind="stable", ignore_index=True)


def rows_by_frame(table: pd.DataFrame) -> dict[int, Array]:
    return {int(frame): rows for frame, rows in table.groupby("frame").indices.items()}
