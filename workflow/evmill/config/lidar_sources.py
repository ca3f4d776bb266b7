"""Where a sequence's sweeps, IMU and GNSS lie, and how to read them."""

from typing import Annotated, Literal

from pydantic import Field

from evmill.config.fields import Anchor, ColumnName, PathText, Text, TimeUnit
from evmill.config.schema import Section


class LidarSource(Section):
    """Holds a sequence's `lidar`: where its sweeps and poses lie, and how to read them and their times."""

    shorthand = "path"
    path: PathText | None = None
    timestamps: PathText | None = None
    time_column: ColumnName | None = None
    keep_good_part: bool = False
    poses: PathText | None = None
    poses_stream: Text | None = None
    poses_of: Literal["lidar", "camera"] = "lidar"
    time_unit: TimeUnit | None = None
    rate_hz: Annotated[float, Field(gt=0.001, le=1000)] | None = None
    stream: Text | None = None
    stamp: Anchor | None = None
    columns: list[str] | None = None
    metres_per_unit: Annotated[float, Field(gt=0)] = 1.0
    clock: Literal["frames", "events", "gnss"] = "frames"
    reference_depth: Text | None = None
    trust_extrinsic: bool = False


class TableSource(Section):
    """Holds a sequence's `imu` or `gnss`: where that table of timed rows lies, and how to read its times."""

    shorthand = "path"
    path: PathText
    time_column: ColumnName | None = None
    stream: Text | None = None
    time_unit: TimeUnit | None = None
    clock: Literal["frames", "events", "gnss"] = "frames"
