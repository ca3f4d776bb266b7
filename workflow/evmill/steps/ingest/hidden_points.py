"""Reads what a sequence's `trim` and `mask` hide from its LiDAR."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import NEVER_US
from evmill.artifacts.alignment import Samples
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.lidar.masked_directions import MaskedDirections
from evmill.steps.lidar.placement import lidar_clock


@dataclass(frozen=True)
class HiddenParts:
    """The inputs that say what is hidden from one side of a rig, and where that side stands."""

    samples: Samples
    trim: Trimmed | None
    events: StoredEvents | None
    frames: Frames | None

    def span_us(self, clock: str) -> tuple[int, int] | None:
        """Gives the times that `trim` keeps, on the LiDAR's clock, or None without a trim."""
        if self.trim is None:
            return None
        span_us = np.array(self.trim.span_us)
        is_set = np.abs(span_us) < NEVER_US
        span_us[is_set] = lidar_clock(self.samples, clock).from_events(span_us[is_set])
        return int(span_us[0]), int(span_us[1])

    def masked_directions(self) -> MaskedDirections | None:
        """Gives the directions that the two cameras' masks hide, or None if neither has a mask."""
        frame_mask = self.frames.mask.read() if self.frames else None
        event_mask = self.events.mask.read() if self.events else None
        if frame_mask is None and event_mask is None:
            return None
        return MaskedDirections(self.samples.calibration.read(), frame_mask, event_mask)
