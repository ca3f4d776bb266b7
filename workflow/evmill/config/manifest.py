"""The keys of a sequence's sequence.yaml, which docs/recordings.md explains."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evmill.config.calibration import CalibrationSource, Mask, Pps, Sync, Trim
from evmill.config.exports import LabelSource
from evmill.config.fields import LISTED, Anchor, Name, Side, Text, TimeUnit
from evmill.config.lidar_sources import LidarSource, Table
from evmill.config.schema import Section
from evmill.errors import Check
from evmill.geometry.orientation import Flip, Orientation, Turn


def _within_one_turn(degrees: Any) -> Any:
    return degrees % 360 if type(degrees) is int and abs(degrees) <= 360 else degrees


class CameraSource(Section):
    shorthand = "path"
    path: Text | None = None
    flip: Flip | Literal["none"] | None = None
    turn: Annotated[Turn, BeforeValidator(_within_one_turn)] | None = None

    @property
    def mounting(self) -> Orientation | None:
        """What puts the camera's picture the right way round, if that is stated."""
        if self.flip is None and self.turn is None:
            return None
        return Orientation(None if self.flip == "none" else self.flip, self.turn or 0)

    def as_recorded(self) -> Self:
        """Gives the settings without those that only the calibration reads."""
        return self.model_copy(update={"flip": None, "turn": None})


class EventSource(CameraSource):
    size: tuple[Side, Side] | None = None
    time_unit: TimeUnit | None = None
    columns: list[str] | None = None
    stream: Text | None = None
    encoding: Literal["evt2", "evt21", "evt21-legacy", "evt3"] | None = None
    polarity: Literal["normal", "inverted"] = "normal"
    keep_good_part: bool = False
    max_gap_s: Annotated[float, Field(gt=0, le=86_400)] = 60.0


class FrameSource(CameraSource):
    timestamps: Text | None = None
    exposures: Text | None = None
    time_unit: TimeUnit | None = None
    rate_hz: Annotated[float, Field(gt=0.001, le=100_000)] | None = None
    exposure_us: Annotated[int, Field(gt=0, le=10_000_000)] | None = None
    readout_us: Annotated[int, Field(ge=-1_000_000, le=1_000_000)] | None = None
    stamp: Anchor = "middle"
    stream: Text | None = None
    bit_depth: Annotated[int, Field(ge=8, le=16)] | None = None
    orientation: Literal["upright", "stored"] | None = None
    times: Literal["stamped", "recorded"] = "stamped"
    keep_good_part: bool = False


class Cameras(Section):
    """An event camera and a frame camera. A stereo rig has a second pair, on the right."""

    events: EventSource | None = None
    frames: FrameSource | None = None
    mask: Mask = Field(default_factory=Mask)


class Manifest(Cameras):
    rig: Name | None = None
    tags: dict[Text, Text] = {}
    right: Cameras | None = None
    lidar: LidarSource | None = None
    imu: Table | None = None
    gnss: Table | None = None
    sync: Sync = Field(default_factory=Sync)
    pps: Pps | None = None
    trim: Trim = Field(default_factory=Trim)
    calibration: CalibrationSource = Field(default_factory=CalibrationSource)
    labels: LabelSource | None = None
    accept: Annotated[list[Check], LISTED] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        uses_gnss = self.sync.method == "pps" or any(t and t.clock == "gnss" for t in (self.imu, self.gnss, self.lidar))
        if uses_gnss and self.pps is None:
            raise ValueError("GNSS time needs `pps: {first_second: ...}`, the second that the first pulse marks.")
        return self
