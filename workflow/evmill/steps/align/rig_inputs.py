"""What the calibration of a rig is made from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from evmill.arrays import Array
from evmill.artifacts.alignment import Synced
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import FilteredEvents, Frames, RawFrames, StoredEvents
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.wiring import At
from evmill.errors import EvmillError
from evmill.geometry.orientation import Orientation
from evmill.steps.align.evidence import CameraStreams
from evmill.steps.align.stated import StatedRig, recorded_sources, shares_pixels
from evmill.steps.scopes import Pair, Rig


@dataclass(frozen=True)
class StatedMounting:
    """What the settings say of how one side's cameras are mounted. None is not stated."""

    frames: Orientation | None
    events: Orientation | None
    readout_us: int | None

    @staticmethod
    def of(view: Pair) -> "StatedMounting":
        frames, events = view.cameras.frames, view.cameras.events
        mounting = StatedMounting(
            frames.mounting if frames else None,
            events.mounting if events else None,
            frames.readout_us if frames else None,
        )
        if shares_pixels(view) == "never" or view.manifest.calibration.method == "identity":
            return mounting
        if view.in_one_file and view.events_path and view.events_path.suffix.lower() != ".aedat4":
            return mounting
        shared = mounting.events if mounting.frames is None else mounting.frames
        return StatedMounting(shared, shared if mounting.events is None else mounting.events, mounting.readout_us)

    @property
    def differs(self) -> bool:
        return (self.frames or Orientation()) != (self.events or Orientation())


def check_mounting(view: Pair) -> None:
    """Stops at a `flip` or a `turn` that the sequence which calibrates the rig does not have."""
    own = StatedMounting.of(view)
    for first in (other for source in view.rig.sources[:1] for other in source.views if other.side == view.side):
        rigs = StatedMounting.of(first)
        for camera, stated, theirs in (("frames", own.frames, rigs.frames), ("events", own.events, rigs.events)):
            if stated is not None and stated != (theirs or Orientation()):
                raise EvmillError(
                    f"{view.name}: its {camera} have another `flip` or `turn` than those of {first.name}, which "
                    "calibrates its rig. State the same there, or give it a `rig` of its own."
                )


class RigSettings(StepSettings):
    method: str
    board_corners: tuple[int, int]
    square_m: float | None
    path: Path | None
    names: dict[str, str]
    camera_files: dict[str, Path]
    opened: list[Path]
    recordings: dict[str, Path]
    streams: dict[str, str | None]
    """By role, the recordings that may bring a calibration."""
    same_pixels: str
    mountings: dict[str, StatedMounting]
    """By side."""
    grid: str
    is_measured: bool
    algorithm: str
    max_error_px: float
    fits_lens: bool
    allows_parallax: bool
    sources: list[str]
    weights: Movable[list[Path]]

    @classmethod
    def of(cls, rig: Rig) -> Self:
        if not rig.sources or not all(source.is_usable for source in rig.sources):
            raise EvmillError(rig.fault or f"The rig {rig.name} has no usable sequence to calibrate on.")
        first, params = rig.sources[0], rig.params.calibration
        stated, method = StatedRig.of(first.recording), first.manifest.calibration.method
        has_both = bool(first.manifest.events and first.manifest.frames)
        recordings, streams = recorded_sources(first.recording)
        mountings = {view.side: StatedMounting.of(view) for view in first.views}
        is_in_doubt = any(mounting.differs for mounting in mountings.values())
        return cls.taking(
            first.manifest.calibration,
            **vars(stated),
            opened=stated.files(),
            recordings=recordings,
            streams=streams,
            same_pixels=shares_pixels(first.views[0]),
            mountings=mountings,
            grid=params.grid,
            is_measured=method == "checkerboard" or (has_both and (method != "identity" or is_in_doubt)),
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
    events: FilteredEvents | None
    frames: RawFrames | None
    sync: Synced | None
    trim: Trimmed | None

    @property
    def streams(self) -> CameraStreams | None:
        return CameraStreams(self.events, self.frames, self.trim) if self.events and self.frames else None

    def timed(self) -> dict[str, Array]:
        """The frames that the trim keeps, on the event clock as far as it is known."""
        assert self.sync
        table = self.sync.frames.read()
        return self.trim.rows(table) if self.trim else table


@dataclass(frozen=True)
class CalibratingSequence:
    """One of the sequences that calibrate a rig."""

    left: Annotated[RigFootage, At(lambda sequence: sequence.views[0])]
    right: Annotated[RigFootage | None, At(lambda sequence: sequence.views[0].other_side)]

    def side(self, name: str) -> RigFootage:
        footage = self.left if name == "left" else self.right
        if footage is None:
            raise EvmillError("The sequences that calibrate a stereo rig must all be stereo.")
        return footage
