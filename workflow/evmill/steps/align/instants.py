"""The instants that become samples: those that the trim keeps, that events cover, and that both sides have."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import CheckedClock, Synced
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.errors import EvmillError, Notes

Table = dict[str, Array]


@dataclass(frozen=True)
class CameraTimes:
    """All that says when one side's cameras were running."""

    events: StoredEvents | None
    frames: Frames | None
    rough: Synced | None
    checked: CheckedClock | None

    @property
    def synced(self) -> Synced | CheckedClock | None:
        return self.checked or self.rough

    @property
    def span_us(self) -> tuple[int, int]:
        """Of its events; without any, all time."""
        span = self.events.info.read() if self.events else {"start_us": -(2**62), "end_us": 2**62}
        return span["start_us"], span["end_us"]


@dataclass(frozen=True)
class Instants:
    name: str
    window_us: tuple[int, int]
    """Of a sample's events, about its time."""
    trim: Trimmed | None
    notes: Notes

    def of_frames(self, own: CameraTimes, other: CameraTimes | None) -> Table:
        assert own.synced
        table = self._trimmed(own.synced.frames.read())
        is_covered = self._covered(own, table)
        if not is_covered.any():
            raise self._no_sample(own)
        self._leave_out(is_covered, "lie outside the events' time")
        table = _rows(table, is_covered)
        if not (other and other.frames and other.synced):
            return table
        theirs = other.synced.frames.read()
        theirs = _rows(theirs, self._covered(other, theirs))
        is_shared = _has_partner(table, self.trim.rows(theirs) if self.trim else theirs, own, other)
        if not is_shared.any():
            self.notes.stop(
                "stereo", "The two sides share no instant, so their samples do not pair up. Check `sync` of both."
            )
            return table
        self._leave_out(is_shared, "have no sample on the other side")
        return _rows(table, is_shared)

    def of_events(self, own: CameraTimes, other: CameraTimes | None, is_left: bool, period_us: int) -> Table:
        """Both sides count periods from the left one's first event."""
        (start_us, end_us), (before_us, after_us) = own.span_us, self.window_us
        assert own.events
        origin_us = own.events.recorded_us[0]
        if other and other.events and max(start_us, other.span_us[0]) < min(end_us, other.span_us[1]):
            origin_us = origin_us if is_left else other.events.recorded_us[0]
            start_us, end_us = max(start_us, other.span_us[0]), min(end_us, other.span_us[1])
        elif other and other.events:
            self.notes.stop(
                "stereo",
                "The two sides' events share no time, so their samples do not pair up. Check their `time_unit`.",
            )
        t_us = np.arange(origin_us - before_us, end_us - after_us + 1, period_us)
        table = {"frame": np.arange(len(t_us)), "t_us": t_us, "exposure_us": np.zeros_like(t_us)}
        table = _rows(table, t_us + before_us >= start_us)
        if not len(table["t_us"]):
            raise self._no_sample(own)
        return self._trimmed(table)

    def _trimmed(self, table: Table) -> Table:
        if self.trim and not self.trim.keeps(table["t_us"]).any():
            raise EvmillError(f"{self.name} has no sample within its `trim`. Widen it in sequence.yaml.")
        return self.trim.rows(table) if self.trim else table

    def _covered(self, side: CameraTimes, table: Table) -> Array:
        """A frame from before the first event or after the last would get an empty event image."""
        (start_us, end_us), middles_us = side.span_us, table["t_us"] + sum(self.window_us) // 2
        return (middles_us >= start_us) & (middles_us < end_us)

    def _leave_out(self, is_kept: Array, why: str) -> None:
        if dropped := int((~is_kept).sum()):
            say = self.notes.omitted if dropped > max(2, 0.05 * len(is_kept)) else self.notes.remark
            say(f"{dropped:,} of {len(is_kept):,} frames {why}, and are left out.")

    def _no_sample(self, side: CameraTimes) -> EvmillError:
        length_ms, window_ms = np.ptp(side.span_us) / 1000, np.ptp(self.window_us) / 1000
        return EvmillError(
            f"{self.name} has no sample: its events last {length_ms:,.1f} ms, and no {window_ms:g} ms window lies in "
            "them. Check `time_unit` and `sync` in sequence.yaml."
        )


def _rows(table: Table, is_kept: Array) -> Table:
    return {name: column[is_kept] for name, column in table.items()}


def _has_partner(ours: Table, theirs: Table, own: CameraTimes, other: CameraTimes) -> Array:
    """By time; but by number if the frames' own stamps say so, since each side's events may have their own clock."""
    assert own.frames and other.frames
    if not len(theirs["t_us"]):
        return np.zeros(len(ours["t_us"]), bool)
    listed = own.frames.table.read(), other.frames.table.read()
    periods_us = [np.median(np.diff(table["t_us"])) for table in (ours, theirs) if len(table["t_us"]) > 1]
    within_us = 0.45 * min(periods_us, default=10_000)
    _, here, there = np.intersect1d(listed[0]["frame"], listed[1]["frame"], return_indices=True)
    if len(here) and np.abs(listed[0]["t_us"][here] - listed[1]["t_us"][there]).max() < within_us:
        return np.isin(ours["frame"], theirs["frame"])
    first, last = (np.searchsorted(theirs["t_us"], ours["t_us"] + sign * round(within_us)) for sign in (-1, 1))
    return np.asarray(last > first)
