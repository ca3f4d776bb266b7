"""Finds or checks the LiDAR's path through a whole recording, in overlapping windows of sweeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.cells import one_per_cell
from evmill.lidar.cloud import RawSweep, deskew
from evmill.lidar.imu.readings import Imu, ImuMounting, MountedImu
from evmill.lidar.poses.odometry import estimate_poses, polished_path
from evmill.lidar.poses.window import (
    JUDGED_AT_M,
    KNOT_US,
    POSE_US,
    POSES_PER_KNOT,
    AdjustedWindow,
    adjust,
    larger_of_both_steps,
)
from evmill.threads import in_threads

WINDOW_US = 2_000_000
"""The length of a window. Its equations are dense, so their cost grows with the cube of this."""
_LEAST_WINDOW_SWEEPS = 5
"""The windows of a slow LiDAR are longer, so that they still hold this many sweeps."""
_OVERLAP = 0.2
"""The share of a window that belongs to its neighbours. A window knows the path least well at its ends."""
_LONGEST_GAP_PERIODS = 3.5
"""The path is broken between two sweeps that start more than this many periods apart."""
_THINNING_CELL_M = 0.2
"""Poses are found from one point in each cell of this side."""
_SETTLED_M = 0.02
"""A window in which some sweep still misfits by this much is adjusted a second time."""
_STEADYING_US = 1_000_000
"""The time constant with which the steadying of sweeps forgets the gyroscope's turns."""


