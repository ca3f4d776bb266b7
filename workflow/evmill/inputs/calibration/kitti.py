"""Reads KITTI's calibrations: the raw recordings', the benchmarks', and KITTI-360's.

Each rectified camera has a 3x4 projection matrix P, which starts from the rectified frame of camera 0.
"""

from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera
from evmill.inputs.calibration.content import BARE_NUMBERS, read_content
from evmill.inputs.calibration.values import image_size, matrix, rigid_matrix

_UNRECTIFIED_KEYS = ("S", "K", "D", "R", "T")
"""An unrectified camera's size, camera matrix, distortion, rotation and translation."""


def raw_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads calib_cam_to_cam.txt, or KITTI-360's perspective.txt. The reference is the unrectified camera 00."""
    numbers = [key.removeprefix("P_rect_") for key in content if key.startswith("P_rect_")]
    left, right = ("02", "03") if "02" in numbers else ("00", "01")
    roles = {"frame_camera": [left, f"raw_{left}"], "right_frame_camera": [right, f"raw_{right}"]}
    found = CameraSet(roles=roles)

    rectified_T_first = rigid(matrix(path, "R_rect_00", content["R_rect_00"], (3, 3)))
    for number in numbers:
        P = matrix(path, f"P_rect_{number}", content[f"P_rect_{number}"], (3, 4))
        size = image_size(path, number, content[f"S_rect_{number}"])
        found.cameras[number] = StatedCamera(path, number, size, P[:, :3])
        found.camera_T_reference[number] = _camera_T_rectified(P) @ rectified_T_first
        if all(f"{key}_{number}" in content for key in _UNRECTIFIED_KEYS):
            _add_unrectified(path, content, number, found)

    _add_lidar_and_imu(path, found)
    return found


def benchmark_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads an odometry, object or tracking file, which has no sizes. The reference is the rectified camera 0."""
    left, right = ("P2", "P3") if "P2" in content else ("P0", "P1")
    found = CameraSet(roles={"frame_camera": [left], "right_frame_camera": [right]})
    for name in ("P0", "P1", "P2", "P3"):
        if name in content:
            P = matrix(path, name, content[name], (3, 4))
            found.cameras[name] = StatedCamera(path, name, None, P[:, :3])
            found.camera_T_reference[name] = _camera_T_rectified(P)

    # The three benchmarks name the same transforms differently.
    rotation_key = _first_key(content, "R0_rect", "R_rect")
    lidar_key = _first_key(content, "Tr", "Tr_velo_to_cam", "Tr_velo_cam")
    imu_key = _first_key(content, "Tr_imu_to_velo", "Tr_imu_velo")

    rectified_T_first = np.eye(4)
    if rotation_key:
        rectified_T_first = rigid(matrix(path, rotation_key, content[rotation_key], (3, 3)))
    if lidar_key:
        found.reference_T_lidar = rectified_T_first @ rigid_matrix(path, lidar_key, content[lidar_key])
        if imu_key:
            found.reference_T_imu = found.reference_T_lidar @ rigid_matrix(path, imu_key, content[imu_key])
    return found


def _first_key(content: dict[str, Any], *keys: str) -> str | None:
    return next((key for key in keys if key in content), None)


def _camera_T_rectified(P: Array) -> Array:
    """Gives a rectified camera's pose, which is only a translation t, from its projection matrix P = K [I | t]."""
    translation = np.linalg.lstsq(P[:, :3], P[:, 3])[0]
    return rigid(np.eye(3), translation)


def _add_unrectified(path: Path, content: dict[str, Any], number: str, found: CameraSet) -> None:
    """Adds a camera as it is before rectification, under the name `raw_<number>`."""
    name = f"raw_{number}"
    K = matrix(path, f"K_{number}", content[f"K_{number}"], (3, 3))
    K[2, 2] = 1  # KITTI-360 writes 0
    size = image_size(path, name, content[f"S_{number}"])
    found.cameras[name] = StatedCamera(path, name, size, K, "radtan", content[f"D_{number}"])
    found.camera_T_reference[name] = _pose(path, content, f"R_{number}", f"T_{number}")


def _add_lidar_and_imu(path: Path, found: CameraSet) -> None:
    """Adds the poses of the LiDAR and the IMU from the files beside `path`, where those are there."""
    first_T_lidar = _transform_beside(path, "calib_velo_to_cam.txt")
    lidar_T_imu = _transform_beside(path, "calib_imu_to_velo.txt")
    found.reference_T_lidar = first_T_lidar
    if first_T_lidar is not None and lidar_T_imu is not None:
        found.reference_T_imu = first_T_lidar @ lidar_T_imu

    # KITTI-360's files lead the other way.
    lidar_T_first = _transform_beside(path, "calib_cam_to_velo.txt")
    if lidar_T_first is not None:
        found.reference_T_lidar = np.linalg.inv(lidar_T_first)
    imu_T_first = _transform_beside(path, "calib_cam_to_pose.txt")
    if imu_T_first is not None:
        found.reference_T_imu = np.linalg.inv(imu_T_first)


def _transform_beside(path: Path, name: str) -> Array | None:
    """Reads the rigid transform in the file of this name beside `path`, or gives None if there is no such file."""
    file = path.with_name(name)
    if not file.is_file():
        return None
    content = read_content(file)
    if key := _first_key(content, BARE_NUMBERS, "image_00"):
        return rigid_matrix(file, key, content[key])
    return _pose(file, content, "R", "T")


def _pose(path: Path, content: dict[str, Any], rotation_key: str, translation_key: str) -> Array:
    """Joins a rotation and a translation that stand under two keys into a checked 4x4 transform."""
    rotation = matrix(path, rotation_key, content.get(rotation_key), (3, 3))
    translation = matrix(path, translation_key, content.get(translation_key), (3,))
    return rigid_matrix(path, rotation_key, rigid(rotation, translation))
