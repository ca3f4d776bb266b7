"""Refines `frame_T_lidar` against the frames, or keeps it where that brings no gain."""

from typing import Self

import numpy as np

from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.lidar import LidarCalibration
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.transforms import move_points
from evmill.lidar.movers import MOVING
from evmill.lidar.refine import refine_rotation
from evmill.steps.lidar.clouds import Clouds, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar
from evmill.steps.scopes import Sequence

_VIEWS = 6


class Settings(PlacingSettings):
    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        source = sequence.manifest.lidar
        return cls.taking(source) if source and sequence.params.lidar.refine and sequence.manifest.frames else None


@step(Sequence, version=1, shared_by=lambda sequence: sequence.rig.sources[0])
def lidar_calibration(
    clouds: Clouds, samples: Samples, pictures: GridFrames, settings: Settings, out: LidarCalibration, task: Task
) -> None:
    window, times_us = CloudWindow(clouds, 1), on_lidar_clock(samples, settings)
    placement = place_lidar(samples.calibration.read(), window.raw, None, settings, task)
    rows, views = [row for row, t_us in enumerate(times_us.tolist()) if window.around(t_us)], []
    for row in rows[:: len(rows) // _VIEWS + 1]:
        index = window.around(int(times_us[row]))[0]
        cloud, intensity = window.cloud(index), window.raw.read(index, "intensity")[0]
        grid_T_sweep = placement.grid_T_lidar @ np.linalg.inv(window.path.at(int(times_us[row]))) @ cloud.world_T_sweep
        still = cloud.kinds != MOVING
        views.append((move_points(grid_T_sweep, cloud.points[still]), intensity[still], pictures.grey(row)))
    result = refine_rotation(views, placement.K)
    # Stated on the LiDAR's side, one correction serves both cameras of a stereo rig.
    correction = (
        np.linalg.inv(placement.grid_T_lidar) @ result.turn @ placement.grid_T_lidar if result.angle_deg else np.eye(4)
    )
    scores = {"angle_deg": result.angle_deg, "score_before": result.score_before, "score_after": result.score_after}
    out.info.write(
        scores | {"lidar_correction": correction, "frame_T_lidar": placement.frame_T_lidar @ correction},
    )
    if result.angle_deg:
        gain = f"edge agreement on held-out points rose from {result.score_before:.2f} to {result.score_after:.2f}"
        task.notes.warn(f"The LiDAR was turned by {result.angle_deg:.2f} degrees; {gain}.")
    else:
        task.notes.remark(f"No turn of the LiDAR improves its edge agreement of {result.score_before:.2f}; it is kept.")
