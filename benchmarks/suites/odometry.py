"""evmill's poses beside rko-lio's, on simulated drives with an IMU.

rko-lio is told the IMU's true mounting and clock, which evmill has to find. Both are judged from one sweep's end to the
next, where rko-lio has its poses, and only after the first second, in which it gets up to speed.
"""

import time
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.poses.mounting import find_mounting
from evmill.lidar.poses.path import adjust_path, odometry, step_errors_m
from evmill.simulation.imu import LATE_US
from measuring import run_peer, scratch, table
from support.driving import LIDAR_T_IMU, simulated

SWEEPS = 30
WARMING_SWEEPS = 10
DRIVES = ((13, False), (13, True), (14, True))
"""The seed of each, and whether its road is rough."""
SETTINGS = list(product((1.0, 0.5, 0.25), (0.5, 1.0, 2.0, 3.0)))
"""The voxel sizes and the reaches for partners that rko-lio is tried with, in metres. The first are its defaults."""


def run():
    rows = []
    for seed, is_rough in DRIVES:
        scene = simulated(seed, SWEEPS, rough=is_rough)
        ours = _judged(scene, *_ours(scene))
        theirs = [_judged(scene, *_theirs(scene, *settings)) for settings in SETTINGS]
        rows.append(["rough" if is_rough else "smooth", *ours, theirs[0][0], *min(theirs)])
    table(["Road", "evmill, mm at 10 m", "CPU s", "rko-lio as shipped, mm", "At its best, mm", "CPU s"], rows)


def _judged(scene, path, cpu_s):
    ends_us = scene.drive.ends_us[WARMING_SWEEPS:]
    errors_m = step_errors_m(path, scene.path, ends_us[:-1], ends_us[1:])
    return 1000 * errors_m.mean(), cpu_s


def _ours(scene):
    start_s = time.process_time()
    mounted = scene.imu, find_mounting(scene.drive, scene.imu, None)
    path = adjust_path(scene.drive, odometry(scene.drive, mounted), mounted).path
    return path, time.process_time() - start_s


def _theirs(scene, voxel_m, reach_m):
    sizes = [len(sweep.points) for sweep in scene.sweeps]
    with scratch() as folder:
        np.savez(
            folder / "drive.npz",
            points=np.concatenate([sweep.points for sweep in scene.sweeps]),
            points_us=np.concatenate([sweep.t_us + sweep.delay_us.astype(np.int64) for sweep in scene.sweeps]),
            sweeps=np.repeat(np.arange(len(sizes)), sizes),
            imu_us=scene.imu.t_us - LATE_US,
            forces=scene.imu.force_m_s2,
            rates=scene.imu.rate_rad_s,
            lidar_T_imu=LIDAR_T_IMU,
        )
        run_peer("odometry.py", folder / "drive.npz", voxel_m, reach_m)
        found = dict(np.load(folder / "poses.npz"))
    poses = [rigid(Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]) for pose in found["poses"]]
    return Trajectory(found["t_us"], np.array(poses)), float(found["cpu_s"])
