"""Places an IMU against a camera: by the turns that its frames show, or else through a LiDAR."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Literal

import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import rotation_angle_deg
from evmill.lidar.imu.alignment import Turns, UnobservableError, align, missing_motion, second_axis_variance
from evmill.lidar.imu.camera_turns import camera_turn
from evmill.lidar.imu.readings import Imu, ImuMounting

MountingSource = Literal["frames", "lidar"]

_RUN_FRAMES = 20
"""Frames are chosen in runs of about this many."""
_MOST_RUNS = 20
"""No more runs than this are tracked, which bounds the time for a long recording."""
_RATE_REACH_US = 20_000
"""To rank the runs, the gyroscope is averaged this long before and after each frame."""
_LONGEST_INTERVAL_US = 220_000
"""Corners are not followed between frames that lie further apart. It admits a camera of 5 Hz."""
_MOST_ERROR_DEG = {"frames": 0.3, "lidar": 0.4}
"""The stated errors that keep a rotation's true error under 0.5 degrees. That of the frames is the less cautious."""
_MOST_ERROR_US = 1500
"""A time offset is given only if it is known this well."""
_MOST_ERROR_M = 0.05
"""A part of the lever arm is given only if it is known this well."""
_MOST_DISAGREEMENT = 2
"""The rotations by the frames and through the LiDAR may differ by this many standard deviations."""


def liveliest_rows(imu: Imu, t_us: Array) -> Array:
    """Gives the rows of the frames in those runs in which the rig turned most about its second axis."""
    runs = np.array_split(np.arange(len(t_us)), max(len(t_us) // _RUN_FRAMES, 1))
    if len(runs) > _MOST_RUNS:
        rates = imu.mean_rate(t_us - _RATE_REACH_US, t_us + _RATE_REACH_US) * imu.covers(t_us, t_us)[:, None]
        runs.sort(key=lambda rows: -second_axis_variance(rates[rows]))
    return np.sort(np.concatenate(runs[:_MOST_RUNS]))


def frame_turns(
    greys: Iterable[tuple[int, Array]], t_us: Array, camera: Camera, grid_T_frame: Array, visible: Array
) -> Turns:
    """Gives the frame camera's turns between successive frames. `greys` are pictures on the grid, each with its row."""
    rows = []
    rotvecs = []
    for (row, first), (later_row, second) in pairwise(greys):
        if later_row != row + 1 or t_us[later_row] - t_us[row] > _LONGEST_INTERVAL_US:
            continue
        turn = camera_turn(first, second, camera, visible)
        if turn is not None:
            rows.append(row)
            rotvecs.append(turn @ grid_T_frame[:3, :3])
    firsts = np.array(rows, int)
    return Turns(t_us[firsts], t_us[firsts + 1], np.reshape(rotvecs, (-1, 3)))


def best_mounting(
    imu: Imu, measure_turns: Callable[[], Turns], through_lidar: ImuMounting | None
) -> tuple[MountingSource, ImuMounting]:
    """Gives the mounting by the camera's turns if they show it well, and else the one through the LiDAR.

    Raises `UnobservableError` if neither is known well enough, or if they disagree. `measure_turns` may raise it too.
    """
    fallback = through_lidar if through_lidar and _is_precise(through_lidar, "lidar") else None
    try:
        turns = measure_turns()
        found = align(turns, imu)
    except UnobservableError:
        if fallback is None:
            raise
        return "lidar", fallback

    if _is_precise(found, "frames"):
        return "frames", found
    if fallback is None:
        raise UnobservableError(
            f"{missing_motion(turns)}. The rotation is only known to {found.rotation_error_deg:.1f} degrees, and the "
            f"offset to {found.offset_error_us / 1000:.1f} ms"
        )

    apart_deg = rotation_angle_deg(found.sensor_T_imu @ np.linalg.inv(fallback.sensor_T_imu))
    if apart_deg > _MOST_DISAGREEMENT * np.hypot(found.rotation_error_deg, fallback.rotation_error_deg):
        raise UnobservableError(
            f"the frames and the LiDAR place it {apart_deg:.1f} degrees apart; check `frame_T_lidar`"
        )
    return "lidar", fallback


def known_lever_m(through_lidar: ImuMounting | None) -> list[float | None]:
    """Gives the lever arm along each of the camera's axes, or None where it is not known. Turns do not show it."""
    if through_lidar is None:
        return [None, None, None]
    lengths_m = through_lidar.sensor_T_imu[:3, 3].round(4).tolist()
    is_known = through_lidar.lever_error_m <= _MOST_ERROR_M
    return [lengths_m[axis] if is_known[axis] else None for axis in range(3)]


def _is_precise(mounting: ImuMounting, source: MountingSource) -> bool:
    """Tells whether rotation and time offset are known well enough to be given."""
    return bool(mounting.rotation_error_deg <= _MOST_ERROR_DEG[source] and mounting.offset_error_us <= _MOST_ERROR_US)
