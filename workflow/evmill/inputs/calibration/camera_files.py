"""Other tools' calibration files, each as a set of named cameras. Kalibr's and those that follow it are read here."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration import kitti, named_rigs, opencv, vehicles
from evmill.inputs.calibration.cameras import (
    CameraSet,
    StatedCamera,
    matrix,
    rigid_matrix,
    stated_size,
)
from evmill.inputs.calibration.content import BARE_NUMBERS

_PARTS = {
    "delta_f": "KITTI's calib_cam_to_cam.txt",
    "calib_time": "KITTI's calib_cam_to_cam.txt",
    "image_00": "KITTI-360's perspective.txt",
    "T_lidar_camRect1": "DSEC's cam_to_cam.yaml",
    "tx_m": "Argoverse's intrinsics.feather",
    "R1": "OpenCV's intrinsics.yml",
}
"""Keys of files that hold extrinsics alone, and the file that each belongs to."""


def camera_set(path: Path, content: dict[str, Any]) -> CameraSet:
    try:
        found = _known_set(path, content)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else "an entry has the wrong form"
        raise EvmillError(f"{path}: {cause}. Export the calibration again.") from None
    if found is not None and found.cameras:
        return found
    if not content:
        raise EvmillError(f"{path} is empty. Copy the calibration again, or delete the file.")
    whole = next((whole for key, whole in _PARTS.items() if key in content), None)
    if vehicles.opencalib_entry(content, "extrinsic"):
        whole = "OpenCalib's *-intrinsic.json"
    if whole:
        raise EvmillError(f"{path} holds extrinsics but no camera. Name {whole}, and keep this file beside it.")
    raise EvmillError(
        f"{path} is no calibration that evmill knows; its keys are {', '.join(map(str, list(content)[:8]))}. "
        "It reads its own files (with `event_H_frame`, `frame_camera` or `event_camera`) and those of Kalibr, "
        "OpenVINS, EuRoC, Basalt, VECtor, DSEC, CoSEC, ROS, OpenCV, DV, KITTI, OpenCalib, DGP and Argoverse 2."
    )


def kalibr_camera(path: Path, name: str, entry: dict[str, Any], K: Any = None) -> StatedCamera:
    lens = entry.get("distortion_model", "none")
    return StatedCamera(
        path,
        name,
        stated_size(path, name, entry["resolution"]),
        entry["intrinsics"] if K is None else K,
        lens,
        entry.get("distortion_coeffs", entry.get("distortion_coefficients")),
        "fov" if lens == "fov" else str(entry.get("camera_model") or "pinhole").lower(),
    )


def _known_set(path: Path, content: dict[str, Any]) -> CameraSet | None:
    if BARE_NUMBERS in content:
        return opencv.one_line_set(path, content[BARE_NUMBERS])
    if "P_rect_00" in content or "P_rect_02" in content:
        return kitti.raw_set(path, content)
    if "P0" in content or ("P2" in content and "P1" not in content):
        return kitti.benchmark_set(path, content)
    if "intrinsics" in content and "extrinsics" in content:
        return vehicles.dgp_set(path, content) if "names" in content else _dsec(path, content)
    if "intrinsics" in content and "resolution" in content:
        return _euroc(path, content)
    if "value0" in content:
        return named_rigs.basalt_set(path, content["value0"])
    if "C0" in (content.get("cameras") or ()):
        return named_rigs.dv_set(path, content)
    if "camera_number" in content and "cam0" in content:
        return named_rigs.mpl_set(path, content)
    if "cam0" in content:
        return _kalibr(path, content)
    if "Co_Rect_L" in content:
        return _cosec(path, content)
    if "fx_px" in content:
        return vehicles.argoverse_set(path, content)
    if entry := vehicles.opencalib_entry(content, "intrinsic"):
        return vehicles.opencalib_set(path, entry)
    return opencv.opencv_set(path, content) if opencv.is_opencv(content) else None


def _kalibr(path: Path, content: dict[str, Any]) -> CameraSet:
    """The chain of `T_cn_cnm1` places the cameras, or where it lacks a link, as in OpenVINS, their IMU transforms."""
    found = CameraSet()
    camera_T_first: Array | None = np.eye(4)
    for name in sorted((key for key in content if re.fullmatch(r"cam\d+", str(key))), key=lambda key: int(key[3:])):
        entry = content[name]
        camera_T_imu = _camera_T_imu(path, name, entry)
        if found.cameras:
            previous_T_first = found.camera_T_reference.get(f"cam{int(name[3:]) - 1}")
            if "T_cn_cnm1" in entry and previous_T_first is not None:
                camera_T_first = rigid_matrix(path, f"{name}.T_cn_cnm1", entry["T_cn_cnm1"]) @ previous_T_first
            elif camera_T_imu is not None and found.reference_T_imu is not None:
                camera_T_first = camera_T_imu @ np.linalg.inv(found.reference_T_imu)
            else:
                camera_T_first = None
                found.doubts.append(f"{path}: `{name}` has no `T_cn_cnm1` or `T_cam_imu`, so only its lens is known.")
        found.cameras[name] = kalibr_camera(path, name, entry)
        if camera_T_first is not None:
            found.camera_T_reference[name] = camera_T_first
            if camera_T_imu is not None and found.reference_T_imu is None:
                found.reference_T_imu = np.linalg.inv(camera_T_first) @ camera_T_imu
        if (shift_s := entry.get("timeshift_cam_imu")) is not None:
            found.shifts_us[name] = round(matrix(path, f"{name}.timeshift_cam_imu", [shift_s], (1,))[0] * 1e6)
    return found


def _camera_T_imu(path: Path, name: str, entry: dict[str, Any]) -> Array | None:
    if "T_cam_imu" in entry:
        return rigid_matrix(path, f"{name}.T_cam_imu", entry["T_cam_imu"])
    if "T_imu_cam" in entry:
        return np.linalg.inv(rigid_matrix(path, f"{name}.T_imu_cam", entry["T_imu_cam"]))
    return None


def _euroc(path: Path, content: dict[str, Any]) -> CameraSet:
    """One camera's sensor.yaml. The body's frame is the IMU's."""
    found = CameraSet({"camera": kalibr_camera(path, "camera", content)})
    if "T_BS" in content:
        found.camera_T_reference["camera"] = np.linalg.inv(rigid_matrix(path, "T_BS", content["T_BS"]))
        found.reference_T_imu = np.eye(4)
    return found


