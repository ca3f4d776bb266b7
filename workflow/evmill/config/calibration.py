"""Settings that align a rig's cameras in space and in time."""

from datetime import UTC, datetime
from math import isfinite
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from evmill.config.fields import LISTED, Anchor, Name, Text
from evmill.config.schema import Section

Channel = Annotated[int, Field(ge=0, le=255)]
"""The number of an event camera's trigger input."""
_CornerCount = Annotated[int, Field(ge=3, le=50)]
_FAR_US = 2**62
"""A time in microseconds beyond any recording, which still fits into 64 bits with a real time added to it."""


class CalibrationParams(Section):
    """Holds `calibration` of params.yaml: how rigs are calibrated without a file, and on which sequences."""

    method: Literal["correlation", "clusters"] = "correlation"
    max_error_px: Annotated[float, Field(gt=0)] = 1.5
    lens: Literal["auto", "none"] = "auto"
    parallax: Literal["auto", "none"] = "auto"
    grid: Literal["auto", "undistorted", "raw"] = "auto"
    instance_weights: Text | None = None
    rigs: dict[Name, Annotated[list[Name], LISTED, Field(min_length=1)]] = {}


class CalibrationSource(Section):
    """Holds a sequence's `calibration`: the file that states it, or the method that finds it."""

    shorthand = "path"
    path: Text | None = None
    frame_camera: Text | None = None
    event_camera: Text | None = None
    right_frame_camera: Text | None = None
    right_event_camera: Text | None = None
    method: Literal["auto", "identity", "targetless", "checkerboard"] = "auto"
    board_corners: tuple[_CornerCount, _CornerCount] = (9, 6)
    square_m: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Takes a bare `identity` or `targetless` for the method, and asks a checkerboard for its size."""
        if self.path in ("identity", "targetless"):
            self.method = self.path  # type: ignore[assignment]
            self.path = None
        if self.method == "checkerboard" and self.square_m is None:
            raise ValueError("a checkerboard needs `square_m`, the side of one square in metres.")
        return self


class Sync(Section):
    """Holds a sequence's `sync`: how the frames' times are put on the event camera's clock."""

    shorthand = "method"
    method: Literal["shared", "trigger", "estimate", "pps"] = "shared"
    offset_us: Annotated[int, Field(gt=-_FAR_US, lt=_FAR_US)] | None = None
    channel: Channel | None = None
    edge: Anchor | None = None
    active_low: bool = False
    first_pulse: int | None = None
    max_offset_s: Annotated[float, Field(gt=0, le=10)] = 1.0


class Trim(Section):
    """Holds a sequence's `trim`: the part to keep, in seconds from its first event, or else from its first frame."""

    start_s: Annotated[float, Field(ge=0, le=1e7)] = 0.0
    end_s: Annotated[float, Field(gt=0, le=1e7)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("`end_s` must lie after `start_s`; both count from the start of the recording.")
        return self

    def span_us(self, first_us: int) -> tuple[int, int]:
        """Gives the kept times, [start, end), of a recording that starts at `first_us`. An untrimmed end is far off."""
        start_us = first_us + round(self.start_s * 1e6) if self.start_s else -_FAR_US
        end_us = _FAR_US if self.end_s is None else first_us + round(self.end_s * 1e6)
        return start_us, end_us

    def keeps_nothing(self, length_s: float) -> str:
        """Gives the message for a recording of this length that has nothing within the trim."""
        return (
            f"`trim` starts at {self.start_s:g} s, but the recording lasts {length_s:,.3f} s, and nothing is left. "
            "Count from its first event, or from its first frame if it has no events."
        )


def _boxes_or_path(value: Any) -> Any:
    """Accepts an image's path, a list of boxes, or one box, which becomes a list of one."""
    if isinstance(value, str):
        return value

    is_one_box = isinstance(value, list | tuple) and value and isinstance(value[0], int | float)
    boxes = [value] if is_one_box else value
    if not isinstance(boxes, list | tuple) or not all(map(_is_box, boxes)):
        raise ValueError("give an image's path, or boxes as [[left, top, width, height], ...] with sides above 0.")
    return boxes


def _is_box(box: Any) -> bool:
    """Tells whether a value is four finite numbers, of which the last two, the width and height, are above 0."""
    if not isinstance(box, list | tuple):
        return False
    are_numbers = all(isinstance(value, int | float) and isfinite(value) for value in box)
    return are_numbers and len(box) == 4 and min(box[2:]) > 0


MaskedArea = Annotated[str | list[tuple[float, float, float, float]], BeforeValidator(_boxes_or_path)]


class Mask(Section):
    """Says what each camera must not see: boxes in its raw pixels, or the path of an image that is black there."""

    frames: MaskedArea = []
    events: MaskedArea = []

    @property
    def paths(self) -> list[str]:
        """Lists the paths of those masks that are images."""
        return [area for area in (self.frames, self.events) if isinstance(area, str)]


def _unix_second(value: Any) -> Any:
    """Converts an ISO date to seconds since 1970. A date without a time zone is in UTC."""
    if isinstance(value, str) and not value.isdecimal():
        date = datetime.fromisoformat(value)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return value


class Pps(Section):
    """Holds a sequence's `pps`: the trigger input with a GNSS receiver's pulse per second, and the first's time."""

    first_second: Annotated[int, BeforeValidator(_unix_second), Field(ge=0, lt=2**40)]
    channel: Channel | None = None
    active_low: bool = False
