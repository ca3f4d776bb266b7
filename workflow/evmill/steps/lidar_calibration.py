"""Refines `frame_T_lidar` against the frames, or keeps it where that brings no gain."""

import cv2
import numpy as np

from evmill.geometry.transforms import move_points
from evmill.lidar.movers import MOVING
from evmill.lidar.refine import refine_rotation
from evmill.steps._clouds import CloudWindow
from evmill.steps._inputs import samples
from evmill.steps._lidar import on_lidar_clock, place_lidar
from evmill.steps.job import Job
from evmill.storage.json_files import write_json
from evmill.storage.tables import ImageTable

_VIEWS = 6


def run(job: Job) -> None:
    table, calibration = samples(job)
    window, times_us = CloudWindow(job, 1), on_lidar_clock(job, table["t_us"])
    placement, stored = (
        place_lidar(job, calibration, window.raw),
        ImageTable(job.inputs["triplets"] / "triplets.parquet"),
    )
    rows, views = [row for row, t_us in enumerate(times_us.tolist()) if window.around(t_us)], []
    for row in rows[:: len(rows) // _VIEWS + 1]:
        index = window.around(int(times_us[row]))[0]
        cloud, intensity = window.cloud(index), window.raw.read(index, "intensity")[0]
        grid_T_sweep = placement.grid_T_lidar @ np.linalg.inv(window.path.at(int(times_us[row]))) @ cloud.world_T_sweep
        grey, still = (
            cv2.imdecode(np.frombuffer(stored.cell(row, "rgb"), np.uint8), cv2.IMREAD_GRAYSCALE),
            cloud.kinds != MOVING,
        )
        views.append((move_points(grid_T_sweep, cloud.points[still]), intensity[still], grey))
    result = refine_rotation(views, placement.K)
    # Stated on the LiDAR's side, one correction serves both cameras of a stereo rig.
    correction = (
        np.linalg.inv(placement.grid_T_lidar) @ result.turn @ placement.grid_T_lidar if result.angle_deg else np.eye(4)
    )
    scores = {"angle_deg": result.angle_deg, "score_before": result.score_before, "score_after": result.score_after}
    write_json(
        job.out / "info.json",
        scores | {"lidar_correction": correction, "frame_T_lidar": placement.frame_T_lidar @ correction},
    )
    if result.angle_deg:
        gain = f"edge agreement on held-out points rose from {result.score_before:.2f} to {result.score_after:.2f}"
        job.notes.warn(f"The LiDAR was turned by {result.angle_deg:.2f} degrees; {gain}.")
    else:
        job.notes.remark(f"No turn of the LiDAR improves its edge agreement of {result.score_before:.2f}; it is kept.")
