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
from evmill.steps.align.evidence import Streams
from evmill.steps.align.stated import StatedRig, recorded_sources, shares_pixels
from evmill.steps.scopes import Rig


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
        return cls.taking(
            first.manifest.calibration,
            **vars(stated),
            opened=stated.files(),
            recordings=recordings,
            streams=streams,
            same_pixels=shares_pixels(first.views[0]),
            is_measured=method == "checkerboard" or (has_both and method != "identity"),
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
class Footage:
    events: FilteredEvents | None
    frames: RawFrames | None
    sync: Synced | None
    trim: Trimmed | None

    @property
    def streams(self) -> Streams | None:
        return Streams(self.events, self.frames, self.trim) if self.events and self.frames else None

    def timed(self) -> dict[str, Array]:
        """The frames that the trim keeps, on the event clock as far as it is known."""
        assert self.sync
        table = self.sync.frames.read()
        return self.trim.rows(table) if self.trim else table


@dataclass(frozen=True)
class Source:
    """One of the sequences that calibrate a rig."""

    left: Annotated[Footage, At(lambda sequence: sequence.views[0])]
    right: Annotated[Footage | None, At(lambda sequence: sequence.views[0].other_side)]

    def side(self, name: str) -> Footage:
        footage = self.left if name == "left" else self.right
        if footage is None:
            raise EvmillError("The sequences that calibrate a stereo rig must all be stereo.")
        return footage
