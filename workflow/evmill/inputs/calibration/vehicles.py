"""The calibrations of driving datasets and tools: OpenCalib, TRI's DGP and Argoverse 2."""

from pathlib import Path
from typing import Any

import numpy as np

from evmill.inputs.calibration.cameras import CameraSet, StatedCamera, quaternion_pose, rigid_matrix, stated_size
from evmill.inputs.calibration.content import read_content

_DGP_POSE = {"rotation": ("qx", "qy", "qz", "qw"), "translation": ("x", "y", "z")}


def opencalib_entry(content: dict[str, Any], kind: str) -> dict[str, Any] | None:
    entry = next(iter(content.values()), None)
    return entry if isinstance(entry, dict) and entry.get("param_type") == kind else None


def opencalib_set(path: Path, entry: dict[str, Any]) -> CameraSet:
    """A camera's intrinsics, with the extrinsics beside it that lead from a LiDAR to this camera."""
    name, values = str(entry["sensor_name"]), entry["param"]
    size = stated_size(path, name, [values["img_dist_w"], values["img_dist_h"]])
    camera = StatedCamera(path, name, size, values["cam_K"], "radtan", values["cam_dist"], is_height_loose=True)
    found = CameraSet({name: camera}, {name: np.eye(4)})
    links = {
        file: opencalib_entry(read_content(file), "extrinsic")
        for file in sorted(path.parent.glob("[!.]*-extrinsic.json"))
    }
    mounts = [
        (file, link["param"])
        for file, link in links.items()
        if link and link["target_sensor_name"] == name and "lidar" in link["sensor_name"].lower()
    ]
    if len(mounts) > 1:
        found.doubts.append(f"{path}: several LiDARs' extrinsics lie beside it, so none is used. Keep one.")
    elif mounts:
        file, mount = mounts[0]
        found.reference_T_lidar = rigid_matrix(file, "sensor_calib", mount["sensor_calib"])
        if mount.get("time_lag"):
            found.doubts.append(f"{file}: its `time_lag` is not used. Give the sweeps times on the frames' clock.")
    return found


def dgp_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Each sensor's pose on the vehicle. The LiDAR is the one without a focal length."""
    found = CameraSet()
    for name, lens, pose in zip(content["names"], content["intrinsics"], content["extrinsics"], strict=True):
        turn, shift = ([pose[part].get(key, 0) for key in keys] for part, keys in _DGP_POSE.items())
        vehicle_T_sensor = quaternion_pose(path, name, turn, shift)
        if lens.get("fx"):
            K = [[lens["fx"], lens.get("skew", 0), lens["cx"]], [0, lens["fy"], lens["cy"]], [0, 0, 1]]
            projection = "DGP's fisheye" if lens.get("fisheye") else "pinhole"
            coefficients = [lens.get(key, 0) for key in ("k1", "k2", "p1", "p2", "k3")]
            found.cameras[name] = StatedCamera(path, name, None, K, "radtan", coefficients, projection)
            found.camera_T_reference[name] = np.linalg.inv(vehicle_T_sensor)
        elif name.upper() == "LIDAR":
            found.reference_T_lidar = vehicle_T_sensor
    return found


def argoverse_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Its images are released undistorted, and its sweeps in the vehicle's frame."""
    found = CameraSet(roles={"frame_camera": ["ring_front_center"]})
    for row in _rows(content):
        name = row["sensor_name"]
        size = stated_size(path, name, [row["width_px"], row["height_px"]])
        found.cameras[name] = StatedCamera(path, name, size, [row[f"{key}_px"] for key in ("fx", "fy", "cx", "cy")])
    if (beside := path.with_name("egovehicle_SE3_sensor.feather")).is_file():
        for row in _rows(read_content(beside)):
            turn, shift = [row[f"q{axis}"] for axis in "xyzw"], [row[f"t{axis}_m"] for axis in "xyz"]
            vehicle_T_sensor = quaternion_pose(beside, row["sensor_name"], turn, shift)
            found.camera_T_reference[row["sensor_name"]] = np.linalg.inv(vehicle_T_sensor)
        found.reference_T_lidar = np.eye(4)
    return found


def _rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
