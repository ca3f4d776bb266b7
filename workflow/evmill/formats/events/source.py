"""What every event reader is given, and what it fills in."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.errors import EvmillError, Notes

IMU_COLUMNS = ("ax_m_s2", "ay_m_s2", "az_m_s2", "gx_rad_s", "gy_rad_s", "gz_rad_s")
GNSS_COLUMNS = ("latitude_deg", "longitude_deg", "altitude_m")
MAX_HEADER_BYTES = 4 << 20

Columns = dict[str, Array]


class CutFileError(EvmillError):
    """The file is good up to a point. The reader has yielded all that came before it."""


@dataclass(frozen=True)
class EventOptions:
    """The `events` keys of sequence.yaml, which docs/recordings.md explains."""

    size: Size | None = None
    time_unit: str | None = None
    columns: tuple[str, ...] | None = None
    stream: str | None = None
    encoding: str | None = None
    keep_good_part: bool = False
    chunk_events: int = 1 << 18


@dataclass
class Found:
    """All that a file holds beside events. It is complete once the events have been read."""

    format: str = ""
    size: Size | None = None
    triggers: list[Array] = field(default_factory=list)
    imu: list[Columns] = field(default_factory=list)
    gnss: list[Columns] = field(default_factory=list)
    host_offset_us: int = 0
    """Event time minus the time of the file's other streams, where the file keeps two clocks."""
    notes: Notes = field(default_factory=Notes)


def timed_columns(t_us: Array, names: tuple[str, ...], values: Array) -> Columns:
    values = np.asarray(values, np.float64).reshape(len(t_us), len(names))
    return {"t_us": np.asarray(t_us, np.int64), **dict(zip(names, values.T, strict=True))}


def join_columns(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def read_words(file: BinaryIO, dtype: np.dtype, count: int) -> Iterator[Array]:
    """The rest of a file as arrays of at most `count` fixed-size words."""
    while block := file.read(count * dtype.itemsize):
        whole, spare = divmod(len(block), dtype.itemsize)
        yield np.frombuffer(block, dtype, whole)
        if spare:
            raise CutFileError(f"it ends in the middle of a word, at byte {file.tell():,}")


def unwrap(t_us: Array, period_us: int, previous_us: int | None) -> Array:
    """Times of a counter that wraps, continued from the unwrapped time before them."""
    t_us = t_us.astype(np.int64)
    if not len(t_us):
        return t_us
    start = int(t_us[0]) if previous_us is None else previous_us
    steps = np.diff(t_us, prepend=start % period_us) % period_us
    # Only a fall by nearly the whole period is a wrap. Any other fall stays, for the order check to judge.
    falls = np.diff(t_us % period_us, prepend=start % period_us) < 0
    steps[falls & (steps > period_us // 16)] -= period_us
    steps[~falls & (steps > period_us - period_us // 16)] -= period_us
    return start + np.cumsum(steps)


def checked_events(path: Path, first: int, t_us: Array, x: Array, y: Array, p: Array) -> Events:
    """Events from columns of any number type. `first` is the index of the first one in its file."""
    for name, values in (("x", x), ("y", y)):
        if values.dtype == np.uint16:
            continue
        bad = ~((values >= 0) & (values <= 65535))
        if values.dtype.kind == "f":
            bad |= values != np.rint(values)
        if bad.any():
            row = int(bad.argmax())
            raise EvmillError(
                f"{path}: event {first + row + 1:,} has {name}={values[row]}, which is no pixel. Coordinates must be "
                "whole raw sensor pixels; if the columns are in another order, set `events: {columns: [...]}`."
            )
    bad = (p != 0) & (p != 1)
    if p.dtype.kind in "if":
        bad &= p != -1
    if bad.any():
        row = int(bad.argmax())
        raise EvmillError(f"{path}: event {first + row + 1:,} has polarity {p[row]}. Save it as 0 and 1, or -1 and 1.")
    return Events.of(t_us, x, y, p > 0)


def choose_stream(path: Path, kind: str, offered: list[str], wanted: str | None) -> str:
    """One of a container's streams, by the whole name or one part of it, such as `left`."""
    matches = [name for name in offered if wanted in (None, name, *name.split("/"))]
    if len(matches) == 1:
        return matches[0]
    if not offered:
        raise EvmillError(f"{path}: it holds no {kind}. Point `{kind}: {{path: ...}}` at the file that does.")
    raise EvmillError(
        f"{path}: it holds {kind} in {', '.join(offered)}. "
        f"Choose one with `{kind}: {{stream: {offered[0]}}}` in sequence.yaml."
    )
