"""How the cameras of one side of a rig are mounted, as far as the user has stated it."""

from dataclasses import dataclass

from evmill.geometry.orientation import Orientation


@dataclass(frozen=True)
class StatedMounting:
    """The flips, turns and shutter that the settings give one side's cameras. None stands for what is not stated."""

    frames: Orientation | None
    events: Orientation | None
    """The flip and turn that put each camera's picture the right way round."""
    readout_us: int | None
    """The readout time of the frame camera's rolling shutter."""

    @property
    def orientations(self) -> tuple[Orientation, Orientation]:
        """Gives that of the frames and that of the events. One that is not stated does nothing."""
        return self.frames or Orientation(), self.events or Orientation()

    @property
    def differs(self) -> bool:
        """Tells whether the two cameras are mounted differently."""
        frames, events = self.orientations
        return frames != events
