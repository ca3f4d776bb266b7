"""Runs rko-lio on the drive in an .npz file, with a voxel size and a reach, and saves the poses beside it."""

import sys
import time
from pathlib import Path

import numpy as np
from rko_lio.config import LIOConfig
from rko_lio.lio import LIO

FILE = Path(sys.argv[1])
VOXEL_M, REACH_M = map(float, sys.argv[2:])
EPOCH_NS = 10**18
"""It is added to all times, since rko-lio takes a time of 0 for none."""

drive = dict(np.load(FILE))
imu_ns = 1000 * drive["imu_us"] + EPOCH_NS
lio = LIO(LIOConfig(voxel_size=VOXEL_M, max_correspondence_distance=REACH_M, max_num_threads=1))
start_s = time.process_time()
fed = 0
for sweep in np.unique(drive["sweeps"]):
    rows = drive["sweeps"] == sweep
    points_ns = 1000 * drive["points_us"][rows] + EPOCH_NS
    while fed < len(imu_ns) and imu_ns[fed] < points_ns.max():
        lio.add_imu_measurement(drive["forces"][fed], drive["rates"][fed], imu_ns[fed], drive["lidar_T_imu"])
        fed += 1
    lio.register_scan(drive["points"][rows], points_ns)
cpu_s = time.process_time() - start_s

t_ns, poses = lio.poses_with_timestamps()
np.savez(FILE.with_name("poses.npz"), t_us=(t_ns - EPOCH_NS) // 1000, poses=poses, cpu_s=cpu_s)