def _dsec(path: Path, content: dict[str, Any]) -> CameraSet:
    """DSEC ships raw events and rectified frames, so those are the default roles."""
    roles = {"event_camera": ["cam0"], "frame_camera": ["camRect1"]}
    found = CameraSet(roles=roles | {"right_frame_camera": ["camRect2"], "right_event_camera": ["cam3"]})
    extrinsics, camera_T_first = content["extrinsics"], np.eye(4)
    for number in range(4):
        if number:
            key = f"T_{number}{number - 1}"
            camera_T_first = rigid_matrix(path, key, extrinsics[key]) @ camera_T_first
        rotation = matrix(path, f"R_rect{number}", extrinsics[f"R_rect{number}"], (3, 3))
        found.camera_T_reference[f"cam{number}"] = camera_T_first
        found.camera_T_reference[f"camRect{number}"] = rigid_matrix(path, "R_rect", rigid(rotation)) @ camera_T_first
    for name, entry in content["intrinsics"].items():
        found.cameras[name] = kalibr_camera(path, name, entry, entry["camera_matrix"])
    if (beside := path.with_name("cam_to_lidar.yaml")).is_file():
        lidar_T_frame = rigid_matrix(beside, "T_lidar_camRect1", read_mapping(beside).get("T_lidar_camRect1"))
        found.reference_T_lidar = np.linalg.inv(lidar_T_frame @ found.camera_T_reference["camRect1"])
    return found


def _cosec(path: Path, content: dict[str, Any]) -> CameraSet:
    """Events and frames are released on one rectified grid. The resolution is rows first."""
    name, entry = "Co_Rect_L", content["Co_Rect_L"]
    lens = entry.get("distortion_model", "none"), entry.get("distortion_coeffs")
    camera = StatedCamera(path, name, stated_size(path, name, entry["resolution"][::-1]), entry["K"], *lens)
    return CameraSet({name: camera}, {name: np.eye(4)}, roles={"frame_camera": [name], "event_camera": [name]})
