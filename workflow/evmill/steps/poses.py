"""The LiDAR's path, from a file or from KISS-ICP. Where it does not make the sweeps agree, it is marked broken."""

from itertools import pairwise

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.formats.calibration.calibration_file import read_calibration
from evmill.formats.lidar.pose_files import read_poses, tum_text
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.odometry import agreement, estimate_poses, polished_path
from evmill.steps._lidar import deskewed, raw_points, sweep_store
from evmill.steps.job import Job
from evmill.storage.json_files import read_json, write_json
from evmill.storage.sweep_store import SweepStore
from evmill.storage.tables import write_table

_ODOMETRY_RANGE_M = 100
_LEAST_AGREEMENT = 0.5


def run(job: Job) -> None:
    store, period_us = sweep_store(job), read_json(job.inputs["sweeps"] / "info.json")["period_us"]
    source = str(job.files.get("poses", "KISS-ICP"))
    path = _from_file(job, store) if "poses" in job.files else _from_odometry(job, store)
    # A sweep may reach past the first or last pose by its own length.
    within = np.clip(store.t_us, path.t_us[0], path.t_us[-1])
    usable = np.flatnonzero((np.abs(within - store.t_us) <= 1.05 * period_us) & (path.stretch(within) >= 0))
    if not len(usable):
        raise EvmillError(
            f"{source}: the poses run from {path.t_us[0] / 1e6:,.3f} to {path.t_us[-1] / 1e6:,.3f} s, but the sweeps "
            f"from {store.t_us[0] / 1e6:,.3f} to {store.t_us[-1] / 1e6:,.3f} s. Put them on one clock."
        )
    sweeps = (deskewed(store, index, path) for index in job.counting(usable.tolist(), len(usable)))
    agreements = np.array([agreement(*pair) for pair in pairwise(sweeps)])
    fails = agreements < _LEAST_AGREEMENT
    if len(fails) and fails.mean() > 0.5:
        mend = "They must be world_T_lidar in metres; for a camera's, set `lidar: {poses_of: camera}`"
        mend = mend if "poses" in job.files else "The odometry failed; give `lidar: {poses: ...}`"
        raise EvmillError(
            f"{job.name}: by the poses of {source}, {fails.sum():,} of {len(fails):,} sweeps do not line up with "
            f"the one before. {mend} in sequence.yaml."
        )
    breaks = path.breaks.copy()
    for first, second in zip(store.t_us[usable[:-1][fails]], store.t_us[usable[1:][fails]], strict=True):
        breaks |= (path.t_us[1:] > first) & (path.t_us[:-1] < second)
    if fails.any():
        first_s = (store.t_us[usable[1:][fails]][0] - store.t_us[0]) / 1e6
        job.notes.warn(
            f"By {source}, {fails.sum():,} sweeps do not line up, the first {first_s:.1f} s in. No label spans those."
        )
    stretches = np.full(len(store), -1)
    stretches[usable] = Trajectory(path.t_us, path.poses, breaks).stretch(within[usable])
    entries = {f"m{row}{column}": path.poses[:, row, column] for row in range(3) for column in range(4)}
    write_table(job.out / "poses.parquet", {"t_us": path.t_us, **entries, "breaks_after": np.append(breaks, False)})
    write_table(job.out / "sweeps.parquet", {"t_us": store.t_us, "stretch": stretches})
    (job.out / "poses.txt").write_text(tum_text(path.t_us, path.poses))
    known = agreements[~np.isnan(agreements)]
    info = {"source": "file" if "poses" in job.files else source, "misaligned_sweeps": int(fails.sum())}
    write_json(job.out / "info.json", info | {"agreement": round(float(np.median(known)), 3) if len(known) else None})


def _from_file(job: Job, store: SweepStore) -> Trajectory:
    t_us, poses = read_poses(job.files["poses"], store.t_us, job.notes)
    if job.params["poses_of"] == "camera":
        frame_T_lidar = read_calibration(job.inputs["calibration"] / "calibration.yaml").frame_T_lidar
        if frame_T_lidar is None:
            raise EvmillError(f"{job.name}: a camera's poses need `frame_T_lidar` in the calibration file.")
        poses = poses @ frame_T_lidar
    return Trajectory(t_us, poses)


def _from_odometry(job: Job, store: SweepStore) -> Trajectory:
    sweeps = (raw_points(store, index) for index in job.counting(range(len(store)), len(store)))
    found: list[tuple[int, Array]] = list(estimate_poses(sweeps, _ODOMETRY_RANGE_M))
    poses = np.array([pose for _, pose in found])
    if not np.isfinite(poses).all():
        raise EvmillError(f"{job.name}: the odometry failed. Give poses with `lidar: {{poses: ...}}` in sequence.yaml.")
    path = Trajectory(np.array([t_us for t_us, _ in found]), poses)
    for _ in range(2):  # each pass undoes the motion within the sweeps better for the next
        path = polished_path((deskewed(store, index, path) for index in range(len(store))), found[-1][0])
    return path
