"""The clock that a rig's calibration file states, for those of its sequences that state none of their own."""

from pathlib import Path
from typing import Annotated, Self

from evmill.artifacts.alignment import RigClock
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.wiring import At
from evmill.inputs.calibration.calibration_file import stated_clock
from evmill.inputs.calibration.rig_files import stated_time_shifts
from evmill.steps.align.rig_inputs import Sensors
from evmill.steps.align.stated import StatedRig
from evmill.steps.scopes import Rig


class RigClockSettings(StepSettings):
    path: Path
    names: dict[str, str]
    opened: list[Path]

    @classmethod
    def of(cls, rig: Rig) -> Self | None:
        """A rig with a name has it before it has a second sequence, which may come from a clone without this file."""
        if not rig.sources or (len(rig.members) < 2 and not rig.sources[0].manifest.rig):
            return None
        stated = StatedRig.of(rig.sources[0].recording)
        return cls(path=stated.path, names=stated.names, opened=stated.files()) if stated.path else None


@step(Rig, version=1)
def rig_clock(
    sensors: Annotated[dict[str, Sensors], At(lambda rig: rig.sources[0].views)],
    settings: RigClockSettings,
    out: RigClock,
) -> None:
    clocks = {
        side: clock_in(settings.path, settings.names, side, pair.events, pair.frames)
        for side, pair in zip(("left", "right"), sensors.values(), strict=False)
        if pair.events and pair.frames
    }
    out.info.write({"by_side": clocks})


def clock_in(
    path: Path, names: dict[str, str], side: str, events: StoredEvents, frames: Frames
) -> tuple[int, float] | None:
    """The offset in µs and the drift in ppm, if the calibration file states any."""
    if any(stated := stated_clock(path, side)):
        return stated
    prefix = "right_" if side == "right" else ""
    sizes = {f"{prefix}frame_camera": frames.size, f"{prefix}event_camera": events.size}
    shift_us = stated_time_shifts(path, names, sizes, is_right=side == "right").frame_offset_us
    return None if shift_us is None else (shift_us, 0)
