"""Settings of depth and flow labels."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evmill.config.fields import Text
from evmill.config.schema import Section


class LidarSection(Section):
    """Holds `lidar` of params.yaml: how sweeps are fused into labels of depth and flow, and how those are checked."""

    sweeps: Annotated[int, Field(ge=1, le=101)] = 11
    min_range_m: Annotated[float, Field(ge=0)] = 2.0
    max_depth_m: Annotated[float, Field(gt=1, le=255)] = 80.0
    drop_moving: bool = True
    moving_age_ms: Annotated[float, Field(ge=0, le=1000)] = 15.0
    follow_moving: bool = True
    drop_hidden: bool = True
    use_imu: bool = True
    adjust_poses: bool = True
    max_pose_error_m: Annotated[float, Field(gt=0)] = 0.05
    reference: Literal["auto", "none", "stereo", "model"] = "auto"
    reference_weights: Text | None = None
    reference_input: Literal["bytes", "unit", "imagenet"] = "bytes"
    reference_tolerance: Annotated[float, Field(gt=0)] = 0.2
    night_fusion: Literal["auto", "always", "never"] = "auto"
    night_weights: Text | None = None
    refine: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reference == "model" and not self.reference_weights:
            raise ValueError(
                "`reference: model` needs `reference_weights`: an Ultralytics depth model or an ONNX file."
            )
        if self.night_weights and not self.night_weights.endswith(".onnx"):
            raise ValueError("`night_weights` must be an ONNX file.")
        return self
