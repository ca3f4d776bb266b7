"""Tables of frames: columns of one length by name, among them `frame`, the raw frame's number, and `t_us`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.calibration.clocks.pulses import Clock

FrameTable = dict[str, Array]

_PARTNER_SHARE = 0.45
"""Two frames are partners within this share of a frame period. Under a half, no frame has two partners."""
_LONE_PERIOD_US = 10_000
"""The frame period that is assumed where each side has only one frame."""


@dataclass(frozen=True)
class ClockedFrames:
    """A table of frames on the event clock, and how it got there."""

    table: FrameTable
    clock: Clock
    """From the frames' own stamps to the event clock."""
    info: dict[str, Any]
    """The facts that are recorded of how the clock was found."""

    @staticmethod
    def by(clock: Clock, stamped: FrameTable, info: dict[str, Any]) -> "ClockedFrames":
        """Applies a clock to a table that holds the frames' own stamps."""
        return ClockedFrames(stamped | {"t_us": clock.to_events(stamped["t_us"])}, clock, info)

    def delayed(self, offset_us: int) -> "ClockedFrames":
        """Adds an offset to the times and to the clock."""
        table = self.table | {"t_us": self.table["t_us"] + offset_us}
        clock = replace(self.clock, offset_us=self.clock.offset_us + offset_us)
        return ClockedFrames(table, clock, self.info)


def take_rows(table: FrameTable, rows: Array) -> FrameTable:
    """Gives the rows of a table that a mask or a list of positions selects."""
    return {name: column[rows] for name, column in table.items()}


def has_partner(ours: FrameTable, theirs: FrameTable, our_stamps: FrameTable, their_stamps: FrameTable) -> Array:
    """Tells for each frame of one side of a stereo rig whether the other side has a frame of the same instant.

    `ours` and `theirs` are on each side's event clock, and the stamps are the frame cameras' own times. Frames pair up
    by time, but by number if the stamps say that they may, since the two event clocks need not agree.
    """
    if not len(theirs["t_us"]):
        return np.zeros(len(ours["t_us"]), bool)

    periods_us = []
    for t_us in (ours["t_us"], theirs["t_us"]):
        if len(t_us) > 1:
            periods_us.append(np.median(np.diff(t_us)))
    within_us = _PARTNER_SHARE * min(periods_us, default=_LONE_PERIOD_US)

    _, here, there = np.intersect1d(our_stamps["frame"], their_stamps["frame"], return_indices=True)
    apart_us = np.abs(our_stamps["t_us"][here] - their_stamps["t_us"][there])
    if len(apart_us) and apart_us.max() < within_us:
        return np.isin(ours["frame"], theirs["frame"])

    first = np.searchsorted(theirs["t_us"], ours["t_us"] - round(within_us))
    end = np.searchsorted(theirs["t_us"], ours["t_us"] + round(within_us))
    return np.asarray(end > first)
