"""The instants that become samples: those that the trim keeps, that events cover, and that both sides have."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import NEVER_US, Array
from evmill.artifacts.alignment import CheckedClock, Synced
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.calibration.clocks.frame_tables import FrameTable, has_partner, take_rows
from evmill.errors import EvmillError, Notes

_ALL_TIME_US = -NEVER_US, NEVER_US
"""A span that holds every time."""
_USUAL_LOSS = 2
"""Losing this many frames, one at each end, is usual. It is told only in the report."""
_USUAL_LOSS_SHARE = 0.05
"""So is losing up to this share of the frames."""


@dataclass(frozen=True)
class CameraTimes:
    """All that says when one side's cameras were running."""

    events: StoredEvents | None
    frames: Frames | None
    rough: Synced | None
    checked: CheckedClock | None

    @property
    def synced(self) -> Synced | CheckedClock | None:
        """Gives the best times that there are of its frames."""
        return self.checked or self.rough

    @property
    def span_us(self) -> tuple[int, int]:
        """Gives the start and the end of its events, or all time if it has no event camera."""
        if not self.events:
            return _ALL_TIME_US
        span = self.events.info.read()
        return span["start_us"], span["end_us"]


@dataclass(frozen=True)
class Instants:
    """Picks the samples of the view of this `name`. `other` is always the other side of a stereo rig."""

    name: str
    window_us: tuple[int, int]
    """The start and the end of a sample's events, counted from its time."""
    trim: Trimmed | None
    notes: Notes

    def of_frames(self, own: CameraTimes, other: CameraTimes | None) -> FrameTable:
        """Gives the frames that become samples."""
        assert own.synced and own.frames
        table = self._trimmed(own.synced.frames.read())
        is_covered = self._is_covered(own, table)
        if not is_covered.any():
            raise self._no_sample(own)
        table = self._keep(table, is_covered, "lie outside the events' time")
        if not (other and other.frames and other.synced):
            return table

        theirs = other.synced.frames.read()
        theirs = take_rows(theirs, self._is_covered(other, theirs))
        if self.trim:
            theirs = self.trim.rows(theirs)
        is_shared = has_partner(table, theirs, own.frames.table.read(), other.frames.table.read())
        if not is_shared.any():
            self.notes.stop(
                "stereo", "The two sides share no instant, so their samples do not pair up. Check `sync` of both."
            )
            return table
        return self._keep(table, is_shared, "have no sample on the other side")

    def of_events(self, own: CameraTimes, other: CameraTimes | None, is_left: bool, period_us: int) -> FrameTable:
        """Gives one sample in each period, for a side without frames. Both sides count from the left's first event."""
        assert own.events
        start_us, end_us = own.span_us
        origin_us = own.events.recorded_us[0]
        if other and other.events:
            other_start_us, other_end_us = other.span_us
            if max(start_us, other_start_us) < min(end_us, other_end_us):
                start_us = max(start_us, other_start_us)
                end_us = min(end_us, other_end_us)
                if not is_left:
                    origin_us = other.events.recorded_us[0]
            else:
                self.notes.stop(
                    "stereo",
                    "The two sides' events share no time, so their samples do not pair up. Check their `time_unit`.",
                )

        window_start_us, window_end_us = self.window_us
        t_us = np.arange(origin_us - window_start_us, end_us - window_end_us + 1, period_us)
        table = {"frame": np.arange(len(t_us)), "t_us": t_us, "exposure_us": np.zeros_like(t_us)}
        table = take_rows(table, t_us + window_start_us >= start_us)
        if not len(table["t_us"]):
            raise self._no_sample(own)
        return self._trimmed(table)

    def _trimmed(self, table: FrameTable) -> FrameTable:
        """Gives the rows that the trim keeps, and stops if it keeps none."""
        if not self.trim:
            return table
        kept = self.trim.rows(table)
        if not len(kept["t_us"]):
            raise EvmillError(f"{self.name} has no sample within its `trim`. Widen it in sequence.yaml.")
        return kept

    def _is_covered(self, side: CameraTimes, table: FrameTable) -> Array:
        """Tells for each frame whether the middle of its window has events. The others would get an empty image."""
        start_us, end_us = side.span_us
        middles_us = table["t_us"] + sum(self.window_us) // 2
        return (middles_us >= start_us) & (middles_us < end_us)

    def _keep(self, table: FrameTable, is_kept: Array, why: str) -> FrameTable:
        """Gives the rows that are kept, and notes how many frames are left out and `why`."""
        dropped = int((~is_kept).sum())
        if dropped:
            is_usual = dropped <= max(_USUAL_LOSS, _USUAL_LOSS_SHARE * len(is_kept))
            tell = self.notes.remark if is_usual else self.notes.omitted
            tell(f"{dropped:,} of {len(is_kept):,} frames {why}, and are left out.")
        return take_rows(table, is_kept)

    def _no_sample(self, side: CameraTimes) -> EvmillError:
        length_ms = np.ptp(side.span_us) / 1000
        window_ms = np.ptp(self.window_us) / 1000
        return EvmillError(
            f"{self.name} has no sample: its events last {length_ms:,.1f} ms, and no {window_ms:g} ms window lies in "
            "them. Check `time_unit` and `sync` in sequence.yaml."
        )
