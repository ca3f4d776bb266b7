"""Holds the corrections to a sequence's frame times that its events call for."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import NEVER_US, Array
from evmill.calibration.clocks.frame_tables import FrameTable, take_rows
from evmill.calibration.clocks.pulses import Clock


@dataclass(frozen=True)
class Slip:
    """A jump in the error of the frames' times, as after a lost trigger. It lies somewhere between two frames."""

    last_us: int
    """The time of the last frame that is known to lie before it."""
    first_us: int
    """The time of the first frame that is known to lie after it."""
    step_us: int
    """The time that the later frames need added, beyond what the earlier ones need."""


@dataclass(frozen=True)
class Timing:
    """The corrections that make a sequence's frame times true. The defaults leave them as they are."""

    clock: Clock = field(default_factory=Clock)
    """From the given times to the true ones, before any slip."""
    slips: tuple[Slip, ...] = ()
    readout_us: int = 0
    """How much later a rolling shutter takes a frame's last row than its first."""
    error_us: int | None = None
    """How far the true times may still be off, latency included. It is None if the scene cannot tell."""

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Timing":
        """Reads what `as_dict` wrote."""
        slips = tuple(Slip(**slip) for slip in content["slips"])
        return Timing(Clock(**content["clock"]), slips, content["readout_us"], content["error_us"])

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def changes_times(self) -> bool:
        """Tells whether any frame's time is changed."""
        return bool(self.clock.offset_us or self.clock.drift_ppm or self.slips)

    def mended(self, t_us: Array) -> tuple[Array, Array]:
        """Gives the true times, and whether each is known. Those right at a slip are not."""
        true_us = self.clock.to_events(t_us)
        is_known = np.ones(len(t_us), bool)
        for slip in self.slips:
            true_us[t_us >= slip.first_us] += slip.step_us
            is_known &= (t_us <= slip.last_us) | (t_us >= slip.first_us)

        # A slip backwards must not make the times fall.
        latest_us = np.maximum.accumulate(np.where(is_known, true_us, -NEVER_US))
        is_known[1:] &= true_us[1:] > latest_us[:-1]
        return true_us, is_known

    def applied_to(self, table: FrameTable) -> FrameTable:
        """Gives a table of frames with their true times, and without those whose time is not known."""
        t_us, is_known = self.mended(table["t_us"])
        return take_rows(table | {"t_us": t_us}, is_known)

    def first_shift_us(self, table: FrameTable) -> int:
        """Gives what is added to the time of a table's first frame."""
        first_us = table["t_us"][:1]
        return int((self.clock.to_events(first_us) - first_us)[0])

    def after(self, clock: Clock, table: FrameTable) -> Clock:
        """Gives the clock from the frames' own stamps to the true times, where `clock` led to those in the table."""
        offset_us = clock.offset_us + self.first_shift_us(table)
        return Clock(offset_us, clock.drift_ppm + self.clock.drift_ppm, clock.origin_us)

    def describe_faults(self, table: FrameTable) -> str:
        """Says what is wrong with the times in a table, in clauses that can follow "the events show that"."""
        period_us = np.median(np.diff(table["t_us"]))

        def amount(shift_us: int) -> str:
            way = "early" if shift_us > 0 else "late"
            return f"{abs(shift_us) / 1000:,.1f} ms ({abs(shift_us) / period_us:.1f} frames) too {way}"

        faults = []
        shift_us = self.first_shift_us(table)
        if shift_us:
            faults.append(f"the frames' times are {amount(shift_us)}")
        if self.clock.drift_ppm:
            faults.append(f"the clocks drift apart by {self.clock.drift_ppm:+,.0f} ppm")
        for slip in self.slips:
            frame = table["frame"][np.searchsorted(table["t_us"], slip.first_us)]
            faults.append(f"the times slip at about frame {frame}, as after a lost trigger, by {amount(slip.step_us)}")
        return ", and that ".join(faults)
