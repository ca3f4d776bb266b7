"""Finds how an IMU sits against the LiDAR, from the liveliest seconds of a drive."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.rig import Calibration
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.imu.alignment import Turns, UnobservableError, align, second_axis_variance
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses.path import WINDOW_US, Drive, adjust_window, odometry, steps_of

_MOST_WINDOWS = 4
"""The mounting is refined in this many windows, one after the other."""
_LEAST_SWEEPS = 3
"""A shorter window is not used."""
_RATE_SAMPLES = 40
"""A window's liveliness is judged from the gyroscope's mean rates between this many times."""
_CALM_RAD_S = 0.05
"""Rates of turn that vary by less than this do not show the time offset."""
_UNKNOWN_LEVER_M = 1.5
"""The error of a lever arm that nothing states: about the size of a vehicle's roof."""
_UNKNOWN_OFFSET_US = 50_000
"""The error of a time offset that is neither stated nor shown by turns."""
_STATED_ROTATION_DEG = 3
"""The error of a stated rotation. It allows for a rough `frame_T_lidar`."""
_STATED_LEVER_M = 0.1
"""The error of a stated lever arm, with the same allowance."""
_STATED_OFFSET_US = 30_000
"""The error of a stated time offset. The LiDAR's clock may not be quite the camera's."""


def stated_mounting(calibration: Calibration) -> ImuMounting | None:
    """Gives the IMU's mounting against the LiDAR by a calibration, with generous errors, or None if it lacks either."""
    if calibration.frame_T_imu is None or calibration.frame_T_lidar is None:
        return None
    return ImuMounting(
        sensor_T_imu=np.linalg.inv(calibration.frame_T_lidar) @ calibration.frame_T_imu,
        offset_us=0,
        rotation_error_rad=np.radians(_STATED_ROTATION_DEG),
        offset_error_us=np.inf if calibration.imu_offset_us is None else _STATED_OFFSET_US,
        lever_error_m=np.full(3, _STATED_LEVER_M),
    )


def find_mounting(drive: Drive, imu: Imu, stated: ImuMounting | None) -> ImuMounting:
    """Gives the mounting at which the IMU's readings fit the sweeps best, or raises `UnobservableError`.

    A stated mounting is the starting point, and is trusted as far as its errors say.
    """
    windows = [drive.part(rows) for rows in _liveliest_windows(drive, imu)]
    if not windows:
        raise UnobservableError("its readings cover no stretch of the sweeps; check its `clock` and `time_unit`")

    known = (imu, stated) if stated and np.isfinite(stated.offset_error_us) else None
    guesses = []
    for window in windows:
        guesses.append(adjust_window(window.thinned(), odometry(window, known), None).path)
    mounting = stated if stated and known else _from_turns(guesses, drive.period_us, imu, stated)

    is_confirmed = False
    for window, guess in zip(windows, guesses, strict=True):
        refined = adjust_window(window.thinned(), guess, (imu, mounting)).mounting
        if refined is not None:
            mounting = refined
            is_confirmed = True
    if not is_confirmed:
        hint = "`frame_T_imu`, its units and its clock" if stated else "its units and its clock"
        raise UnobservableError(f"its readings contradict the motion that the sweeps show; check {hint}")
    return mounting


def _from_turns(paths: list[Trajectory], period_us: int, imu: Imu, stated: ImuMounting | None) -> ImuMounting:
    """Gives a start for the adjustment from how the paths turn. Its errors are doubled: the same data count again."""
    turns = _turns_along(paths, period_us)
    if stated is None:
        found = align(turns, imu)
        return ImuMounting(
            sensor_T_imu=rigid(found.sensor_T_imu[:3, :3]),
            offset_us=found.offset_us,
            rotation_error_rad=2 * found.rotation_error_rad,
            offset_error_us=2 * found.offset_error_us,
            lever_error_m=np.full(3, _UNKNOWN_LEVER_M),
        )

    variation_rad_s = np.ptp(turns.rotvecs, axis=0).max() * 1e6 / period_us
    if variation_rad_s < _CALM_RAD_S:
        return replace(stated, offset_error_us=_UNKNOWN_OFFSET_US)
    found = align(turns, imu, stated.sensor_T_imu[:3, :3])
    return replace(stated, offset_us=found.offset_us, offset_error_us=2 * found.offset_error_us)


def _turns_along(paths: list[Trajectory], period_us: int) -> Turns:
    """Gives the paths' turns over one period, starting every half period."""
    starts_us = []
    steps = []
    for path in paths:
        times_us = np.arange(path.t_us[0], path.t_us[-1] - period_us, period_us // 2)
        starts_us.append(times_us)
        steps.append(steps_of(path, times_us, times_us + period_us))
    start_us = np.concatenate(starts_us)
    rotvecs = Rotation.from_matrix(np.concatenate(steps)[:, :3, :3]).as_rotvec()
    return Turns(start_us, start_us + period_us, rotvecs)


def _liveliest_windows(drive: Drive, imu: Imu) -> list[Array]:
    """Gives the sweeps of those unbroken windows in which the rig turned most about its second axis."""
    count = max(len(drive) * drive.period_us // WINDOW_US, 1)
    scored = []
    for rows in np.array_split(np.arange(len(drive)), count):
        first_us, last_us = drive.middles_us[rows[[0, -1]]]
        if len(rows) < _LEAST_SWEEPS or drive.part(rows).long_gaps.any() or not imu.covers_span(first_us, last_us):
            continue
        times_us = np.linspace(first_us, last_us, _RATE_SAMPLES)
        rates = imu.between(first_us, last_us).mean_rate(times_us[:-1], times_us[1:])
        scored.append((second_axis_variance(rates), rows))
    scored.sort(key=lambda pair: -pair[0])
    return [rows for _, rows in scored[:_MOST_WINDOWS]]
