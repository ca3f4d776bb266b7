"""A real KITTI drive, built from its raw sweeps to depth and flow, beside KISS-ICP alone."""

import shutil
import time

import numpy as np
from kiss_icp.config import KISSConfig
from kiss_icp.kiss_icp import KissICP

from measuring import job_usage, scratch, seconds, spread, table
from suites.objects import long_drive
from support.project import Project
from support.shared import real

ROUNDS = 2
UNLABELLED = {"labels": {"detector": "none"}, "event_images": {"windows_ms": []}, "exports": []}


def run(rounds=ROUNDS):
    drive = long_drive("EVMILL_KITTI_QUEUE")
    builds_s = []
    odometries_s = []
    for _ in range(rounds):  # in turns, since a shared machine's speed drifts
        with scratch() as folder:
            project = Project.create(folder / "project", **UNLABELLED)
            shutil.copytree(drive, project.raw / "queue")
            for file in real("lidar-kitti-raw").glob("calib_*.txt"):
                shutil.copyfile(file, project.raw / "queue" / file.name)
            builds_s.append(seconds(project.run, "evmill", "build"))
            usage = job_usage(project)
            depth = project.info("depth", "queue")["held_out"]
            flow = project.info("flow", "queue")["against_images"]
        odometries_s.append(_kiss_icp_s(drive))
    ratios = [build_s / odometry_s for build_s, odometry_s in zip(builds_s, odometries_s, strict=True)]
    table(["`evmill build`, s", "KISS-ICP, s", "Ratio"], [map(spread, (builds_s, odometries_s, ratios))])
    table(["Step", "CPU s", "Peak MB"], [(step, *used) for step, used in usage.items() if used[0] > 0.5])
    table(["Check", "Value"], [*depth.items(), *flow.items()])


def _kiss_icp_s(drive):
    """Times reading the sweeps and registering them, on one thread and with voxels of 1 m."""
    config = KISSConfig()
    config.mapping.voxel_size = 1.0
    config.registration.max_num_threads = 1
    odometry = KissICP(config)
    start_s = time.perf_counter()
    for file in sorted(drive.glob("velodyne_points/data/*.bin")):
        points = np.fromfile(file, np.float32).reshape(-1, 4)[:, :3]
        odometry.register_frame(points.astype(np.float64), np.empty(0))
    return time.perf_counter() - start_s
