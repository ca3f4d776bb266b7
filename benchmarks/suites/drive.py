"""A real KITTI drive, built from its raw sweeps to depth and flow, beside KISS-ICP alone."""

import shutil
import time
from itertools import chain, cycle, islice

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
    """The drive as it is, and then played to and fro to four times its length, which shows whether memory grows."""
    for repeats in (1, 4):
        with scratch() as folder:
            _save_to_and_fro(long_drive("EVMILL_KITTI_QUEUE"), folder / "drive", repeats)
            _compare(folder, rounds if repeats == 1 else 1)


def _save_to_and_fro(drive, folder, repeats):
    for sensor in ("image_02/data", "velodyne_points/data"):
        files = sorted((drive / sensor).iterdir())
        (folder / sensor).mkdir(parents=True)
        for number, file in enumerate(islice(cycle(chain(files, files[-2:0:-1])), repeats * len(files))):
            shutil.copyfile(file, folder / sensor / f"{number:010d}{file.suffix}")
    for file in real("lidar-kitti-raw").glob("calib_*.txt"):
        shutil.copyfile(file, folder / file.name)


def _compare(folder, rounds):
    builds_s = []
    odometries_s = []
    for _ in range(rounds):  # in turns, since a shared machine's speed drifts
        shutil.rmtree(folder / "project", ignore_errors=True)
        project = Project.create(folder / "project", **UNLABELLED)
        shutil.copytree(folder / "drive", project.raw / "queue")
        builds_s.append(seconds(project.run, "evmill", "build"))
        odometries_s.append(_kiss_icp_s(folder / "drive"))

    ratios = [build_s / odometry_s for build_s, odometry_s in zip(builds_s, odometries_s, strict=True)]
    sweeps = len(project.open().sequence("queue"))
    row = [sweeps, *map(spread, (builds_s, odometries_s, ratios))]
    table(["Sweeps", "`evmill build`, s", "KISS-ICP, s", "Ratio"], [row])
    table(["Step", "CPU s", "Peak MB"], [(step, *used) for step, used in job_usage(project).items() if used[0] > 0.5])
    depth = project.info("depth", "queue")["held_out"]
    flow = project.info("flow", "queue")["against_images"]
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
