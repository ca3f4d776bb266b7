"""KITTI's calibrations: the raw recordings', the benchmarks', and KITTI-360's."""

from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera, matrix, rigid_matrix, stated_size
from evmill.inputs.calibration.content import BARE_NUMBERS, read_content


def raw_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """calib_cam_to_cam.txt, or KITTI-360's perspective.txt, with the LiDAR and IMU files beside it."""
    numbers = [key.removeprefix("P_rect_") for key in content if key.startswith("P_rect_")]
    left, right = ("02", "03") if "02" in numbers else ("00", "01")
    found = CameraSet(roles={"frame_camera": [left, f"raw_{left}"], "right_frame_camera": [right, f"raw_{right}"]})
    rectified_T_first = rigid(matrix(path, "R_rect_00", content["R_rect_00"], (3, 3)))
    for number in numbers:
        P = matrix(path, f"P_rect_{number}", content[f"P_rect_{number}"], (3, 4))
        found.cameras[number] = StatedCamera(
            path, number, stated_size(path, number, content[f"S_rect_{number}"]), P[:, :3]
        )
        found.camera_T_reference[number] = _shift(P) @ rectified_T_first
        if all(f"{key}_{number}" in content for key in "SKDRT"):
            _add_unrectified(path, content, number, found)
    found.reference_T_lidar = _beside(path, "calib_velo_to_cam.txt")
    lidar_T_imu = _beside(path, "calib_imu_to_velo.txt")
    if found.reference_T_lidar is not None and lidar_T_imu is not None:
        found.reference_T_imu = found.reference_T_lidar @ lidar_T_imu
    if (lidar_T_first := _beside(path, "calib_cam_to_velo.txt")) is not None:
        found.reference_T_lidar = np.linalg.inv(lidar_T_first)
    if (imu_T_first := _beside(path, "calib_cam_to_pose.txt")) is not None:
        found.reference_T_imu = np.linalg.inv(imu_T_first)
    return found


def benchmark_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """The odometry, object and tracking files: P0 to P3 without sizes. The reference is the rectified camera 0."""
    found = CameraSet()
    for name in (key for key in ("P0", "P1", "P2", "P3") if key in content):
        P = matrix(path, name, content[name], (3, 4))
        found.cameras[name] = StatedCamera(path, name, None, P[:, :3])
        found.camera_T_reference[name] = _shift(P)
    left, right = ("P2", "P3") if "P2" in content else ("P0", "P1")
    found.roles = {"frame_camera": [left], "right_frame_camera": [right]}
    turn = next((key for key in ("R0_rect", "R_rect") if key in content), None)
    rectified_T_first = rigid(matrix(path, turn, content[turn], (3, 3))) if turn else np.eye(4)
    if key := next((key for key in ("Tr", "Tr_velo_to_cam", "Tr_velo_cam") if key in content), None):
        found.reference_T_lidar = rectified_T_first @ rigid_matrix(path, key, content[key])
        if imu := next((key for key in ("Tr_imu_to_velo", "Tr_imu_velo") if key in content), None):
            found.reference_T_imu = found.reference_T_lidar @ rigid_matrix(path, imu, content[imu])
    return found


def _shift(P: Array) -> Array:
    """A rectified camera's pose, from its projection matrix."""
    return rigid(np.eye(3), np.linalg.lstsq(P[:, :3], P[:, 3])[0])


def _add_unrectified(path: Path, content: dict[str, Any], number: str, found: CameraSet) -> None:
    name, K = f"raw_{number}", matrix(path, f"K_{number}", content[f"K_{number}"], (3, 3))
    K[2, 2] = 1  # KITTI-360 writes 0
    size = stated_size(path, name, content[f"S_{number}"])
    found.cameras[name] = StatedCamera(path, name, size, K, "radtan", content[f"D_{number}"])
    found.camera_T_reference[name] = _pose(path, content, f"R_{number}", f"T_{number}")


def _beside(path: Path, name: str) -> Array | None:
    if not (beside := path.with_name(name)).is_file():
        return None
    content = read_content(beside)
    if key := next((key for key in (BARE_NUMBERS, "image_00") if key in content), None):
        return rigid_matrix(beside, key, content[key])
    return _pose(beside, content, "R", "T")


def _pose(path: Path, content: dict[str, Any], turn: str, shift: str) -> Array:
    rotation, translation = matrix(path, turn, content.get(turn), (3, 3)), matrix(path, shift, content.get(shift), (3,))
    return rigid_matrix(path, turn, rigid(rotation, translation))
