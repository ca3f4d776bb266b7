"""Reads the calibrations of driving datasets and tools: OpenCalib, TRI's DGP and Argoverse 2."""

from pathlib import Path
from typing import Any

import numpy as np

from evmill.inputs.calibration.cameras import CameraSet, StatedCamera
from evmill.inputs.calibration.content import read_content
from evmill.inputs.calibration.values import image_size, quaternion_pose, rigid_matrix


def opencalib_entry(content: dict[str, Any], kind: str) -> dict[str, Any] | None:
    """Gives the one entry of an OpenCalib file if it is of this kind, `intrinsic` or `extrinsic`, and else None."""
    entry = next(iter(content.values()), None)
    return entry if isinstance(entry, dict) and entry.get("param_type") == kind else None


def opencalib_set(path: Path, entry: dict[str, Any]) -> CameraSet:
    """Reads a camera's intrinsics, with the extrinsics beside them that lead from a LiDAR to this camera."""
    name = str(entry["sensor_name"])
    values = entry["param"]
    size = image_size(path, name, [values["img_dist_w"], values["img_dist_h"]])
    camera = StatedCamera(path, name, size, values["cam_K"], "radtan", values["cam_dist"], may_misstate_height=True)
    found = CameraSet({name: camera}, {name: np.eye(4)})

    mounts = _opencalib_lidar_mounts(path.parent, name)
    if len(mounts) > 1:
        found.doubts.append(f"{path}: several LiDARs' extrinsics lie beside it, so none is used. Keep one.")
    elif mounts:
        file, mount = mounts.popitem()
        found.reference_T_lidar = rigid_matrix(file, "sensor_calib", mount["sensor_calib"])
        if mount.get("time_lag"):
            found.doubts.append(f"{file}: its `time_lag` is not used. Give the sweeps times on the frames' clock.")
    return found


def _opencalib_lidar_mounts(folder: Path, camera_name: str) -> dict[Path, dict[str, Any]]:
    """Gives the parameters of each file of extrinsics in a folder that leads from a LiDAR to this camera."""
    mounts = {}
    for file in sorted(folder.glob("[!.]*-extrinsic.json")):
        entry = opencalib_entry(read_content(file), "extrinsic")
        if entry and entry["target_sensor_name"] == camera_name and "lidar" in entry["sensor_name"].lower():
            mounts[file] = entry["param"]
    return mounts


def dgp_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads DGP's sensors. The reference is the vehicle, and the cameras are the sensors with a focal length."""
    found = CameraSet()
    for name, lens, pose in zip(content["names"], content["intrinsics"], content["extrinsics"], strict=True):
        xyzw = [pose["rotation"].get(key, 0) for key in ("qx", "qy", "qz", "qw")]
        translation = [pose["translation"].get(key, 0) for key in ("x", "y", "z")]
        vehicle_T_sensor = quaternion_pose(path, name, xyzw, translation)
        if lens.get("fx"):
            found.cameras[name] = _dgp_camera(path, name, lens)
            found.camera_T_reference[name] = np.linalg.inv(vehicle_T_sensor)
        elif name.upper() == "LIDAR":
            found.reference_T_lidar = vehicle_T_sensor
    return found


def _dgp_camera(path: Path, name: str, lens: dict[str, Any]) -> StatedCamera:
    """Reads one lens. evmill has no model for DGP's fisheye, so such a camera is refused if it is chosen."""
    K = [
        [lens["fx"], lens.get("skew", 0), lens["cx"]],
        [0, lens["fy"], lens["cy"]],
        [0, 0, 1],
    ]
    coefficients = [lens.get(key, 0) for key in ("k1", "k2", "p1", "p2", "k3")]
    projection = "DGP's fisheye" if lens.get("fisheye") else "pinhole"
    return StatedCamera(path, name, None, K, "radtan", coefficients, projection)


def argoverse_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads Argoverse 2's intrinsics, and the poses beside them. The reference is the vehicle.

    Its images are released undistorted, and its sweeps in the vehicle's frame.
    """
    found = CameraSet(roles={"frame_camera": ["ring_front_center"]})
    for row in _rows(content):
        name = row["sensor_name"]
        size = image_size(path, name, [row["width_px"], row["height_px"]])
        K = [row["fx_px"], row["fy_px"], row["cx_px"], row["cy_px"]]
        found.cameras[name] = StatedCamera(path, name, size, K)

    poses_file = path.with_name("egovehicle_SE3_sensor.feather")
    if poses_file.is_file():
        for row in _rows(read_content(poses_file)):
            xyzw = [row["qx"], row["qy"], row["qz"], row["qw"]]
            translation = [row["tx_m"], row["ty_m"], row["tz_m"]]
            name = row["sensor_name"]
            vehicle_T_sensor = quaternion_pose(poses_file, name, xyzw, translation)
            found.camera_T_reference[name] = np.linalg.inv(vehicle_T_sensor)
        found.reference_T_lidar = np.eye(4)
    return found


def _rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Turns a table's columns into a mapping for each row."""
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
