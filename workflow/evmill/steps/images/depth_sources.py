"""Gives depth on the grid for parallax correction, from a LiDAR or from the two frame cameras of a stereo rig."""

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
from evmill.steps.lidar.clouds import CloudInputs, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar

_SWEEPS = 3
"""This many sweeps around a sample give its depth. The cells of a parallax field are coarse, and need no more."""
_RULES = DepthRules(max_depth_m=200, moving_age_us=30_000)
"""These reach further in depth and in time than the depth labels do, so that more cells have a depth."""
_LIDAR_WEIGHT = 3.0
"""A LiDAR's depth counts this many times as much as a sure match of events, which blurs edges that it shows sharply."""
_STEREO_WEIGHT = 0.3
"""A stereo depth counts this many times as much, since it is itself only a match of pictures."""


@dataclass(frozen=True)
class DepthSource:
    """One way to get the samples' depth."""

    name: str
    weight: float
    """How much it counts against a sure match of the events."""
    depths_m: Callable[[Array], Iterator[Array]]
    """Gives the depth in metres at rising rows of the samples. It is NaN where it is not known."""


@dataclass(frozen=True)
class LidarDepthInputs:
    """The inputs that depth from a LiDAR needs."""

    clouds: CloudInputs
    checked: LidarCalibration


@dataclass(frozen=True)
class StereoSide:
    """The inputs that put one side's frames on its grid."""

    frames: RawFrames
    samples: Samples
    shutter: Shutter | None

    def on_grid(self, rows: Array) -> Iterator[Array]:
        """Gives grey frames at their samples' instants, without any correction of parallax."""
        warp = FrameWarp(self.samples.calibration.read())
        numbers = self.samples.table.read()["frame"][rows]
        pictures = map(grey, self.frames.open().read(numbers, warp.halvings))
        moves_px = FrameMoves(self.shutter, None).moves_px(rows)
        return map(warp, pictures, moves_px)

    def sample_count(self) -> int:
        return len(self.samples.table.read()["frame"])


def from_lidar(lidar: LidarDepthInputs, samples: Samples, settings: PlacingSettings, task: Task) -> DepthSource:
    """Gives depth by projecting the sweeps around each sample onto the grid."""
    window = CloudWindow(lidar.clouds, _SWEEPS)
    placement = place_lidar(samples.calibration.read(), lidar.checked, task)
    times_us = on_lidar_clock(samples, settings, lidar.checked)
    grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(times_us))

    def depths_m(rows: Array) -> Iterator[Array]:
        for row in rows.tolist():
            t_us = int(times_us[row])
            clouds = [window.cloud(index) for index in window.around(t_us)]
            yield label_depth(clouds, t_us, placement.camera, grid_T_world[row], _RULES).depth_m

    return DepthSource("LiDAR", _LIDAR_WEIGHT, depths_m)


def from_stereo(own: StereoSide, other: StereoSide, is_right: bool) -> DepthSource | None:
    """Gives depth by matching the two sides' frames, or None unless they are rectified and their samples pair up."""
    ours = own.samples.calibration.read().rectification
    theirs = other.samples.calibration.read().rectification
    if not ours or not theirs or own.sample_count() != other.sample_count():
        return None

    flip = -1 if is_right else 1  # mirrored, the right camera is a left one
    # The grids belong to the event cameras, and each frame camera stands a little aside.
    aside_m = theirs.grid_T_frame[0, 3] - ours.grid_T_frame[0, 3]
    baseline_m = ours.baseline_m + flip * aside_m
    if baseline_m <= 0:
        return None
    focal_baseline = ours.K[0, 0] * baseline_m

    def depths_m(rows: Array) -> Iterator[Array]:
        for image, partner in zip(own.on_grid(rows), other.on_grid(rows), strict=True):
            depth_m = stereo_depth(image[:, ::flip], partner[:, ::flip], focal_baseline)
            yield depth_m[:, ::flip]

    return DepthSource("stereo", _STEREO_WEIGHT, depths_m)
