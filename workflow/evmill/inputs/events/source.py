"""What every event reader is given, and what it fills in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.errors import Notes
from evmill.inputs.containers.streams import CutFileError, Stream, choose
from evmill.parts import Located

IMU_COLUMNS = ("ax_m_s2", "ay_m_s2", "az_m_s2", "gx_rad_s", "gy_rad_s", "gz_rad_s")
GNSS_COLUMNS = ("latitude_deg", "longitude_deg", "altitude_m")

Columns = dict[str, Array]


@dataclass(frozen=True)
class EventOptions:
    """The `events` keys of sequence.yaml, which docs/recordings.md explains."""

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
class Glitches:
    """Events that cannot be right. A few cost only themselves; many mean that the file is misread."""

    counts: dict[str, int] = field(default_factory=dict)
    """By cause."""
    refusals: dict[str, str] = field(default_factory=dict)
    """For each cause, what to say if they are too many. It describes the first."""

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def refusal(self) -> str:
        return self.refusals[max(self.counts, key=self.counts.__getitem__)]

    def add(self, count: int, why: str, refusal: str) -> None:
        self.counts[why] = self.counts.get(why, 0) + count
        self.refusals.setdefault(why, refusal)


class DamagedPackets:
    """Counts the packets that a reader steps over, and calls the file damaged if they are over a tenth."""

    def __init__(self, path: Path, what: str, notes: Notes) -> None:
        self.seen = 0
        self._path, self._what, self._notes = path, what, notes
        self._count, self._first = 0, ""

    def add(self, fault: str) -> None:
        self._count += 1
        self._first = self._first or fault

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._notes.drop(self._path, self._count, self._what, "the bytes are damaged")
        if kind is None and self._count > self.seen / 10:
            raise CutFileError(f"{self._first} (in all, {self._count:,} of {self.seen:,} {self._what})")


@dataclass
class EventFileExtras:
    """All that a file holds beside events. It is complete once the events have been read."""

    format: str = ""
    size: Size | None = None
    triggers: list[Array] = field(default_factory=list)
    imu: list[Columns] = field(default_factory=list)
    gnss: list[Columns] = field(default_factory=list)
    host_offset_us: int = 0
    """Event time minus the time of the file's other streams, where the file keeps two clocks."""
    table: dict[str, Any] = field(default_factory=dict)
    """The options under which a table was read: its `time_unit`, `columns` and `subpixels`."""
    notes: Notes = field(default_factory=Notes)
    glitches: Glitches = field(default_factory=Glitches)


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


def checked_events(path: Path, first: int, columns: Sequence[Array], glitches: Glitches) -> Events:
    """Events from the columns t_us, x, y and p, of any number type. `first` is the first one's index in its file."""
    t_us, x, y, p = columns
    is_good = None
    for name, values in (("x", x), ("y", y), ("polarity", p)):
        bad = _no_polarity(values) if name == "polarity" else _no_pixel(values)
        if bad is None or not bad.any():
            continue
        row = int(bad.argmax())
        if name == "polarity":
            why, mend = "the polarity is not 0, 1 or -1", "Save it as 0 and 1, or -1 and 1."
            fault = f"polarity {values[row]}"
        else:
            why, fault = "a coordinate is no whole pixel", f"{name}={values[row]}, which is no pixel"
            mend = (
                "If the columns are in another order, set `events: {columns: [...]}`. If coordinates may lie between "
                "pixels, set `events: {subpixels: 1}`."
            )
        newly_bad = bad if is_good is None else bad & is_good
        glitches.add(int(newly_bad.sum()), why, f"{path}: event {first + row + 1:,} has {fault}. {mend}")
        is_good = ~bad if is_good is None else is_good & ~bad
    if is_good is not None:
        t_us, x, y, p = (column[is_good] for column in columns)
    return Events.of(t_us, x, y, p > 0)


def _no_pixel(values: Array) -> Array | None:
    if values.dtype == np.uint16:
        return None
    bad = ~((values >= 0) & (values <= 65535))
    return bad | (values != np.rint(values)) if values.dtype.kind == "f" else bad


def _no_polarity(values: Array) -> Array:
    bad = (values != 0) & (values != 1)
    return bad & (values != -1) if values.dtype.kind in "if" else bad


def choose_stream(path: Located, kind: str, offered: list[str], wanted: str | None) -> str:
    """One of a container's streams, by the whole name or a part of it, such as `left`."""
    return choose(path, [Stream(name, kind) for name in offered], kind, wanted).name
