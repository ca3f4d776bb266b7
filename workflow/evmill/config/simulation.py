"""Settings of a simulated sequence."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evmill.config.fields import Name, Side
from evmill.config.schema import Section

_EventWidth = Annotated[Side, Field(ge=64, le=2048)]
_EventHeight = Annotated[Side, Field(ge=48, le=2048)]
_Distortion = Annotated[float, Field(ge=-0.5, le=0.5)]
Lens = tuple[_Distortion, _Distortion]
"""OpenCV's k1 and k2, for a focal length of half the image's diagonal."""


class Simulation(Section):
    """Holds one entry of `simulate` in params.yaml: the scene, and the rig that records it."""

    seconds: Annotated[float, Field(ge=0.2, le=3600)] = 3.0
    seed: Annotated[int, Field(ge=0)] = 0
    scene: Literal["roadside", "drive"] = "roadside"
    stereo: bool = False
    time: Literal["day", "night"] = "day"
    traffic: Literal["dense", "light"] = "dense"
    rig: Name | None = None
    calibration: Literal["targetless", "file"] = "targetless"
    sync: Literal["shared", "trigger", "estimate"] = "shared"
    encoding: Literal["evt2", "evt3"] = "evt3"
    event_size: tuple[_EventWidth, _EventHeight] = (480, 360)
    frame_size: tuple[Annotated[Side, Field(ge=64)], Annotated[Side, Field(ge=48)]] = (960, 600)
    step_ms: Annotated[float, Field(ge=0.5, le=20)] = 10.0
    frame_hz: Annotated[float, Field(ge=5, le=100)] = 25.0
    frame_lens: Lens = (0.0, 0.0)
    event_lens: Lens = (0.0, 0.0)
    baseline_m: Annotated[float, Field(ge=-1, le=1)] = 0.0
    road: Literal["smooth", "rough"] = "smooth"
    imu: bool = False
    poses: bool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuses a drive's settings in another scene, and gives a drive or a stereo rig a calibration file."""
        if self.scene != "drive" and (self.road == "rough" or self.imu or not self.poses):
            raise ValueError("`road`, `imu` and `poses` belong to `scene: drive`.")
        if self.scene == "drive" or self.stereo:
            self.calibration = "file"  # they need intrinsics
        return self
