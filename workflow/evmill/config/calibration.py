"""Settings that align a rig's cameras in space and in time."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evmill.config.fields import (
    LISTED,
    Anchor,
    Name,
    Text,
)
from evmill.config.schema import Section

Channel = Annotated[int, Field(ge=0, le=255)]


class CalibrationParams(Section):
    method: Literal["correlation", "clusters"] = "correlation"
    max_error_px: Annotated[float, Field(gt=0)] = 1.5
    instance_weights: Text | None = None
    rigs: dict[Name, Annotated[list[Name], LISTED, Field(min_length=1)]] = {}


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
