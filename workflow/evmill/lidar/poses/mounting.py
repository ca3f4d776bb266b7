"""Finds how an IMU sits against the LiDAR, from the liveliest seconds of a drive."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.imu.alignment import Turns, UnobservableError, align
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses.path import WINDOW_US, Drive, adjust_window, odometry

_TRIALS = 4
_UNKNOWN_LEVER_M, _UNKNOWN_OFFSET_US = 1.5, 50_000
_CALM_RAD_S = 0.05


def find_mounting(drive: Drive, imu: Imu, stated: ImuMounting | None) -> ImuMounting:
    """What is stated is the starting point, as far as its errors say. Raises `UnobservableError`."""
    windows = [drive.part(rows) for rows in _liveliest(drive, imu)]
    if not windows:
        raise UnobservableError("its readings cover no stretch of the sweeps; check its `clock` and `time_unit`")
    held = (imu, stated) if stated and np.isfinite(stated.offset_error_us) else None
    guesses = [adjust_window(window.thinned(), odometry(window, held), None).path for window in windows]
    mounting = held[1] if held else _from_turns(guesses, drive.period_us, imu, stated)
    results = []
    for window, guess in zip(windows, guesses, strict=True):
        results.append(adjust_window(window.thinned(), guess, (imu, mounting)).mounting)
        mounting = results[-1] or mounting
    if not any(results):
        hint = "`frame_T_imu`, its units and its clock" if stated else "its units and its clock"
        raise UnobservableError(f"its readings contradict the motion that the sweeps show; check {hint}")
    return mounting


def _from_turns(paths: list[Trajectory], period_us: int, imu: Imu, stated: ImuMounting | None) -> ImuMounting:
    """A start for the adjustment, with wide errors, since that will weigh the same data again."""
    starts_us = [np.arange(path.t_us[0], path.t_us[-1] - period_us, period_us // 2) for path in paths]
    steps = [np.linalg.inv(path.at(t)) @ path.at(t + period_us) for path, t in zip(paths, starts_us, strict=True)]
    start_us, rotations = np.concatenate(starts_us), np.concatenate(steps)[:, :3, :3]
    rotvecs = Rotation.from_matrix(rotations).as_rotvec()
    turns = Turns(start_us, start_us + period_us, rotvecs)
    if stated and np.ptp(rotvecs, axis=0).max() * 1e6 / period_us < _CALM_RAD_S:
        return replace(stated, offset_error_us=_UNKNOWN_OFFSET_US)
    found = align(turns, imu, stated.sensor_T_imu[:3, :3] if stated else None)
    if stated:
        return replace(stated, offset_us=found.offset_us, offset_error_us=2 * found.offset_error_us)
    return ImuMounting(
        rigid(found.sensor_T_imu[:3, :3]),
        found.offset_us,
        2 * found.rotation_error_rad,
        2 * found.offset_error_us,
        np.full(3, _UNKNOWN_LEVER_M),
    )


def _liveliest(drive: Drive, imu: Imu) -> list[Array]:
    """The unbroken windows in which the rig turned most about its second axis."""
    scored = []
    for rows in np.array_split(np.arange(len(drive)), max(len(drive) * drive.period_us // WINDOW_US, 1)):
        span_us = drive.middles_us[rows[[0, -1]]]
        if len(rows) < 3 or np.diff(drive.starts_us[rows]).max() > 3.5 * drive.period_us:
            continue
        if imu.covers(span_us[:1], span_us[1:])[0]:
            starts_us = np.linspace(span_us[0], span_us[1], 40)
            rates = imu.between(*span_us).mean_rate(starts_us[:-1], starts_us[1:])
            scored.append((float(np.linalg.eigvalsh(np.cov(rates.T))[1]), rows))
    return [rows for _, rows in sorted(scored, key=lambda pair: -pair[0])[:_TRIALS]]
