"""Depth on the grid for parallax correction, from a LiDAR or from the two frame cameras of a stereo rig."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.frame_moves import FrameMoves, Shutter
from evmill.artifacts.lidar import LidarCalibration
from evmill.artifacts.sensors import RawFrames
from evmill.engine.task import Task
from evmill.geometry.warp import FrameWarp, grey
from evmill.lidar.depth import DepthRules, label_depth
from evmill.lidar.reference import stereo_depth
from evmill.steps.lidar.clouds import Clouds, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar

Depths = Callable[[Array], Iterator[Array]]
"""For rising rows of the samples: depth in metres, NaN where it is not known."""

_SWEEPS = 3
_RULES = DepthRules(200, 30_000, True, True)


@dataclass(frozen=True)
class LidarDepthInputs:
    clouds: Clouds
    checked: LidarCalibration


@dataclass(frozen=True)
class StereoSide:
    frames: RawFrames
    samples: Samples
    shutter: Shutter | None

    def on_grid(self, rows: Array) -> Iterator[Array]:
        """Gives grey frames at their samples' instants, without any correction of parallax."""
        warp = FrameWarp(self.samples.calibration.read())
        numbers = self.samples.table.read()["frame"][rows]
        pictures = map(grey, self.frames.open().read(numbers, warp.halvings))
        return map(warp, pictures, FrameMoves(self.shutter, None).moves_px(rows))


def from_lidar(lidar: LidarDepthInputs, samples: Samples, settings: PlacingSettings, task: Task) -> Depths:
    calibration, window = samples.calibration.read(), CloudWindow(lidar.clouds, _SWEEPS)
    placement = place_lidar(calibration, lidar.checked, task)
    times_us = on_lidar_clock(samples, settings, lidar.checked)
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))

    def depth_m(row: int) -> Array:
        t_us = int(times_us[row])
        near = [window.cloud(index) for index in window.around(t_us)]
        return label_depth(near, t_us, placement.camera, grid_T_world[row], _RULES).depth_m

    return lambda rows: map(depth_m, rows.tolist())


def from_stereo(own: StereoSide, other: StereoSide, is_right: bool) -> Depths | None:
    """None unless the sides are rectified, and their samples pair up."""
    ours, theirs = (side.samples.calibration.read().rectification for side in (own, other))
    if not ours or not theirs or len(own.samples.table.read()["frame"]) != len(other.samples.table.read()["frame"]):
        return None
    flip = -1 if is_right else 1  # mirrored, the right camera is a left one
    # The grids belong to the event cameras, and each frame camera stands a little aside.
    baseline_m = ours.baseline_m + flip * (theirs.grid_T_frame[0, 3] - ours.grid_T_frame[0, 3])

    def depths(rows: Array) -> Iterator[Array]:
        for image, partner in zip(own.on_grid(rows), other.on_grid(rows), strict=True):
            yield stereo_depth(image[:, ::flip], partner[:, ::flip], ours.K[0, 0] * baseline_m)[:, ::flip]

    return depths if baseline_m > 0 else None
