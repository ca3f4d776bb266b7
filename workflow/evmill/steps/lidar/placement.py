"""Places the LiDAR against a sequence's grid and clock."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import LidarCalibration
from evmill.artifacts.storage.sweep_store import SweepStore
from evmill.calibration.pulses import Clock
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import inside, move_points
from evmill.steps.lidar.clouds import raw_points

_LEAST_IN_VIEW = 0.005


class PlacingSettings(StepSettings):
    clock: str
    trust_extrinsic: bool


def lidar_clock(samples: Samples, name: str) -> Clock:
    timing = samples.info.read()
    return Clock(**{"events": {}, "frames": timing["clock"], "gnss": timing.get("gnss") or {}}[name])


def on_lidar_clock(samples: Samples, settings: PlacingSettings, refined: LidarCalibration | None) -> Array:
    """The samples' times."""
    offset_us = refined.info.read()["offset_us"] if refined else 0
    return np.asarray(lidar_clock(samples, settings.clock).from_events(samples.table.read()["t_us"]) + offset_us)


@dataclass(frozen=True)
class Placement:
    K: Array
    grid_T_frame: Array
    frame_T_lidar: Array

    @property
    def grid_T_lidar(self) -> Array:
        return self.grid_T_frame @ self.frame_T_lidar


def place_lidar(
    calibration: Calibration, store: SweepStore, refined: LidarCalibration | None, settings: PlacingSettings, task: Task
) -> Placement:
    pinhole, frame_T_lidar = calibration.grid_pinhole(), calibration.frame_T_lidar
    if pinhole is None or frame_T_lidar is None:
        raise EvmillError(
            f"{task.name} has a LiDAR, so its calibration file needs `frame_T_lidar` and the frame camera's `K`. "
            "Add them, or set `lidar: none` in sequence.yaml."
        )
    placement, points = Placement(*pinhole, frame_T_lidar), raw_points(store, len(store) // 2)[1]

    def share_in_view(transform: Array) -> float:
        seen = move_points(placement.grid_T_frame @ transform, points) @ placement.K.T
        return float(
            (inside(seen[:, :2] / np.maximum(seen[:, 2:], 1e-6), calibration.grid_size) & (seen[:, 2] > 0.5)).mean()
        )

    inverse, share = np.linalg.inv(frame_T_lidar), share_in_view(frame_T_lidar)
    # A spinning LiDAR has points in view whichever way it is turned, but its z axis should point up in the image.
    looks_inverted = -frame_T_lidar[1, 2] < 0.5 < -inverse[1, 2] and share_in_view(inverse) > _LEAST_IN_VIEW
    if not settings.trust_extrinsic and (fault := _fault(share, looks_inverted, frame_T_lidar)):
        raise EvmillError(
            f"{task.name}: {fault}. It must take LiDAR points to the camera's axes (x right, y down, z forward), in "
            "metres; is it inverted? If it is right, set `lidar: {trust_extrinsic: true}` in sequence.yaml."
        )
    if refined is None:
        return placement
    correction = np.array(refined.info.read()["lidar_correction"])
    return Placement(*pinhole, frame_T_lidar @ correction)


def _fault(share: float, looks_inverted: bool, frame_T_lidar: Array) -> str | None:
    if (distance_m := np.linalg.norm(frame_T_lidar[:3, 3])) > 10:
        return f"`frame_T_lidar` puts the LiDAR {distance_m:,.0f} m from the camera"
    if share < _LEAST_IN_VIEW:
        return f"by `frame_T_lidar`, almost no points are in view ({share:.1%})"
    return "`frame_T_lidar` lays the LiDAR on its side, and its inverse would not" if looks_inverted else None
