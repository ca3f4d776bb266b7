"""The types that every layer shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Size = tuple[int, int]
"""Width and height in pixels."""
Found = tuple[Array, Array, list[str]]
"""A detector's boxes, scores and class names for one image."""

MAX_SENSOR_SIDE = 8192
"""The longest side of a sensor, in pixels. A longer one is refused."""
MAX_EVENT_PIXELS = 6_000_000
"""The most pixels of an event sensor. Up to here, a build fits into 4 GB."""
MAX_FRAME_PIXELS = 34_000_000
"""The most pixels of a frame. Up to here, a build fits into 4 GB."""
NEVER_US = 2**62
"""A time in microseconds beyond any recording, which still fits into 64 bits with a real time added to it."""

EVENT_DTYPE = np.dtype([("t", "<i8"), ("x", "<u2"), ("y", "<u2"), ("p", "u1")])
TRIGGER_DTYPE = np.dtype([("t_us", "<i8"), ("channel", "u1"), ("rising", "?")])


@dataclass(frozen=True)
class Events:
    """Holds events as columns: `t` int64 in µs, `x` and `y` uint16, and `p` uint8 with 1 for brighter."""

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
        """Casts four columns to the types of events. It does not check that their values fit."""
        return Events(
            np.ascontiguousarray(t, np.int64),
            np.ascontiguousarray(x, np.uint16),
            np.ascontiguousarray(y, np.uint16),
            np.ascontiguousarray(p, np.uint8),
        )

    @staticmethod
    def allocate(count: int) -> "Events":
        """Gives room for `count` events, whose values are not set."""
        columns = [np.empty(count, EVENT_DTYPE[name]) for name in "txyp"]
        return Events(*columns)

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        """Gives the events of all parts, one part after another. A single part is not copied."""
        if not parts:
            return Events.allocate(0)
        if len(parts) == 1:
            return parts[0]
        return Events(
            np.concatenate([part.t for part in parts]),
            np.concatenate([part.x for part in parts]),
            np.concatenate([part.y for part in parts]),
            np.concatenate([part.p for part in parts]),
        )

    def between(self, start_us: int, end_us: int) -> "Events":
        """Gives the events of [start, end). They must be sorted by time."""
        first, last = np.searchsorted(self.t, [start_us, end_us])
        return self[first:last]

    def records(self) -> Array:
        """Gives the same events as one structured array of `EVENT_DTYPE`."""
        records = np.empty(len(self), EVENT_DTYPE)
        for name in "txyp":
            records[name] = getattr(self, name)
        return records


def trigger_table(t_us: Any, channel: Any, rising: Any) -> Array:
    """Gives trigger edges as a structured array. `channel` and `rising` may each be one value for all edges."""
    triggers = np.empty(len(t_us), TRIGGER_DTYPE)
    triggers["t_us"] = t_us
    triggers["channel"] = channel
    triggers["rising"] = rising
    return triggers
