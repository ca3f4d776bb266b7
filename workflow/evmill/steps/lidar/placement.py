"""Places the LiDAR against a sequence's grid and clock."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import LidarCalibration
from evmill.calibration.clocks.pulses import Clock
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration


class PlacingSettings(StepSettings):
    """The settings of every step that holds the LiDAR against the samples."""

    clock: str
    """The clock that stamps the sweeps: `events`, `frames` or `gnss`."""


def lidar_clock(samples: Samples, name: str) -> Clock:
    """Gives the clock of this name, as it runs against the event camera's."""
    timing = samples.info.read()
    clocks = {"events": {}, "frames": timing["clock"], "gnss": timing.get("gnss") or {}}
    return Clock(**clocks[name])


def on_lidar_clock(samples: Samples, settings: PlacingSettings, checked: LidarCalibration | None) -> Array:
    """Gives the samples' times on the LiDAR's clock, with the offset that the check of the mounting found."""
    offset_us = checked.info.read()["offset_us"] if checked else 0
    clock = lidar_clock(samples, settings.clock)
    return np.asarray(clock.from_events(samples.table.read()["t_us"]) + offset_us)


@dataclass(frozen=True)
class Placement:
    """The LiDAR's pose against the grid."""

    camera: Camera
    """The camera whose raw image is the grid."""
    grid_T_frame: Array
    frame_T_lidar: Array

    @property
    def grid_T_lidar(self) -> Array:
        return self.grid_T_frame @ self.frame_T_lidar

    def corrected(self, checked: LidarCalibration | None) -> "Placement":
        """Gives the placement with the correction that the check of the mounting found."""
        if checked is None:
            return self
        correction = np.array(checked.info.read()["lidar_correction"])
        return replace(self, frame_T_lidar=self.frame_T_lidar @ correction)


def place_lidar(calibration: Calibration, checked: LidarCalibration | None, task: Task) -> Placement:
    """Gives the LiDAR's placement by a calibration and its check. Stops if the calibration cannot place a LiDAR."""
    placed = calibration.grid_camera()
    if placed is None or calibration.frame_T_lidar is None:
        raise EvmillError(
            f"{task.name} has a LiDAR, so its calibration file needs `frame_T_lidar` and the frame camera's `K`. "
            "Add them, or set `lidar: none` in sequence.yaml."
        )
    camera, grid_T_frame = placed
    return Placement(camera, grid_T_frame, calibration.frame_T_lidar).corrected(checked)
