"""The path through a whole recording, made of adjusted windows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.cells import one_per_cell
from evmill.lidar.cloud import RawSweep, deskew
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses.odometry import estimate_poses, polished_path
from evmill.lidar.poses.window import JUDGED_AT_M, KNOT_US, POSE_US, Adjusted, adjust
from evmill.threads import in_threads

WINDOW_US = 2_000_000
_OVERLAP = 0.2
_CELL_M = 0.2
_SETTLED_M = 0.02
_STEADYING_US = 1_000_000


@dataclass(frozen=True)
class Drive:
    """The sweeps of a recording, of which only a window is held at a time."""

    read: Callable[[int], RawSweep]
    starts_us: Array
    ends_us: Array
    """Of each sweep's first and last point."""
    period_us: int

    def __len__(self) -> int:
        return len(self.starts_us)

    @property
    def middles_us(self) -> Array:
        return np.asarray((self.starts_us + self.ends_us) // 2)

    def part(self, rows: Array) -> "Drive":
        return Drive(
            lambda index: self.read(int(rows[index])), self.starts_us[rows], self.ends_us[rows], self.period_us
        )

    def read_thinned(self, index: int) -> RawSweep:
        t_us, points, delay_us = self.read(index)
        rows = one_per_cell(points, _CELL_M)
        return RawSweep(t_us, points.take(rows, axis=0), delay_us[rows])

    def thinned(self) -> list[RawSweep]:
        return [self.read_thinned(index) for index in range(len(self))]


@dataclass(frozen=True)
class Course:
    path: Trajectory
    errors_m: Array
    """For each sweep, how far its motion may displace a point at `JUDGED_AT_M`."""
    inertial: Array
    """For each sweep, whether the IMU took part."""


def odometry(drive: Drive, imu: tuple[Imu, ImuMounting] | None = None, threads: int = 1) -> Trajectory:
    """A first path, by KISS-ICP. It expects smooth motion, so a gyroscope first takes the shaking out of the sweeps."""
    steady = _steadying(drive, *imu) if imu else None

    def sweeps() -> Iterator[RawSweep]:
        for sweep in map(drive.read_thinned, range(len(drive))):
            yield _turned(sweep, steady) if steady else sweep

    times_us, poses = zip(*estimate_poses(sweeps()), strict=True)
    if not np.isfinite(poses).all():
        raise FloatingPointError("the odometry diverged")
    rough = Trajectory(np.array(times_us), np.array(poses))
    path = polished_path((deskew(*sweep, rough) for sweep in sweeps()), times_us[-1], threads)
    return Trajectory(steady.t_us, path.at(steady.t_us) @ steady.poses) if steady else path


def adjusted(drive: Drive, guess: Trajectory, imu: tuple[Imu, ImuMounting] | None = None, threads: int = 1) -> Course:
    """The guess, adjusted window by window. It is broken where the guess is, and where sweeps are missing for long."""
    errors_m, inertial = np.zeros(len(drive)), np.zeros(len(drive), bool)
    times_us, poses, breaks = list[Array](), list[Array](), list[Array]()
    last: Trajectory | None = None
    windows = list(_windows(drive, guess))
    results = in_threads(
        lambda sweeps: adjust_window(sweeps, guess, imu), (drive.part(rows).thinned() for rows, _ in windows), threads
    )
    for (rows, own), result in zip(windows, results, strict=True):
        errors_m[rows[own]] = np.hypot(result.uncertainties_m, result.misfits_m)[own]
        inertial[rows[own]] = result.mounting is not None
        stride = 1 if result.mounting else KNOT_US // POSE_US
        path = Trajectory(result.path.t_us[::stride], result.path.poses[::stride])
        kept = path.t_us > (times_us[-1][-1] if times_us else -np.inf)
        goes_on = last is not None and not own[0]
        if last is not None and goes_on:
            seam_us = int(times_us[-1][-1])
            path = Trajectory(path.t_us, last.at(seam_us) @ np.linalg.inv(path.at(seam_us)) @ path.poses)
        if not own[-1]:
            kept &= path.t_us <= drive.ends_us[rows[own][-1]]
        if kept.any():
            times_us.append(path.t_us[kept])
            poses.append(path.poses[kept])
            breaks.append((np.arange(kept.sum()) == 0) & (not goes_on))
        last = path
    whole = Trajectory(np.concatenate(times_us), np.concatenate(poses), np.concatenate(breaks)[1:])
    return Course(whole, errors_m, inertial)


def checked(drive: Drive, given: Trajectory, threads: int = 1) -> Course:
    """Poses from elsewhere, unchanged. Their error is the correction that the sweeps clearly ask for."""
    errors_m = np.zeros(len(drive))
    windows = list(_windows(drive, given))
    results = in_threads(
        lambda sweeps: adjust(sweeps, given, keep_detail=True),
        (drive.part(rows).thinned() for rows, _ in windows),
        threads,
    )
    for (rows, own), result in zip(windows, results, strict=True):
        window = drive.part(rows)
        steps_m = np.pad(step_errors_m(given, result.path, window.middles_us[:-1], window.middles_us[1:]), 1)
        asked_m = np.maximum(steps_m[:-1], steps_m[1:])
        errors_m[rows[own]] = np.sqrt(np.maximum(asked_m**2 - result.uncertainties_m**2, 0))[own]
    return Course(given, errors_m, np.zeros(len(drive), bool))


def adjust_window(sweeps: list[RawSweep], guess: Trajectory, imu: tuple[Imu, ImuMounting] | None) -> Adjusted:
    """Without the IMU where it has a gap, or where it contradicts the sweeps."""
    if imu is not None:
        span_us = (
            np.array([sweeps[0].t_us + int(sweeps[0].delay_us.min()), sweeps[-1].t_us + int(sweeps[-1].delay_us.max())])
            - imu[1].offset_us
        )
        if imu[0].covers(span_us[:1] + KNOT_US, span_us[1:] - KNOT_US)[0]:
            near = imu[0].between(span_us[0] - 10**6, span_us[1] + 10**6), imu[1]
            result = _settled(sweeps, guess, near)
            if result.is_consistent:
                return result
    return _settled(sweeps, guess, None)


def step_errors_m(ours: Trajectory, theirs: Trajectory, start_us: Array, end_us: Array) -> Array:
    """How far apart two paths' motions in each interval put a point at `JUDGED_AT_M`."""
    our_steps, their_steps = (np.linalg.inv(path.at(start_us)) @ path.at(end_us) for path in (ours, theirs))
    difference = np.linalg.inv(our_steps) @ their_steps
    turns_rad = Rotation.from_matrix(difference[:, :3, :3]).magnitude()
    return np.hypot(JUDGED_AT_M * turns_rad, np.linalg.norm(difference[:, :3, 3], axis=1))


def _settled(sweeps: list[RawSweep], guess: Trajectory, imu: tuple[Imu, ImuMounting] | None) -> Adjusted:
    result = adjust(sweeps, guess, imu)
    if result.misfits_m.max() < _SETTLED_M or not result.is_consistent:
        return result
    if imu is not None and result.mounting is not None:
        found = result.mounting
        imu = imu[0], replace(imu[1], sensor_T_imu=found.sensor_T_imu, offset_us=found.offset_us)
    return adjust(sweeps, result.path, imu)


def _windows(drive: Drive, path: Trajectory) -> Iterator[tuple[Array, Array]]:
    """The sweeps of each window, and which of them are its own; the others overlap with its neighbours'."""
    stretches = path.stretch(drive.middles_us.clip(path.t_us[0], path.t_us[-1]))
    cuts = (np.diff(drive.starts_us) > 3.5 * drive.period_us) | (np.diff(stretches) != 0)
    length = max(WINDOW_US // drive.period_us, 5)
    margin = max(round(length * _OVERLAP / 2), 1)
    for run in np.split(np.arange(len(drive)), np.flatnonzero(cuts) + 1):
        count = max(-(-(len(run) - 2 * margin) // (length - 2 * margin)), 1)
        for own in np.array_split(run, count):
            rows = np.arange(max(own[0] - margin, run[0]), min(own[-1] + margin, run[-1]) + 1)
            yield rows, np.isin(rows, own)


def _steadying(drive: Drive, imu: Imu, mounting: ImuMounting) -> Trajectory:
    """`steady_T_lidar`: the turn of the last second or so. Forgetting the rest keeps the z axis up."""
    times_us = np.arange(drive.starts_us[0], drive.ends_us[-1] + 2 * POSE_US, POSE_US)
    stamps_us = times_us - mounting.offset_us
    turns = imu.turns(stamps_us[:-1], stamps_us[1:], 1) @ mounting.sensor_T_imu[:3, :3].T
    turns[~imu.covers(stamps_us[:-1], stamps_us[1:])] = 0
    poses = np.tile(np.eye(4), (len(times_us), 1, 1))
    for row, turn in enumerate(turns):
        turned = cv2.Rodrigues(poses[row, :3, :3] @ cv2.Rodrigues(turn)[0])[0]
        poses[row + 1, :3, :3] = cv2.Rodrigues(turned * (1 - POSE_US / _STEADYING_US))[0]
    return Trajectory(times_us, poses)


def _turned(raw: RawSweep, steady: Trajectory) -> RawSweep:
    sweep = deskew(*raw, steady)
    return RawSweep(raw.t_us, sweep.points @ sweep.world_T_sweep[:3, :3].T.astype(np.float32), raw.delay_us)
