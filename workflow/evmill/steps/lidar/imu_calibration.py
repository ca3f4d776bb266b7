"""Finds how the IMU sits against the camera, unless the calibration says so. What no motion shows is left open."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import ImuCalibration, LidarCalibration, Poses
from evmill.artifacts.sensors import RawFrames, SensorTables
from evmill.calibration.clocks.pulses import Clock
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.transforms import rigid
from evmill.geometry.warp import FrameWarp, grey
from evmill.lidar.imu.against_camera import best_mounting, frame_turns, known_lever_m, liveliest_rows
from evmill.lidar.imu.alignment import Turns, UnobservableError
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.steps.lidar.imu import read_imu
from evmill.steps.pictures import frame_drawers
from evmill.steps.scopes import Sequence


@dataclass(frozen=True)
class LidarMotionInputs:
    """The inputs that place the IMU through the LiDAR."""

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
    """Writes the IMU's mounting against the frame camera, or the reason why it cannot be found."""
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
    """Gives the mounting as the step writes it. The lever arm can only come through the LiDAR."""
    through_lidar = _through_lidar(samples, lidar) if lidar else None
    source, found = best_mounting(imu, lambda: _camera_turns(imu, samples, frames), through_lidar)
    lever_m = known_lever_m(through_lidar)
    rotation = found.sensor_T_imu[:3, :3]
    return {
        "source": source,
        "frame_R_imu": rotation,
        "rotation_error_deg": round(found.rotation_error_deg, 3),
        "offset_us": round(found.offset_us),
        "offset_error_us": round(found.offset_error_us),
        "lever_arm_m": lever_m,
        "frame_T_imu": None if None in lever_m else rigid(rotation, np.array(lever_m)),
    }


def _camera_turns(imu: Imu, samples: Samples, frames: RawFrames | None) -> Turns:
    """Reads the frames of the liveliest runs, and measures the camera's turns between them."""
    calibration = samples.calibration.read()
    placed = calibration.grid_camera() if frames else None
    if frames is None or placed is None:
        raise UnobservableError("that needs frames and the camera's `K`, or a LiDAR")
    camera, grid_T_frame = placed

    table = samples.table.read()
    warp = FrameWarp(calibration)
    rows = liveliest_rows(imu, table["t_us"])
    pictures = (grey(draw().on_grid) for draw in frame_drawers(frames, table["frame"][rows], warp))
    greys = zip(rows.tolist(), pictures, strict=True)
    return frame_turns(greys, table["t_us"], camera, grid_T_frame, warp.seen & samples.visible())


def _through_lidar(samples: Samples, lidar: LidarMotionInputs) -> ImuMounting | None:
    """Gives the mounting against the frame camera that follows from the one against the LiDAR, if that was found."""
    found = lidar.poses.info.read().get("imu")
    frame_T_lidar = samples.calibration.read().frame_T_lidar
    if found is None or frame_T_lidar is None:
        return None

    offset_us = found["offset_us"]
    if lidar.refined:
        refined = lidar.refined.info.read()
        frame_T_lidar = frame_T_lidar @ np.array(refined["lidar_correction"])
        offset_us -= refined.get("offset_us", 0)
    return ImuMounting(
        sensor_T_imu=frame_T_lidar @ np.array(found["lidar_T_imu"]),
        offset_us=offset_us,
        rotation_error_rad=np.radians(found["rotation_error_deg"]),
        offset_error_us=found["offset_error_us"],
        lever_error_m=np.sqrt(frame_T_lidar[:3, :3] ** 2 @ np.square(found["lever_error_m"])),
    )
