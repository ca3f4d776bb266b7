"""The types that every layer shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Size = tuple[int, int]
"""Width and height in pixels."""

MAX_SENSOR_SIDE = 8192
MAX_EVENT_PIXELS = 6_000_000
MAX_FRAME_PIXELS = 34_000_000
"""A build of either fits into 4 GB."""
EVENT_DTYPE = np.dtype([("t", "<i8"), ("x", "<u2"), ("y", "<u2"), ("p", "u1")])
TRIGGER_DTYPE = np.dtype([("t_us", "<i8"), ("channel", "u1"), ("rising", "?")])


@dataclass(frozen=True)
class Events:
    """Events as columns: `t` int64 in µs, `x` and `y` uint16, `p` uint8 with 1 for brighter."""

    t: Array
    x: Array
    y: Array
    p: Array

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | Array) -> "Events":
        return Events(self.t[rows], self.x[rows], self.y[rows], self.p[rows])

    @staticmethod
    def of(t: Any, x: Any, y: Any, p: Any) -> "Events":
        """Cast columns whose values are known to fit."""
        return Events(
            np.ascontiguousarray(t, np.int64),
            np.ascontiguousarray(x, np.uint16),
            np.ascontiguousarray(y, np.uint16),
            np.ascontiguousarray(p, np.uint8),
        )

    @staticmethod
    def allocate(count: int) -> "Events":
        return Events(*(np.empty(count, EVENT_DTYPE[name]) for name in "txyp"))

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        if len(parts) < 2:
            return parts[0] if parts else Events.allocate(0)
        return Events(*(np.concatenate([getattr(part, name) for part in parts]) for name in "txyp"))

    def between(self, start_us: int, end_us: int) -> "Events":
        """The events of [start, end). Time must be sorted."""
        first, last = np.searchsorted(self.t, [start_us, end_us])
        return self[first:last]

    def records(self) -> Array:
        """The same events as one structured array."""
        records = np.empty(len(self), EVENT_DTYPE)
        for name in "txyp":
            records[name] = getattr(self, name)
        return records


def trigger_table(t_us: Any, channel: Any, rising: Any) -> Array:
    triggers = np.empty(len(t_us), TRIGGER_DTYPE)
    triggers["t_us"], triggers["channel"], triggers["rising"] = t_us, channel, rising
    return triggers
