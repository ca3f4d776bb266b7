"""Counts the events and packets that cannot be right, so that a few cost only themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from evmill.arrays import Array, Events
from evmill.errors import Notes
from evmill.inputs.containers.streams import CutFileError

MAX_COORDINATE = 65535
"""The largest x or y that an event can hold. It lies outside any sensor."""
_PACKETS_PER_DAMAGED = 10
"""If more than one packet in this many is damaged, the whole file counts as damaged."""

_PIXEL_MEND = (
    "If the columns are in another order, set `events: {columns: [...]}`. If coordinates may lie between pixels, set "
    "`events: {subpixels: 1}`."
)
_POLARITY_MEND = "Save it as 0 and 1, or -1 and 1."


@dataclass
class Glitches:
    """Counts events that cannot be right. A few are dropped, while many mean that the file is misread."""

    counts: dict[str, int] = field(default_factory=dict)
    """The number of events for each cause."""
    refusals: dict[str, str] = field(default_factory=dict)
    """The message for each cause, in case there are too many. It describes the first such event."""

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def refusal(self) -> str:
        """Gives the message of the commonest cause."""
        commonest = max(self.counts, key=self.counts.__getitem__)
        return self.refusals[commonest]

    def add(self, count: int, why: str, refusal: str) -> None:
        """Counts events under a cause. Only the first `refusal` of each cause is kept."""
        self.counts[why] = self.counts.get(why, 0) + count
        self.refusals.setdefault(why, refusal)


class DamagedPackets:
    """Counts the packets that a reader steps over. On leaving its `with` block, it notes them or refuses the file."""

    def __init__(self, path: Path, what: str, notes: Notes) -> None:
        """`what` is the format's plural noun for its packets."""
        self.seen = 0
        """The number of all packets so far, which the reader counts up."""
        self._path = path
        self._what = what
        self._notes = notes
        self._count = 0
        self._first_fault = ""

    def add(self, fault: str) -> None:
        """Counts a damaged packet. Only the first one's `fault` is kept."""
        self._count += 1
        self._first_fault = self._first_fault or fault

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._notes.drop(self._path, self._count, self._what, "the bytes are damaged")
        if error_type is None and self._count > self.seen / _PACKETS_PER_DAMAGED:
            raise CutFileError(f"{self._first_fault} (in all, {self._count:,} of {self.seen:,} {self._what})")


def checked_events(path: Path, first: int, columns: Sequence[Array], glitches: Glitches) -> Events:
    """Makes events of the columns t_us, x, y and p, of any number type. `first` is the first one's index in its file.

    A row without a whole pixel or a polarity is dropped, and counted under the first of its faults.
    """
    t_us, x, y, p = columns
    is_dropped = None
    for name, values in (("x", x), ("y", y), ("p", p)):
        is_bad = _is_no_polarity(values) if name == "p" else _is_no_pixel(values)
        if is_bad is None or not is_bad.any():
            continue
        if is_dropped is None:
            is_dropped = np.zeros(len(values), bool)

        row = int(is_bad.argmax())
        why, fault = _describe_fault(name, values[row])
        new_count = int((is_bad & ~is_dropped).sum())
        glitches.add(new_count, why, f"{path}: event {first + row + 1:,} has {fault}")
        is_dropped |= is_bad

    if is_dropped is not None:
        is_kept = ~is_dropped
        t_us, x, y, p = [column[is_kept] for column in columns]
    return Events.of(t_us, x, y, p > 0)


def _describe_fault(column: str, value: object) -> tuple[str, str]:
    """Gives the cause under which a bad value of x, y or p is counted, and its description with the mend."""
    if column == "p":
        return "the polarity is not 0, 1 or -1", f"polarity {value}. {_POLARITY_MEND}"
    return "a coordinate is no whole pixel", f"{column}={value}, which is no pixel. {_PIXEL_MEND}"


def _is_no_pixel(values: Array) -> Array | None:
    """Marks the coordinates that are no whole numbers in the range of uint16. It gives None if the type has no such."""
    if values.dtype == np.uint16:
        return None
    is_in_range = (values >= 0) & (values <= MAX_COORDINATE)  # False for NaN too
    is_bad = ~is_in_range
    if values.dtype.kind == "f":
        is_bad |= values != np.rint(values)
    return is_bad


def _is_no_polarity(values: Array) -> Array:
    """Marks the values other than 0, 1 and -1."""
    is_bad = (values != 0) & (values != 1)
    if values.dtype.kind in "if":
        is_bad &= values != -1
    return is_bad
