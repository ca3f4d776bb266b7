"""Gathers the inputs of a rig's calibration: its settings, and the files of the sequences that calibrate it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from evmill.artifacts.alignment import Synced
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, Frames, RawFrames, StoredEvents
from evmill.calibration.clocks.frame_tables import FrameTable
from evmill.calibration.mounting import StatedMounting
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.wiring import At
from evmill.errors import EvmillError
from evmill.steps.align.evidence import CameraStreams
from evmill.steps.align.stated import StatedRig, recorded_sources, shares_pixels, stated_mounting
from evmill.steps.scopes import Rig


class RigSettings(StepSettings):
    """All that shapes a rig's calibration. What is stated comes from the first of the sequences that calibrate it."""

    method: str
    """That sequence's `calibration.method`."""
    board_corners: tuple[int, int]
    square_m: float | None
    path: Path | None
    names: dict[str, str]
    camera_files: dict[str, Path]
    """These three are the fields of `StatedRig`."""
    opened: list[Path]
    """Every file that is opened to read them."""
    recordings: dict[str, Path]
    streams: dict[str, str | None]
    """By role, the recordings that may bring a calibration, and their `stream` settings."""
    same_pixels: str
    """The result of `shares_pixels` for the rig."""
    mountings: dict[str, StatedMounting]
    """Each side's, by its name."""
    grid: str
    is_measured: bool
    """The calibration may need the sequences' pictures, and not only their sizes."""
    algorithm: str
    """The method without a target: `correlation` or `clusters`."""
    max_error_px: float
    fits_lens: bool
    allows_parallax: bool
    sources: list[str]
    """The names of the sequences that calibrate the rig."""
    weights: Movable[list[Path]]
    """The weights of a network that finds objects for the method `clusters`, if there is one."""

    @classmethod
    def of(cls, rig: Rig) -> Self:
        if not rig.sources or not all(source.is_usable for source in rig.sources):
            raise EvmillError(rig.fault or f"The rig {rig.name} has no usable sequence to calibrate on.")
        first = rig.sources[0]
        params = rig.params.calibration
        stated = StatedRig.of(first.recording)
        recordings, streams = recorded_sources(first.recording)
        mountings = {view.side: stated_mounting(view) for view in first.views}

        # An identity needs the pictures only to show which way round it holds.
        method = first.manifest.calibration.method
        has_both_cameras = bool(first.manifest.events and first.manifest.frames)
        is_plain_identity = method == "identity" and not any(mounting.differs for mounting in mountings.values())

        return cls.taking(
            first.manifest.calibration,
            **vars(stated),
            opened=stated.files(),
            recordings=recordings,
            streams=streams,
            same_pixels=shares_pixels(first.views[0]),
            mountings=mountings,
            grid=params.grid,
            is_measured=method == "checkerboard" or (has_both_cameras and not is_plain_identity),
            algorithm=params.method,
            max_error_px=params.max_error_px,
            fits_lens=params.lens == "auto",
            allows_parallax=params.parallax == "auto",
            sources=[source.name for source in rig.sources],
            weights=rig.dataset.weights.get("calibration.instance_weights", []),
        )

    @property
    def runs_network(self) -> bool:
        return bool(self.weights)


@dataclass(frozen=True)
class Sensors:
    """Enough of a pair to know its cameras' sizes."""

    events: StoredEvents | None
    frames: Frames | None


@dataclass(frozen=True)
class RigFootage:
    """The files that one side of a rig has in one sequence."""

    events: FilteredEvents | None
    frames: RawFrames | None
    sync: Synced | None
    trim: Trimmed | None

    @property
    def streams(self) -> CameraStreams | None:
        """Gives both cameras' streams, or None if the side lacks one."""
        if self.events and self.frames:
            return CameraStreams(self.events, self.frames, self.trim)
        return None

    def timed(self) -> FrameTable:
        """Gives the frames that the trim keeps, on the event clock as far as it is known."""
        assert self.sync
        table = self.sync.frames.read()
        return self.trim.rows(table) if self.trim else table


@dataclass(frozen=True)
class CalibratingSequence:
    """One of the sequences that calibrate a rig."""

    left: Annotated[RigFootage, At(lambda sequence: sequence.views[0])]
    right: Annotated[RigFootage | None, At(lambda sequence: sequence.views[0].other_side)]

    def side(self, name: str) -> RigFootage:
        """Gives the footage of the side `left` or `right`."""
        footage = self.left if name == "left" else self.right
        if footage is None:
            raise EvmillError("The sequences that calibrate a stereo rig must all be stereo.")
        return footage
