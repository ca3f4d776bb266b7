"""A recording of both cameras, as the methods see it: frame times, and a way to gather evidence at them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from evmill.arrays import Array
from evmill.calibration.clocks.frame_tables import FrameTable, take_rows
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.fitting import Alignment
from evmill.calibration.timing.check import TimingCheck, check_timing
from evmill.calibration.timing.result import Timing
from evmill.calibration.timing.trials import Known


@dataclass(frozen=True)
class PairedRecording:
    """The frames of one sequence, with access to their pictures and to the events."""

    table: FrameTable
    """The frames, on the event clock as far as it is known."""
    gather: Callable[[FrameTable, int], Evidence]
    """Reads the evidence of at most this many pairs, chosen from a table of frames."""

    def evidence(self, count: int) -> Evidence:
        """Reads the evidence of at most `count` pairs."""
        return self.gather(self.table, count)

    def shifted(self, offset_us: int) -> "PairedRecording":
        """Gives the recording with an offset added to its frames' times."""
        return replace(self, table=self.table | {"t_us": self.table["t_us"] + offset_us})

    def retimed(self, timing: Timing) -> "PairedRecording":
        """Gives the recording with true times, and without the frames whose time is not known."""
        return replace(self, table=timing.applied_to(self.table))

    def check_timing(self, evidence: Evidence, start: Alignment, known: Known) -> TimingCheck:
        """Checks the frames' times against the events. `evidence` must have been gathered at those times."""

        def gather_rows(rows: Array) -> Evidence:
            return self.gather(take_rows(self.table, rows), len(evidence))

        return check_timing(self.table["t_us"], gather_rows, evidence, start, known)
