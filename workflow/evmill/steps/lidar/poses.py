"""The LiDAR's path, from a file or from KISS-ICP. Where it does not make the sweeps agree, it is marked broken."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigCalibration
from evmill.artifacts.lidar import Poses, Sweeps, pose_columns
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import EvmillError
from evmill.formats.lidar.pose_files import read_poses, tum_text
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.odometry import agreement, estimate_poses, polished_path
from evmill.steps.lidar.clouds import deskewed, raw_points
from evmill.steps.scopes import Sequence
from evmill.storage.sweep_store import SweepStore

_ODOMETRY_RANGE_M = 100
_LEAST_AGREEMENT = 0.5


class Settings(StepSettings):
    path: Path | None
    poses_of: str

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        source = sequence.manifest.lidar
        return cls(path=sequence.recording.locate(source.poses), poses_of=source.poses_of) if source else None


@step(Sequence, version=1)
def poses(
    stored: Sweeps,
    rig: Annotated[RigCalibration | None, When(lambda settings: settings.poses_of == "camera")],
    settings: Settings,
    out: Poses,
    task: Task,
) -> None:
    store, period_us = stored.open(), stored.period_us
    source = str(settings.path or "KISS-ICP")
    path = _from_file(settings.path, store, rig, task) if settings.path else _from_odometry(task, store)
    # A sweep may reach past the first or last pose by its own length.
    within = np.clip(store.t_us, path.t_us[0], path.t_us[-1])
    usable = np.flatnonzero((np.abs(within - store.t_us) <= 1.05 * period_us) & (path.stretch(within) >= 0))
    if not len(usable):
        raise EvmillError(
            f"{source}: the poses run from {path.t_us[0] / 1e6:,.3f} to {path.t_us[-1] / 1e6:,.3f} s, but the sweeps "
            f"from {store.t_us[0] / 1e6:,.3f} to {store.t_us[-1] / 1e6:,.3f} s. Put them on one clock."
        )
    sweeps = (deskewed(store, index, path) for index in task.counting(usable.tolist(), len(usable)))
    agreements = np.array([agreement(*pair) for pair in pairwise(sweeps)])
    fails = agreements < _LEAST_AGREEMENT
    if len(fails) and fails.mean() > 0.5:
        mend = "They must be world_T_lidar in metres; for a camera's, set `lidar: {poses_of: camera}`"
        mend = mend if settings.path else "The odometry failed; give `lidar: {poses: ...}`"
        raise EvmillError(
            f"{task.name}: by the poses of {source}, {fails.sum():,} of {len(fails):,} sweeps do not line up with "
            f"the one before. {mend} in sequence.yaml."
        )
    breaks = path.breaks.copy()
    for first, second in zip(store.t_us[usable[:-1][fails]], store.t_us[usable[1:][fails]], strict=True):
        breaks |= (path.t_us[1:] > first) & (path.t_us[:-1] < second)
    if fails.any():
        first_s = (store.t_us[usable[1:][fails]][0] - store.t_us[0]) / 1e6
        task.notes.warn(
            f"By {source}, {fails.sum():,} sweeps do not line up, the first {first_s:.1f} s in. No label spans those."
        )
    stretches = np.full(len(store), -1)
    stretches[usable] = Trajectory(path.t_us, path.poses, breaks).stretch(within[usable])
    out.table.write({"t_us": path.t_us, **pose_columns(path.poses), "breaks_after": np.append(breaks, False)})
    out.sweeps.write({"t_us": store.t_us, "stretch": stretches})
    out.tum.path.write_text(tum_text(path.t_us, path.poses))
    known = agreements[~np.isnan(agreements)]
    info = {"source": "file" if settings.path else source, "misaligned_sweeps": int(fails.sum())}
    out.info.write(info | {"agreement": round(float(np.median(known)), 3) if len(known) else None})


def _from_file(path: Path, store: SweepStore, rig: RigCalibration | None, task: Task) -> Trajectory:
    t_us, poses = read_poses(path, store.t_us, task.notes)
    if rig:
        frame_T_lidar = rig.calibration.read().frame_T_lidar
        if frame_T_lidar is None:
            raise EvmillError(f"{task.name}: a camera's poses need `frame_T_lidar` in the calibration file.")
        poses = poses @ frame_T_lidar
    return Trajectory(t_us, poses)


def _from_odometry(task: Task, store: SweepStore) -> Trajectory:
    sweeps = (raw_points(store, index) for index in task.counting(range(len(store)), len(store)))
    found: list[tuple[int, Array]] = list(estimate_poses(sweeps, _ODOMETRY_RANGE_M))
    poses = np.array([pose for _, pose in found])
    if not np.isfinite(poses).all():
        raise EvmillError(
            f"{task.name}: the odometry failed. Give poses with `lidar: {{poses: ...}}` in sequence.yaml."
        )
    path = Trajectory(np.array([t_us for t_us, _ in found]), poses)
    for _ in range(2):  # each pass undoes the motion within the sweeps better for the next
        path = polished_path((deskewed(store, index, path) for index in range(len(store))), found[-1][0])
    return path
