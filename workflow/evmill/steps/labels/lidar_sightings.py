"""The LiDAR's points in each sample's boxes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import LidarCalibration
from evmill.engine.task import Task
from evmill.geometry.transforms import rigid
from evmill.labels.objects.points import ObjectPoints, SweepInView, Viewpoint, level_axes
from evmill.labels.table import BOX, rows_by_frame
from evmill.steps.lidar.clouds import Clouds, CloudWindow
from evmill.steps.lidar.placement import PlacingSettings, on_lidar_clock, place_lidar


@dataclass(frozen=True)
class PlacedLidar:
    clouds: Clouds
    checked: LidarCalibration

    def sightings(
        self, boxes: pd.DataFrame, samples: Samples, clock: str, task: Task
    ) -> tuple[list[ObjectPoints | None], list[Viewpoint | None]]:
        """Gives each box's points, and its sample's viewpoint."""
        window, frames = CloudWindow(self.clouds, 1), samples.table.read()["frame"]
        times_us = on_lidar_clock(samples, PlacingSettings(clock=clock), self.checked)
        placement = place_lidar(samples.calibration.read(), self.checked, task)
        ups = np.einsum("nij,nj->ni", window.path.at(window.raw.t_us)[:, :3, :3], self.clouds.poses.ups())
        level_R_world = level_axes(np.median(ups, axis=0))
        places, labels = boxes[BOX].to_numpy(), boxes["label"].to_numpy()
        sightings: list[ObjectPoints | None] = [None] * len(boxes)
        views: list[Viewpoint | None] = [None] * len(boxes)
        for frame, rows in rows_by_frame(boxes).items():
            t_us = int(times_us[np.searchsorted(frames, frame)])
            for index in window.around(t_us):
                grid_T_world = placement.grid_T_lidar @ np.linalg.inv(window.path.at(t_us))
                view = Viewpoint(placement.camera, grid_T_world @ rigid(level_R_world.T))
                sweep = SweepInView(window.cloud(index), t_us, view, level_R_world)
                for row, sighting in zip(rows, sweep.sightings(places[rows], labels[rows].tolist()), strict=True):
                    sightings[row], views[row] = sighting, view
        return sightings, views
