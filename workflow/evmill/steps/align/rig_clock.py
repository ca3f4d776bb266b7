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
    """The calibration file of the first sequence that calibrates a rig."""

    path: Path
    names: dict[str, str]
    """By role, the cameras to take from that file."""
    opened: list[Path]
    """Every file that is opened to read it."""

    @classmethod
    def of(cls, rig: Rig) -> Self | None:
        """Gives None unless the rig has a calibration file, and has or may get a second sequence.

        A rig with a name gets its clock at once, since its second sequence may come from a clone without this file.
        """
        if not rig.sources:
            return None
        first = rig.sources[0]
        if len(rig.members) < 2 and not first.manifest.rig:
            return None

        stated = StatedRig.of(first.recording)
        if not stated.path:
            return None
        return cls(path=stated.path, names=stated.names, opened=stated.files())


@step(Rig, version=1)
def rig_clock(
    sensors: Annotated[dict[str, Sensors], At(lambda rig: rig.sources[0].views)],
    settings: RigClockSettings,
    out: RigClock,
) -> None:
    """Writes what the file states of the clock of each side that has both cameras."""
    clocks = {}
    for side, pair in zip(("left", "right"), sensors.values(), strict=False):
        if pair.events and pair.frames:
            clocks[side] = clock_in(settings.path, settings.names, side, pair.events, pair.frames)
    out.info.write({"by_side": clocks})


def clock_in(
    path: Path, names: dict[str, str], side: str, events: StoredEvents, frames: Frames
) -> tuple[int, float] | None:
    """Gives one side's offset in µs and its drift in ppm, if the calibration file states any."""
    stated = stated_clock(path, side)
    if any(stated):
        return stated

    # Other tools' files state a time shift for each camera.
    prefix = "right_" if side == "right" else ""
    sizes = {f"{prefix}frame_camera": frames.size, f"{prefix}event_camera": events.size}
    shift_us = stated_time_shifts(path, names, sizes, is_right=side == "right").frame_offset_us
    return None if shift_us is None else (shift_us, 0)
