"""The keys of a sequence's sequence.yaml, which docs/recordings.md explains."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evmill.config.calibration import CalibrationSource, Mask, Pps, Sync, Trim
from evmill.config.exports import LabelSource
from evmill.config.fields import LISTED, Anchor, ColumnName, Name, PathText, Side, Text, TimeUnit
from evmill.config.images import OwnTriplets
from evmill.config.lidar_sources import LidarSource, TableSource
from evmill.config.schema import Section
from evmill.errors import Check
from evmill.geometry.orientation import Flip, Orientation, Turn

Level = Annotated[int, Field(ge=0, le=65535)]
"""A pixel's value in a frame of up to 16 bits."""


def _within_one_turn(degrees: Any) -> Any:
    """Brings whole degrees from -360 to 360 into [0, 360), so that -90 means 270."""
    if type(degrees) is int and abs(degrees) <= 360:
        return degrees % 360
    return degrees


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


class CameraSource(Section):
    """Holds what the settings of both kinds of camera share: where the data lies, and how the camera is mounted."""

    shorthand = "path"
    path: PathText | None = None
    flip: Flip | Literal["none"] | None = None
    turn: Annotated[Turn, BeforeValidator(_within_one_turn)] | None = None

    @property
    def mounting(self) -> Orientation | None:
        """Gives the flip and turn that put the picture the right way round, or None if neither is stated."""
        if self.flip is None and self.turn is None:
            return None
        flip = None if self.flip == "none" else self.flip
        return Orientation(flip, self.turn or 0)

    def as_recorded(self) -> Self:
        """Gives the settings without those that only the calibration reads."""
        return self.model_copy(update={"flip": None, "turn": None})


class EventSource(CameraSource):
    """Holds a sequence's `events`: where they lie, and what their files do not say themselves."""

    size: tuple[Side, Side] | None = None
    time_unit: TimeUnit | None = None
    columns: list[str] | None = None
    stream: Text | None = None
    encoding: Literal["evt2", "evt21", "evt21-legacy", "evt3"] | None = None
    polarity: Literal["normal", "inverted"] = "normal"
    keep_good_part: bool = False
    subpixels: Annotated[int, Field(ge=1, le=4096)] | None = None
    max_gap_s: Annotated[float, Field(gt=0, le=86_400)] = 60.0


class FrameSource(CameraSource):
    """Holds a sequence's `frames`: where they lie, when they were exposed, and how to decode them."""

    timestamps: PathText | None = None
    time_column: ColumnName | None = None
    exposures: PathText | None = None
    time_unit: TimeUnit | None = None
    rate_hz: Annotated[float, Field(gt=0.001, le=100_000)] | None = None
    exposure_us: Annotated[int, Field(gt=0, le=10_000_000)] | None = None
    readout_us: Annotated[int, Field(ge=-1_000_000, le=1_000_000)] | None = None
    stamp: Anchor = "middle"
    stream: Text | None = None
    bit_depth: Annotated[int, Field(ge=8, le=16)] | None = None
    levels: tuple[Level, Level] | None = None
    bayer: Annotated[Literal["rggb", "bggr", "grbg", "gbrg", "none"], BeforeValidator(_lower)] | None = None
    orientation: Literal["upright", "stored"] | None = None
    times: Literal["stamped", "recorded", "event_files"] = "stamped"
    keep_good_part: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels and self.levels[0] >= self.levels[1]:
            raise ValueError("`levels` are the values of black and of white, so the first must be the lower one.")
        return self


class Cameras(Section):
    """Holds an event camera and a frame camera. A stereo rig has a second pair, on the right."""

    events: EventSource | None = None
    frames: FrameSource | None = None
    mask: Mask = Field(default_factory=Mask)

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.frames and self.frames.times == "event_files" and not self.events:
            raise ValueError("`frames: {times: event_files}` needs events, in one file for each frame.")
        return self


class Manifest(Cameras):
    """Holds all settings of one sequence."""

    rig: Name | None = None
    tags: dict[Text, Text] = {}
    right: Cameras | None = None
    lidar: LidarSource | None = None
    imu: TableSource | None = None
    gnss: TableSource | None = None
    sync: Sync = Field(default_factory=Sync)
    pps: Pps | None = None
    trim: Trim = Field(default_factory=Trim)
    calibration: CalibrationSource = Field(default_factory=CalibrationSource)
    labels: LabelSource | None = None
    triplets: OwnTriplets | None = None
    accept: Annotated[list[Check], LISTED] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        clocks = [source.clock for source in (self.imu, self.gnss, self.lidar) if source]
        uses_gnss = self.sync.method == "pps" or "gnss" in clocks
        if uses_gnss and self.pps is None:
            raise ValueError("GNSS time needs `pps: {first_second: ...}`, the second that the first pulse marks.")
        return self
