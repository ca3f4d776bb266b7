"""Places the LiDAR against a sequence's grid and clock."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import LidarCalibration
from evmill.calibration.pulses import Clock
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import inside, move_points
from evmill.steps.lidar.clouds import Clouds, raw_points

_LEAST_IN_VIEW = 0.005


class PlacingSettings(StepSettings):
    clock: str


def lidar_clock(samples: Samples, name: str) -> Clock:
    timing = samples.info.read()
    return Clock(**{"events": {}, "frames": timing["clock"], "gnss": timing.get("gnss") or {}}[name])


def on_lidar_clock(samples: Samples, settings: PlacingSettings, checked: LidarCalibration | None) -> Array:
    """Gives the samples' times on the LiDAR's clock."""
    offset_us = checked.info.read()["offset_us"] if checked else 0
    return np.asarray(lidar_clock(samples, settings.clock).from_events(samples.table.read()["t_us"]) + offset_us)


@dataclass(frozen=True)
class Placement:
    camera: Camera
    """The one whose raw image is the grid."""
    grid_T_frame: Array
    frame_T_lidar: Array

    @property
    def grid_T_lidar(self) -> Array:
        return self.grid_T_frame @ self.frame_T_lidar

    def share_in_view(self, points: Array) -> float:
        return float(inside(self.camera.project(move_points(self.grid_T_lidar, points)), self.camera.size).mean())

    def uprightness(self, up: Array) -> float:
        """Gives the cosine between a direction in the LiDAR's axes and the top of the pictures."""
        return float(-self.grid_T_lidar[1, :3] @ up)

    def corrected(self, checked: LidarCalibration | None) -> "Placement":
        if checked is None:
            return self
        return replace(self, frame_T_lidar=self.frame_T_lidar @ np.array(checked.info.read()["lidar_correction"]))


def grid_camera(calibration: Calibration, task: Task) -> tuple[Camera, Array]:
    """Gives the grid's camera and `grid_T_frame`, and stops if the calibration cannot place a LiDAR."""
    placed = calibration.grid_camera()
    if placed is None or calibration.frame_T_lidar is None:
        raise EvmillError(
            f"{task.name} has a LiDAR, so its calibration file needs `frame_T_lidar` and the frame camera's `K`. "
            "Add them, or set `lidar: none` in sequence.yaml."
        )
    return placed


def place_lidar(calibration: Calibration, checked: LidarCalibration | None, task: Task) -> Placement:
    camera, grid_T_frame = grid_camera(calibration, task)
    assert calibration.frame_T_lidar is not None
    return Placement(camera, grid_T_frame, calibration.frame_T_lidar).corrected(checked)


def check_plausible(placement: Placement, clouds: Clouds, task: Task) -> None:
    """Stops at a `frame_T_lidar` that is absurd, or that looks like its own inverse."""
    store = clouds.sweeps.open()
    points = raw_points(store, len(store) // 2).points
    up = clouds.poses.ups()[len(store) // 2]
    inverse = replace(placement, frame_T_lidar=np.linalg.inv(placement.frame_T_lidar))
    # A spinning LiDAR has points in view whichever way it is turned, but its ground should lie low in the image.
    looks_inverted = placement.uprightness(up) < 0.5 < inverse.uprightness(up)
    looks_inverted &= inverse.share_in_view(points) > _LEAST_IN_VIEW
    if fault := _fault(placement.share_in_view(points), looks_inverted, placement.frame_T_lidar):
        raise EvmillError(
            f"{task.name}: {fault}. It must take LiDAR points to the camera's axes (x right, y down, z forward), in "
            "metres; is it inverted? If it is right, set `lidar: {trust_extrinsic: true}` in sequence.yaml."
        )


def _fault(share: float, looks_inverted: bool, frame_T_lidar: Array) -> str | None:
    if (distance_m := np.linalg.norm(frame_T_lidar[:3, 3])) > 10:
        return f"`frame_T_lidar` puts the LiDAR {distance_m:,.0f} m from the camera"
    if share < _LEAST_IN_VIEW:
        return f"by `frame_T_lidar`, almost no points are in view ({share:.1%})"
    return "`frame_T_lidar` lays the ground on its side, and its inverse would not" if looks_inverted else None
