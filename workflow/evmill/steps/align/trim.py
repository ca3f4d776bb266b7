"""The times that a sequence's `trim` keeps, for the sensors that are read after its events."""

from typing import Self

from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.config.calibration import Trim
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.steps.scopes import Sequence


class TrimSettings(StepSettings):
    """A sequence's `trim`. The step runs only if that cuts something."""

    trim: Trim

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        return None if sequence.manifest.trim == Trim() else cls(trim=sequence.manifest.trim)


@step(Sequence, version=1)
def trim(events: StoredEvents | None, frames: Frames | None, settings: TrimSettings, out: Trimmed, task: Task) -> None:
    """Turns the trim's seconds from the start of the recording into times on its clock."""
    if events:
        first_us, last_us = events.recorded_us
    else:
        assert frames
        first_us, last_us = frames.table.read()["t_us"][[0, -1]].tolist()

    start_us, end_us = settings.trim.span_us(first_us)
    length_s = (last_us - first_us) / 1e6
    if start_us > last_us:
        raise EvmillError(f"{task.name}: {settings.trim.keeps_nothing(length_s)}")

    out.info.write({"start_us": start_us, "end_us": end_us})
    kept_s = (min(end_us, last_us) - max(start_us, first_us)) / 1e6
    task.notes.remark(f"`trim` keeps {kept_s:,.3f} of its {length_s:,.3f} s.")
