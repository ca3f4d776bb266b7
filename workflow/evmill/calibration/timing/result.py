"""What the events say of a sequence's frame times."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.calibration.pulses import Clock


@dataclass(frozen=True)
class Slip:
    """From some frame between two times on, the frames' times are off by another amount."""

    last_us: int
    """The time of the last frame that is known to lie before it."""
    first_us: int
    """The time of the first frame that is known to lie after it."""
    step_us: int
    """What the later frames need added, beyond what the earlier ones need."""


@dataclass(frozen=True)
class Timing:
    """The defaults leave the times as they are."""

    clock: Clock = field(default_factory=Clock)
    """From the given times to the true ones, before any slip."""
    slips: tuple[Slip, ...] = ()
    readout_us: int = 0
    error_us: int | None = None
    """How far the true times may still be off, latency included. It is None if the scene cannot tell."""

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Timing":
        slips = tuple(Slip(**slip) for slip in content["slips"])
        return Timing(Clock(**content["clock"]), slips, content["readout_us"], content["error_us"])

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def changes_times(self) -> bool:
        return bool(self.clock.offset_us or self.clock.drift_ppm or self.slips)

    def mended(self, t_us: Array) -> tuple[Array, Array]:
        """Gives the true times, and whether each is known. Those right at a slip are not."""
        true_us = self.clock.to_events(t_us)
        is_known = np.ones(len(t_us), bool)
        for slip in self.slips:
            true_us[t_us >= slip.first_us] += slip.step_us
            is_known &= (t_us <= slip.last_us) | (t_us >= slip.first_us)
        latest_us = np.maximum.accumulate(np.where(is_known, true_us, -(2**62)))
        is_known[1:] &= true_us[1:] > latest_us[:-1]
        return true_us, is_known
