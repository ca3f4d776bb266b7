"""How the IMU sits against the camera, unless the calibration says so. What the motion does not show is left open."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import ImuCalibration, LidarCalibration, Poses
from evmill.artifacts.sensors import RawFrames, SensorTables
from evmill.calibration.pulses import Clock
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.transforms import rigid, rotation_angle_deg
from evmill.geometry.warp import FrameWarp, grey
from evmill.lidar.imu.alignment import Turns, UnobservableError, align, missing_motion
from evmill.lidar.imu.camera_turns import camera_turn
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.steps.lidar.imu import read_imu
from evmill.steps.pictures import frame_drawers
from evmill.steps.scopes import Sequence

_RUN, _MOST_RUNS = 20, 20
_LONGEST_INTERVAL_US = 220_000
_MOST_ERROR_US, _MOST_ERROR_M = 1500, 0.05
_MOST_ERROR_DEG = {"frames": 0.3, "lidar": 0.4}
"""Stated errors that keep the true one under 0.5. That of the frames is the less cautious."""


@dataclass(frozen=True)
class LidarMotionInputs:
    poses: Poses
    refined: LidarCalibration | None


@step(Sequence, version=3)
def imu_calibration(
    tables: SensorTables,
    samples: Samples,
    frames: RawFrames | None,
    lidar: LidarMotionInputs | None,
    out: ImuCalibration,
    task: Task,
) -> None:
    calibration = samples.calibration.read()
    if calibration.frame_T_imu is not None:
        out.info.write({"source": "file", "frame_T_imu": calibration.frame_T_imu})
        return
    try:
        imu = read_imu(tables, Clock())
        info = _calibrate(imu, samples, frames, lidar) if imu else {"source": None}
    except UnobservableError as error:
        task.notes.remark(f"The IMU is not calibrated against the camera: {error}.")
        info = {"source": None, "refusal": str(error)}
    if info["source"] == "lidar":
        task.notes.remark("The IMU is calibrated through the LiDAR, and so is only as good as `frame_T_lidar`.")
    out.info.write(info)


def _calibrate(imu: Imu, samples: Samples, frames: RawFrames | None, lidar: LidarMotionInputs | None) -> dict[str, Any]:
    """Rotation and offset come from the frames if they show them, else through the LiDAR; the lever arm only so."""
    through_lidar = _through_lidar(samples, lidar) if lidar else None
    source, found = _best(imu, samples, frames, through_lidar)
    lever_m: list[float | None] = [None] * 3
    if through_lidar:
        axes = zip(through_lidar.sensor_T_imu[:3, 3].round(4).tolist(), through_lidar.lever_error_m, strict=True)
        lever_m = [length_m if error_m <= _MOST_ERROR_M else None for length_m, error_m in axes]
    rotation = found.sensor_T_imu[:3, :3]
    return {
        "source": source,
        "frame_R_imu": rotation,
        "rotation_error_deg": round(float(np.degrees(found.rotation_error_rad)), 3),
        "offset_us": round(found.offset_us),
        "offset_error_us": round(found.offset_error_us),
        "lever_arm_m": lever_m,
        "frame_T_imu": None if None in lever_m else rigid(rotation, np.array(lever_m)),
    }


def _best(
    imu: Imu, samples: Samples, frames: RawFrames | None, through_lidar: ImuMounting | None
) -> tuple[str, ImuMounting]:
    other = through_lidar if through_lidar and _is_good(through_lidar, "lidar") else None
    try:
        turns = _camera_turns(imu, samples, frames)
        found = align(turns, imu)
    except UnobservableError:
        if other is None:
            raise
        return "lidar", other
    if _is_good(found, "frames"):
        return "frames", found
    error_deg = np.degrees(found.rotation_error_rad)
    if other is None:
        raise UnobservableError(
            f"{missing_motion(turns)}. The rotation is only known to {error_deg:.1f} degrees, and the offset to "
            f"{found.offset_error_us / 1000:.1f} ms"
        )
    apart_deg = rotation_angle_deg(found.sensor_T_imu @ np.linalg.inv(other.sensor_T_imu))
    if apart_deg > 2 * np.hypot(error_deg, np.degrees(other.rotation_error_rad)):
        raise UnobservableError(
            f"the frames and the LiDAR place it {apart_deg:.1f} degrees apart; check `frame_T_lidar`"
        )
    return "lidar", other


def _is_good(mounting: ImuMounting, source: str) -> bool:
    error_deg = np.degrees(mounting.rotation_error_rad)
    return bool(error_deg <= _MOST_ERROR_DEG[source] and mounting.offset_error_us <= _MOST_ERROR_US)


def _camera_turns(imu: Imu, samples: Samples, frames: RawFrames | None) -> Turns:
    table, calibration = samples.table.read(), samples.calibration.read()
    if frames is None or (placed := calibration.grid_camera()) is None:
        raise UnobservableError("that needs frames and the camera's `K`, or a LiDAR")
    (camera, grid_T_frame), warp, t_us = placed, FrameWarp(calibration), table["t_us"]
    rows, visible = _liveliest(imu, t_us), warp.seen & samples.visible()
    pictures = (grey(draw().on_grid) for draw in frame_drawers(frames, table["frame"][rows], warp))
    starts, rotvecs = [], []
    for (row, first), (later, second) in pairwise(zip(rows.tolist(), pictures, strict=True)):
        is_next = later == row + 1 and t_us[later] - t_us[row] <= _LONGEST_INTERVAL_US
        if is_next and (turn := camera_turn(first, second, camera, visible)) is not None:
            starts.append(row)
            rotvecs.append(turn @ grid_T_frame[:3, :3])
    firsts = np.array(starts, int)
    return Turns(t_us[firsts], t_us[firsts + 1], np.reshape(rotvecs, (-1, 3)))


def _liveliest(imu: Imu, t_us: Array) -> Array:
    """The samples of those runs in which the rig turned most about its second axis."""
    runs = np.array_split(np.arange(len(t_us)), max(len(t_us) // _RUN, 1))
    if len(runs) > _MOST_RUNS:
        rates = imu.mean_rate(t_us - 20_000, t_us + 20_000) * imu.covers(t_us, t_us)[:, None]
        runs.sort(key=lambda rows: -np.linalg.eigvalsh(np.cov(rates[rows].T))[1])
    return np.sort(np.concatenate(runs[:_MOST_RUNS]))


def _through_lidar(samples: Samples, lidar: LidarMotionInputs) -> ImuMounting | None:
    found, frame_T_lidar = lidar.poses.info.read().get("imu"), samples.calibration.read().frame_T_lidar
    if found is None or frame_T_lidar is None:
        return None
    offset_us = found["offset_us"]
    if lidar.refined:
        refined = lidar.refined.info.read()
        frame_T_lidar = frame_T_lidar @ np.array(refined["lidar_correction"])
        offset_us -= refined.get("offset_us", 0)
    return ImuMounting(
        frame_T_lidar @ np.array(found["lidar_T_imu"]),
        offset_us,
        np.radians(found["rotation_error_deg"]),
        found["offset_error_us"],
        np.sqrt(frame_T_lidar[:3, :3] ** 2 @ np.square(found["lever_error_m"])),
    )
