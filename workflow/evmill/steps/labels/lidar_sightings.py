"""Finds the LiDAR's points in each sample's boxes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import LidarCalibration
from evmill.engine.task import Task
from evmill.geometry.transforms import rigid
from evmill.labels.examining import LidarSightings
from evmill.labels.objects.points import SweepInView, Viewpoint, level_axes
from evmill.labels.table import BOX, rows_by_frame
from evmill.steps.lidar.clouds import CloudInputs, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar


@dataclass(frozen=True)
class PlacedLidar:
    """The inputs that put a LiDAR's points into a view."""

    clouds: CloudInputs
    checked: LidarCalibration

    def sightings(self, boxes: pd.DataFrame, samples: Samples, clock: str, task: Task) -> LidarSightings:
        """Gives each box's points in the nearest sweep, and its sample's viewpoint. `clock` is the LiDAR's."""
        window = CloudWindow(self.clouds, 1)
        frames = samples.table.read()["frame"]
        times_us = on_lidar_clock(samples, PlacingSettings(clock=clock), self.checked)
        placement = place_lidar(samples.calibration.read(), self.checked, task)
        level_R_world = level_axes(self._up_in_world(window))
        world_T_level = rigid(level_R_world.T)

        places = boxes[BOX].to_numpy()
        labels = boxes["label"].to_numpy()
        found = LidarSightings([None] * len(boxes), [None] * len(boxes))
        for frame, rows in rows_by_frame(boxes).items():
            t_us = int(times_us[np.searchsorted(frames, frame)])
            nearest = window.around(t_us)
            if not nearest:
                continue
            grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(t_us))
            view = Viewpoint(placement.camera, grid_T_world @ world_T_level)
            sweep = SweepInView(window.cloud(nearest[0]), t_us, view, level_R_world)
            sighted = sweep.sightings(places[rows], labels[rows].tolist())
            for row, points in zip(rows, sighted, strict=True):
                found.points[row] = points
                found.views[row] = view
        return found

    def _up_in_world(self, window: CloudWindow) -> Array:
        """Gives the upward direction in the world's frame, as the median of what the sweeps show."""
        world_R_lidar = window.path.at(window.raw.t_us)[:, :3, :3]
        ups = np.einsum("nij,nj->ni", world_R_lidar, self.clouds.poses.ups())
        return np.median(ups, axis=0)
