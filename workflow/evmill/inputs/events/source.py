"""Defines the options that every event reader takes, and the facts that it fills in.

A reader is a function `read(path, options, found)`. It yields the file's events in chunks of any length, and enters
all else that it learns in `found`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import Notes
from evmill.inputs.containers.streams import Stream, choose
from evmill.inputs.events.glitches import Glitches
from evmill.parts import Located

IMU_COLUMNS = ("ax_m_s2", "ay_m_s2", "az_m_s2", "gx_rad_s", "gy_rad_s", "gz_rad_s")
GNSS_COLUMNS = ("latitude_deg", "longitude_deg", "altitude_m")

Columns = dict[str, Array]
"""A sensor's samples: the column `t_us`, and one for each reading."""


@dataclass(frozen=True)
class EventOptions:
    """The `events` keys of sequence.yaml, which docs/settings.md lists."""

    size: Size | None = None
    time_unit: str | None = None
    columns: tuple[str, ...] | None = None
    stream: str | None = None
    encoding: str | None = None
    keep_good_part: bool = False
    chunk_events: int = 1 << 17
    polarity: str = "normal"
    subpixels: int | None = None
    sample_rows: int = 100_000
    """A table's columns and units are judged on this many rows, whatever the chunk size."""


@dataclass
class EventFileExtras:
    """All that a file holds beside events. It is complete once the events have been read."""

    format: str = ""
    """The format's name, as the user sees it."""
    size: Size | None = None
    """The sensor's size, if the file states it."""
    triggers: list[Array] = field(default_factory=list)
    """The trigger edges, in parts of `TRIGGER_DTYPE`."""
    imu: list[Columns] = field(default_factory=list)
    gnss: list[Columns] = field(default_factory=list)
    host_offset_us: int = 0
    """Event time minus the time of the file's other streams, where the file keeps two clocks."""
    table: dict[str, Any] = field(default_factory=dict)
    """The options under which a table was read: its `time_unit`, `columns` and `subpixels`."""
    notes: Notes = field(default_factory=Notes)
    glitches: Glitches = field(default_factory=Glitches)


def timed_columns(t_us: Array, names: tuple[str, ...], values: Array) -> Columns:
    """Gives times as int64, and rows of readings as float64 columns with these names."""
    values = np.asarray(values, np.float64).reshape(len(t_us), len(names))
    columns = {"t_us": np.asarray(t_us, np.int64)}
    columns.update(zip(names, values.T, strict=True))
    return columns


def join_columns(parts: list[Columns]) -> Columns:
    """Joins the parts of a sensor's samples, one after another."""
    joined = {}
    for name in parts[0]:
        joined[name] = np.concatenate([part[name] for part in parts])
    return joined


def choose_stream(path: Located, kind: str, offered: list[str], wanted: str | None) -> str:
    """Chooses one of a container's streams by its whole name, or by a part of it such as `left`."""
    streams = [Stream(name, role=kind) for name in offered]
    return choose(path, streams, kind, wanted).name