@dataclass(frozen=True)
class Drive:
    """The sweeps of a recording, which are read only when they are needed."""

    read: Callable[[int], RawSweep]
    starts_us: Array
    """The time of each sweep's first point."""
    ends_us: Array
    """The time of each sweep's last point."""
    period_us: int

    def __len__(self) -> int:
        return len(self.starts_us)

    @property
    def middles_us(self) -> Array:
        """The time halfway through each sweep."""
        return np.asarray((self.starts_us + self.ends_us) // 2)

    @property
    def long_gaps(self) -> Array:
        """True between each sweep and the next where too many are missing for a path to go on."""
        return np.diff(self.starts_us) > _LONGEST_GAP_PERIODS * self.period_us

    def stretches(self, path: Trajectory) -> Array:
        """Gives the unbroken stretch of a path that holds each sweep, or -1. Those past its ends count as at them."""
        return path.stretch(self.middles_us.clip(path.t_us[0], path.t_us[-1]))

    def part(self, rows: Array) -> "Drive":
        """Gives the drive that has only these sweeps."""

        def read(index: int) -> RawSweep:
            return self.read(int(rows[index]))

        return Drive(read, self.starts_us[rows], self.ends_us[rows], self.period_us)

    def read_thinned(self, index: int) -> RawSweep:
        """Reads a sweep, and keeps one point in each small cell."""
        t_us, points, delay_us = self.read(index)
        rows = one_per_cell(points, _THINNING_CELL_M)
        return RawSweep(t_us, points.take(rows, axis=0), delay_us[rows])

    def thinned(self) -> list[RawSweep]:
        """Reads all sweeps, thinned."""
        return [self.read_thinned(index) for index in range(len(self))]


@dataclass(frozen=True)
class PathEstimate:
    """The path of a drive, with its error at each sweep."""

    path: Trajectory
    errors_m: Array
    """For each sweep, how far its motion may displace a point at `JUDGED_AT_M`."""
    inertial: Array
    """For each sweep, whether the IMU took part."""


@dataclass(frozen=True)
class _SweepWindow:
    """Some consecutive sweeps of a drive that are adjusted together."""

    rows: Array
    is_own: Array
    """False for the sweeps at its ends that belong to a neighbouring window."""

    @property
    def own_rows(self) -> Array:
        return self.rows[self.is_own]


def odometry(drive: Drive, imu: MountedImu | None = None, threads: int = 1) -> Trajectory:
    """Gives a first path, by KISS-ICP. Raises `FloatingPointError` if that diverges.

    KISS-ICP expects smooth motion, so a gyroscope first takes the shaking out of the sweeps.
    """
    steadying = _steadying(drive, *imu) if imu else None

    def sweeps() -> Iterator[RawSweep]:
        for index in range(len(drive)):
            sweep = drive.read_thinned(index)
            yield _steadied(sweep, steadying) if steadying else sweep

    times_us, poses = zip(*estimate_poses(sweeps()), strict=True)
    if not np.isfinite(poses).all():
        raise FloatingPointError("the odometry diverged")
    rough = Trajectory(np.array(times_us), np.array(poses))

    deskewed = (deskew(*sweep, rough) for sweep in sweeps())
    path = polished_path(deskewed, times_us[-1], threads)
    if steadying is None:
        return path
    return Trajectory(steadying.t_us, path.at(steadying.t_us) @ steadying.poses)


def adjust_path(drive: Drive, guess: Trajectory, imu: MountedImu | None = None, threads: int = 1) -> PathEstimate:
    """Adjusts a guess window by window. The result is broken where the guess is, and at long gaps in the sweeps."""
    errors_m = np.zeros(len(drive))
    inertial = np.zeros(len(drive), bool)
    joiner = _PathJoiner()
    for window, result in _map_windows(partial(adjust_window, guess=guess, imu=imu), drive, guess, threads):
        errors_m[window.own_rows] = np.hypot(result.uncertainties_m, result.misfits_m)[window.is_own]
        inertial[window.own_rows] = result.mounting is not None

        stride = 1 if result.mounting else POSES_PER_KNOT  # only a gyroscope adds anything between the knots
        path = Trajectory(result.path.t_us[::stride], result.path.poses[::stride])
        until_us = np.inf if window.is_own[-1] else drive.ends_us[window.own_rows[-1]]
        joiner.add(path, continues=not window.is_own[0], until_us=until_us)
    return PathEstimate(joiner.whole(), errors_m, inertial)


def checked(drive: Drive, given: Trajectory, threads: int = 1) -> PathEstimate:
    """Gives poses from elsewhere unchanged. Their error is the correction that the sweeps clearly ask for."""
    errors_m = np.zeros(len(drive))
    for window, result in _map_windows(partial(adjust, guess=given, keep_detail=True), drive, given, threads):
        middles_us = drive.part(window.rows).middles_us
        corrections_m = larger_of_both_steps(step_errors_m(given, result.path, middles_us[:-1], middles_us[1:]))
        clear_m = np.sqrt(np.maximum(corrections_m**2 - result.uncertainties_m**2, 0))
        errors_m[window.own_rows] = clear_m[window.is_own]
    return PathEstimate(given, errors_m, np.zeros(len(drive), bool))


def adjust_window(sweeps: list[RawSweep], guess: Trajectory, imu: MountedImu | None) -> AdjustedWindow:
    """Adjusts one window with the IMU, or without it where it has a gap or contradicts the sweeps."""
    if imu is not None:
        readings, mounting = imu
        first_us = sweeps[0].t_us + int(sweeps[0].delay_us.min()) - mounting.offset_us
        last_us = sweeps[-1].t_us + int(sweeps[-1].delay_us.max()) - mounting.offset_us
        if readings.covers_span(first_us + KNOT_US, last_us - KNOT_US):
            result = _adjust_until_settled(sweeps, guess, (readings.around(first_us, last_us), mounting))
            if result.is_consistent:
                return result
    return _adjust_until_settled(sweeps, guess, None)


def step_errors_m(ours: Trajectory, theirs: Trajectory, start_us: Array, end_us: Array) -> Array:
    """Gives how far apart two paths' motions in each interval put a point at `JUDGED_AT_M`."""
    difference = np.linalg.inv(steps_of(ours, start_us, end_us)) @ steps_of(theirs, start_us, end_us)
    turns_rad = Rotation.from_matrix(difference[:, :3, :3]).magnitude()
    shifts_m = np.linalg.norm(difference[:, :3, 3], axis=1)
    return np.hypot(JUDGED_AT_M * turns_rad, shifts_m)


def steps_of(path: Trajectory, start_us: Array, end_us: Array) -> Array:
    """Gives `start_T_end`, the motion along a path in each interval."""
    return np.linalg.inv(path.at(start_us)) @ path.at(end_us)


class _PathJoiner:
    """Joins the paths of successive windows into one."""

    def __init__(self) -> None:
        self._times_us: list[Array] = []
        self._poses: list[Array] = []
        self._breaks_before: list[Array] = []
        self._previous: Trajectory | None = None

    def add(self, path: Trajectory, continues: bool, until_us: float) -> None:
        """Appends the poses that are new, up to `until_us`. A path that `continues` is moved to meet the last one."""
        end_us = self._times_us[-1][-1] if self._times_us else -np.inf
        if continues and self._previous is not None:
            seam_us = int(end_us)
            correction = self._previous.at(seam_us) @ np.linalg.inv(path.at(seam_us))
            path = Trajectory(path.t_us, correction @ path.poses)
        self._previous = path

        is_kept = (path.t_us > end_us) & (path.t_us <= until_us)
        if is_kept.any():
            breaks_before = np.zeros(is_kept.sum(), bool)
            breaks_before[0] = not continues
            self._times_us.append(path.t_us[is_kept])
            self._poses.append(path.poses[is_kept])
            self._breaks_before.append(breaks_before)

    def whole(self) -> Trajectory:
        """Gives the path so far."""
        breaks = np.concatenate(self._breaks_before)[1:]
        return Trajectory(np.concatenate(self._times_us), np.concatenate(self._poses), breaks)


def _adjust_until_settled(sweeps: list[RawSweep], guess: Trajectory, imu: MountedImu | None) -> AdjustedWindow:
    """Adjusts a window, and once more from that result if some sweep still misfits."""
    result = adjust(sweeps, guess, imu)
    if result.misfits_m.max() < _SETTLED_M or not result.is_consistent:
        return result
    if imu is not None and result.mounting is not None:
        readings, prior = imu
        refined = replace(prior, sensor_T_imu=result.mounting.sensor_T_imu, offset_us=result.mounting.offset_us)
        imu = (readings, refined)
    return adjust(sweeps, result.path, imu)


def _map_windows(
    function: Callable[[list[RawSweep]], AdjustedWindow], drive: Drive, path: Trajectory, threads: int
) -> Iterator[tuple[_SweepWindow, AdjustedWindow]]:
    """Gives each window of a drive with what a function makes of its thinned sweeps."""
    windows = list(_windows(drive, path))
    sweeps = (drive.part(window.rows).thinned() for window in windows)
    return zip(windows, in_threads(function, sweeps, threads), strict=True)


def _windows(drive: Drive, path: Trajectory) -> Iterator[_SweepWindow]:
    """Divides a drive into overlapping windows. None spans a long gap in the sweeps, or a break in the path."""
    length = max(WINDOW_US // drive.period_us, _LEAST_WINDOW_SWEEPS)
    margin = max(round(length * _OVERLAP / 2), 1)
    is_cut = drive.long_gaps | (np.diff(drive.stretches(path)) != 0)
    for run in np.split(np.arange(len(drive)), np.flatnonzero(is_cut) + 1):
        count = int(np.ceil((len(run) - 2 * margin) / (length - 2 * margin)))
        for own_rows in np.array_split(run, max(count, 1)):
            first = max(own_rows[0] - margin, run[0])
            last = min(own_rows[-1] + margin, run[-1])
            rows = np.arange(first, last + 1)
            yield _SweepWindow(rows, np.isin(rows, own_rows))


def _steadying(drive: Drive, imu: Imu, mounting: ImuMounting) -> Trajectory:
    """Gives `steady_T_lidar`: the gyroscope's turn of the last second or so. Forgetting the rest keeps z up."""
    times_us = np.arange(drive.starts_us[0], drive.ends_us[-1] + 2 * POSE_US, POSE_US)
    stamps_us = times_us - mounting.offset_us
    turns = imu.turns(stamps_us[:-1], stamps_us[1:], pieces=1) @ mounting.sensor_T_imu[:3, :3].T
    turns[~imu.covers(stamps_us[:-1], stamps_us[1:])] = 0

    remembered_share = 1 - POSE_US / _STEADYING_US
    poses = np.tile(np.eye(4), (len(times_us), 1, 1))
    for row, turn in enumerate(turns):
        rotation = poses[row, :3, :3] @ cv2.Rodrigues(turn)[0]
        rotvec = cv2.Rodrigues(rotation)[0]
        poses[row + 1, :3, :3] = cv2.Rodrigues(rotvec * remembered_share)[0]
    return Trajectory(times_us, poses)


def _steadied(raw: RawSweep, steadying: Trajectory) -> RawSweep:
    """Gives a sweep as a LiDAR without the shaking would have measured it."""
    sweep = deskew(*raw, steadying)
    steady_R_sweep = sweep.world_T_sweep[:3, :3]
    return RawSweep(raw.t_us, sweep.points @ steady_R_sweep.T.astype(np.float32), raw.delay_us)
