"""Reads Kalibr's calibrations, and those that borrow its keys: OpenVINS, EuRoC, DSEC and CoSEC."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.config.yaml_file import read_mapping
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera
from evmill.inputs.calibration.values import image_size, matrix, rigid_matrix, scalar

_DSEC_CAMERA_COUNT = 4
"""DSEC's rig has an event camera and a frame camera on either side."""


def kalibr_camera(path: Path, name: str, entry: dict[str, Any], K: Any = None) -> StatedCamera:
    """Reads one camera's entry. `K` stands in for its `intrinsics`, where a format keeps them under another key."""
    model = entry.get("distortion_model", "none")
    projection = "fov" if model == "fov" else str(entry.get("camera_model") or "pinhole").lower()
    return StatedCamera(
        path,
        name,
        size=image_size(path, name, entry["resolution"]),
        K=entry["intrinsics"] if K is None else K,
        model=model,
        coefficients=entry.get("distortion_coeffs", entry.get("distortion_coefficients")),
        projection=projection,
    )


def camchain_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads the cameras cam0, cam1 and so on of a camchain file. The reference is the first of them."""
    names = [key for key in content if re.fullmatch(r"cam\d+", str(key))]
    names.sort(key=_camera_number)

    found = CameraSet()
    for name in names:
        entry = content[name]
        camera_T_imu = _camera_T_imu(path, name, entry)
        camera_T_first = _camera_T_first(path, name, entry, camera_T_imu, found)
        found.cameras[name] = kalibr_camera(path, name, entry)

        if camera_T_first is None:
            found.doubts.append(f"{path}: `{name}` has no `T_cn_cnm1` or `T_cam_imu`, so only its lens is known.")
        else:
            found.camera_T_reference[name] = camera_T_first
            if camera_T_imu is not None and found.reference_T_imu is None:
                found.reference_T_imu = np.linalg.inv(camera_T_first) @ camera_T_imu

        shift_s = entry.get("timeshift_cam_imu")
        if shift_s is not None:
            found.shifts_us[name] = round(scalar(path, f"{name}.timeshift_cam_imu", shift_s) * 1e6)
    return found


def _camera_number(name: str) -> int:
    return int(name.removeprefix("cam"))


def _camera_T_imu(path: Path, name: str, entry: dict[str, Any]) -> Array | None:
    """Reads a camera's pose against the IMU, in whichever direction the file has it."""
    if "T_cam_imu" in entry:
        return rigid_matrix(path, f"{name}.T_cam_imu", entry["T_cam_imu"])
    if "T_imu_cam" in entry:
        return np.linalg.inv(rigid_matrix(path, f"{name}.T_imu_cam", entry["T_imu_cam"]))
    return None


def _camera_T_first(
    path: Path, name: str, entry: dict[str, Any], camera_T_imu: Array | None, earlier: CameraSet
) -> Array | None:
    """Places a camera by its `T_cn_cnm1` from the one before, or else through the IMU, as OpenVINS's files need."""
    if not earlier.cameras:
        return np.eye(4)

    previous_T_first = earlier.camera_T_reference.get(f"cam{_camera_number(name) - 1}")
    if "T_cn_cnm1" in entry and previous_T_first is not None:
        return rigid_matrix(path, f"{name}.T_cn_cnm1", entry["T_cn_cnm1"]) @ previous_T_first
    if camera_T_imu is not None and earlier.reference_T_imu is not None:
        return camera_T_imu @ np.linalg.inv(earlier.reference_T_imu)
    return None


def euroc_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads one camera's sensor.yaml. The reference is the body's frame, which is the IMU's."""
    found = CameraSet({"camera": kalibr_camera(path, "camera", content)})
    if "T_BS" in content:
        body_T_camera = rigid_matrix(path, "T_BS", content["T_BS"])
        found.camera_T_reference["camera"] = np.linalg.inv(body_T_camera)
        found.reference_T_imu = np.eye(4)
    return found


def dsec_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads DSEC's cam_to_cam.yaml, and the cam_to_lidar.yaml beside it. The reference is cam0."""
    # DSEC ships raw events and rectified frames, so those are the default roles.
    roles = {
        "event_camera": ["cam0"],
        "frame_camera": ["camRect1"],
        "right_frame_camera": ["camRect2"],
        "right_event_camera": ["cam3"],
    }
    found = CameraSet(roles=roles, camera_T_reference=_dsec_poses(path, content["extrinsics"]))
    for name, entry in content["intrinsics"].items():
        found.cameras[name] = kalibr_camera(path, name, entry, entry["camera_matrix"])

    lidar_file = path.with_name("cam_to_lidar.yaml")
    if lidar_file.is_file():
        stated = read_mapping(lidar_file).get("T_lidar_camRect1")
        lidar_T_frame = rigid_matrix(lidar_file, "T_lidar_camRect1", stated)
        found.reference_T_lidar = np.linalg.inv(lidar_T_frame @ found.camera_T_reference["camRect1"])
    return found


def _dsec_poses(path: Path, extrinsics: dict[str, Any]) -> dict[str, Array]:
    """Gives the pose against cam0 of each of DSEC's cameras, as it is mounted and as it is rectified."""
    poses = {}
    camera_T_first = np.eye(4)
    for number in range(_DSEC_CAMERA_COUNT):
        if number:
            key = f"T_{number}{number - 1}"
            camera_T_first = rigid_matrix(path, key, extrinsics[key]) @ camera_T_first
        rotation = matrix(path, f"R_rect{number}", extrinsics[f"R_rect{number}"], (3, 3))
        rectified_T_camera = rigid_matrix(path, "R_rect", rigid(rotation))

        poses[f"cam{number}"] = camera_T_first
        poses[f"camRect{number}"] = rectified_T_camera @ camera_T_first
    return poses


def cosec_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads CoSEC's intrinsics.json. Its events and frames are released on one rectified grid."""
    name = "Co_Rect_L"
    entry = content[name]
    camera = StatedCamera(
        path,
        name,
        model=entry.get("distortion_model", "none"),
        coefficients=entry.get("distortion_coeffs"),
        size=image_size(path, name, entry["resolution"][::-1]),  # the file has the rows first
        K=entry["K"],
    )
    roles = {"frame_camera": [name], "event_camera": [name]}
    return CameraSet({name: camera}, {name: np.eye(4)}, roles=roles)
