"""The keys of a sequence's sequence.yaml, which docs/recordings.md explains."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evmill.project.params import Anchor, Name
from evmill.project.schema import Section, Side, Text

TimeUnit = Annotated[
    Literal["s", "ms", "us", "ns"], BeforeValidator(lambda unit: "us" if unit in ("µs", "μs") else unit)
]
Channel = Annotated[int, Field(ge=0, le=255)]


class EventSource(Section):
    shorthand = "path"
    path: Text | None = None
    size: tuple[Side, Side] | None = None
    time_unit: TimeUnit | None = None
    columns: list[str] | None = None
    stream: Text | None = None
    encoding: Literal["evt2", "evt21", "evt21-legacy", "evt3"] | None = None
    keep_good_part: bool = False
    max_gap_s: Annotated[float, Field(gt=0, le=86_400)] = 60.0


class FrameSource(Section):
    shorthand = "path"
    path: Text | None = None
    timestamps: Text | None = None
    exposures: Text | None = None
    time_unit: TimeUnit | None = None
    rate_hz: Annotated[float, Field(gt=0.001, le=100_000)] | None = None
    exposure_us: Annotated[int, Field(gt=0, le=10_000_000)] | None = None
    stamp: Anchor = "middle"
    stream: Text | None = None
    bit_depth: Annotated[int, Field(ge=8, le=16)] | None = None
    keep_good_part: bool = False


class LidarSource(Section):
    shorthand = "path"
    path: Text | None = None
    timestamps: Text | None = None
    poses: Text | None = None
    poses_of: Literal["lidar", "camera"] = "lidar"
    time_unit: TimeUnit | None = None
    rate_hz: Annotated[float, Field(gt=0.001, le=1000)] | None = None
    stream: Text | None = None
    columns: list[str] | None = None
    metres_per_unit: Annotated[float, Field(gt=0)] = 1.0
    clock: Literal["frames", "events", "gnss"] = "frames"
    reference_depth: Text | None = None
    trust_extrinsic: bool = False


class Table(Section):
    shorthand = "path"
    path: Text
    time_unit: TimeUnit | None = None
    clock: Literal["frames", "events", "gnss"] = "frames"


class Sync(Section):
    shorthand = "method"
    method: Literal["shared", "trigger", "estimate", "pps"] = "shared"
    offset_us: Annotated[int, Field(gt=-(2**62), lt=2**62)] | None = None
    channel: Channel | None = None
    edge: Anchor | None = None
    active_low: bool = False
    first_pulse: int | None = None
    max_offset_s: Annotated[float, Field(gt=0, le=10)] = 1.0


def _unix_second(value: Any) -> Any:
    if isinstance(value, str) and not value.isdecimal():
        date = datetime.fromisoformat(value)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return value


class Pps(Section):
    first_second: Annotated[int, BeforeValidator(_unix_second), Field(ge=0, lt=2**40)]
    channel: Channel | None = None
    active_low: bool = False


class CalibrationSource(Section):
    shorthand = "path"
    path: Text | None = None
    frame_camera: Text | None = None
    event_camera: Text | None = None
    right_frame_camera: Text | None = None
    right_event_camera: Text | None = None
    method: Literal["auto", "identity", "targetless", "checkerboard"] = "auto"
    board_corners: tuple[Annotated[int, Field(ge=3, le=50)], Annotated[int, Field(ge=3, le=50)]] = (9, 6)
    square_m: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path in ("identity", "targetless"):
            self.method, self.path = self.path, None  # type: ignore[assignment]
        if self.method == "checkerboard" and self.square_m is None:
            raise ValueError("a checkerboard needs `square_m`, the side of one square in metres.")
        return self


class LabelSource(Section):
    shorthand = "path"
    path: Text
    format: Literal["mot", "coco", "yolo", "openlabel", "npy"] | None = None
    view: Literal["frame", "event", "grid"] | None = None
    classes: list[Text] | None = None
    ignore: list[Text] = []


class Cameras(Section):
    """An event camera and a frame camera. A stereo rig has a second pair, on the right."""

    events: EventSource | None = None
    frames: FrameSource | None = None


class Manifest(Cameras):
    rig: Name | None = None
    tags: dict[Text, Text] = {}
    right: Cameras | None = None
    lidar: LidarSource | None = None
    imu: Table | None = None
    gnss: Table | None = None
    sync: Sync = Field(default_factory=Sync)
    pps: Pps | None = None
    calibration: CalibrationSource = Field(default_factory=CalibrationSource)
    labels: LabelSource | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        uses_gnss = self.sync.method == "pps" or any(t and t.clock == "gnss" for t in (self.imu, self.gnss, self.lidar))
        if uses_gnss and self.pps is None:
            raise ValueError("GNSS time needs `pps: {first_second: ...}`, the second that the first pulse marks.")
        return self
