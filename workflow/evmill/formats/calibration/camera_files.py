"""Other tools' calibration files: Kalibr, DSEC, CoSEC, ROS, OpenCV and KITTI. Each gives a set of named cameras."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import MAX_SENSOR_SIDE, Array, Size
from evmill.errors import EvmillError
from evmill.formats.text.yaml_file import read_mapping, read_text
from evmill.geometry.camera import COEFFICIENT_COUNTS, Camera
from evmill.geometry.transforms import is_rigid, rigid

_MODELS = {
    "radtan": "radtan",
    "plumb_bob": "radtan",
    "radial-tangential": "radtan",
    "rational_polynomial": "radtan",
    "none": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
}


@dataclass
class CameraSet:
    cameras: dict[str, Camera | EvmillError] = field(default_factory=dict)
    """A camera that cannot be used is an error only for those who choose it."""
    camera_T_reference: dict[str, Array] = field(default_factory=dict)
    reference_T_lidar: Array | None = None
    reference_T_imu: Array | None = None
    roles: dict[str, str] = field(default_factory=dict)
    """Which camera the layout itself makes the `frame_camera`, the `event_camera` and so on."""


def read_content(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".xml":
        return _opencv_xml(path)
    text = read_text(path)
    if re.search(r"(?m)^(P_rect_0\d|delta_f|calib_time):", text):
        return {key: value.split() for key, _, value in (line.partition(":") for line in text.splitlines())}
    return read_mapping(path)


def camera_set(path: Path, content: dict[str, Any]) -> CameraSet:
    try:
        if "P_rect_00" in content or "P_rect_02" in content:
            return _kitti(path, content)
        if "intrinsics" in content and "extrinsics" in content:
            return _dsec(path, content)
        if "cam0" in content:
            return _kalibr(path, content)
        if "camera_matrix" in content:
            return CameraSet({"camera": _ros_or_opencv(path, content)})
        if "Co_Rect_L" in content:
            return _cosec(path, content)
    except (KeyError, TypeError, AttributeError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else "an entry has the wrong form"
        raise EvmillError(f"{path}: {cause}. Export the calibration again.") from None
    raise EvmillError(
        f"{path} is no calibration that evmill knows. It reads its own files (with `event_H_frame`, `frame_camera` "
        "or `event_camera`) and those of Kalibr, DSEC, CoSEC, ROS, OpenCV and KITTI."
    )


def matrix(path: Path, key: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    """Finite numbers in one of the shapes, from nested lists, a flat list, or ROS's and OpenCV's `data`."""
    try:
        numbers = np.array(value["data"] if isinstance(value, dict) else value, np.float64)
    except (ValueError, TypeError, KeyError):
        numbers = np.empty(0)
    for shape in shapes:
        if numbers.shape in (shape, (int(np.prod(shape)),), (1, *shape)) and np.isfinite(numbers).all():
            return numbers.reshape(shape)
    wanted = " or ".join("x".join(map(str, shape)) for shape in shapes)
    raise EvmillError(f"{path}: `{key}` must be {wanted} numbers with decimal points, but is {str(value)[:60]}.")


def rigid_matrix(path: Path, key: str, value: Any) -> Array:
    dst_T_src = np.vstack([matrix(path, key, value, (4, 4), (3, 4)), [0, 0, 0, 1]])[:4]
    if not is_rigid(dst_T_src):
        raise EvmillError(
            f"{path}: `{key}` is no rigid transform. It needs a rotation at the top left, the translation in the "
            "last column, and 0, 0, 0, 1 as its last row."
        )
    return dst_T_src


def checked_camera(path: Path, key: str, size: Any, K: Any, model: Any, coefficients: Any) -> Camera:
    """`K` is 3x3, or fx, fy, cx, cy, or None."""
    width, height = matrix(path, f"{key} size", size, (2,))
    if not all(side == int(side) and 0 < side <= MAX_SENSOR_SIDE for side in (width, height)):
        raise EvmillError(f"{path}: {width:g}x{height:g} is no image size for `{key}`.")
    pixels: Size = int(width), int(height)
    if str(model) not in _MODELS:
        raise EvmillError(f"{path}: `{key}` has the distortion model {model}. evmill reads radtan and equidistant.")
    model = _MODELS[model]
    if coefficients is None or coefficients == []:
        coefficients = [0] * 4
    numbers = matrix(path, f"{key} distortion", coefficients, *((count,) for count in COEFFICIENT_COUNTS[model]))
    if K is None:
        if numbers.any():
            raise EvmillError(f"{path}: `{key}` has distortion but no K. Give both.")
        return Camera(pixels)
    K = matrix(path, f"{key} K", K, (3, 3), (4,))
    if K.shape == (4,):
        K = np.array([[K[0], 0, K[2]], [0, K[1], K[3]], [0, 0, 1]])
    if min(K[0, 0], K[1, 1]) <= 0 or not np.allclose([K[1, 0], *K[2]], [0, 0, 0, 1]):
        raise EvmillError(f"{path}: `{key}` has no camera matrix. Write it as [[fx, 0, cx], [0, fy, cy], [0, 0, 1]].")
    if not (0 < K[0, 2] < width and 0 < K[1, 2] < height):
        raise EvmillError(
            f"{path}: the principal point of `{key}`, ({K[0, 2]:.0f}, {K[1, 2]:.0f}), lies outside its "
            f"{pixels[0]}x{pixels[1]} image. Use the calibration that was made at this size."
        )
    return Camera(pixels, K, model, tuple(numbers.tolist()))


def _pinhole(path: Path, name: str, entry: dict[str, Any], K: Any) -> Camera | EvmillError:
    try:
        if entry.get("camera_model", "pinhole") != "pinhole":
            raise EvmillError(f"{path}: `{name}` has the camera model {entry['camera_model']}; evmill reads pinhole.")
        model, coefficients = entry.get("distortion_model", "none"), entry.get("distortion_coeffs")
        return checked_camera(path, name, entry["resolution"], K, model, coefficients)
    except EvmillError as error:
        return error


def _kalibr(path: Path, content: dict[str, Any]) -> CameraSet:
    found, camera_T_first = CameraSet(), np.eye(4)
    while (name := f"cam{len(found.cameras)}") in content:
        entry = content[name]
        if found.cameras:
            camera_T_first = rigid_matrix(path, f"{name}.T_cn_cnm1", entry["T_cn_cnm1"]) @ camera_T_first
        found.cameras[name] = _pinhole(path, name, entry, entry["intrinsics"])
        found.camera_T_reference[name] = camera_T_first
        if "T_cam_imu" in entry and found.reference_T_imu is None:
            camera_T_imu = rigid_matrix(path, f"{name}.T_cam_imu", entry["T_cam_imu"])
            found.reference_T_imu = np.linalg.inv(camera_T_first) @ camera_T_imu
    return found


def _dsec(path: Path, content: dict[str, Any]) -> CameraSet:
    """DSEC ships raw events and rectified frames, so those are the default roles."""
    roles = {"event_camera": "cam0", "frame_camera": "camRect1"}
    found = CameraSet(roles=roles | {"right_frame_camera": "camRect2", "right_event_camera": "cam3"})
    extrinsics, camera_T_first = content["extrinsics"], np.eye(4)
    for number in range(4):
        if number:
            key = f"T_{number}{number - 1}"
            camera_T_first = rigid_matrix(path, key, extrinsics[key]) @ camera_T_first
        rotation = matrix(path, f"R_rect{number}", extrinsics[f"R_rect{number}"], (3, 3))
        found.camera_T_reference[f"cam{number}"] = camera_T_first
        found.camera_T_reference[f"camRect{number}"] = rigid_matrix(path, "R_rect", rigid(rotation)) @ camera_T_first
    for name, entry in content["intrinsics"].items():
        found.cameras[name] = _pinhole(path, name, entry, entry["camera_matrix"])
    if (beside := path.with_name("cam_to_lidar.yaml")).is_file():
        lidar_T_frame = rigid_matrix(beside, "T_lidar_camRect1", read_mapping(beside).get("T_lidar_camRect1"))
        found.reference_T_lidar = np.linalg.inv(lidar_T_frame @ found.camera_T_reference["camRect1"])
    return found


def _cosec(path: Path, content: dict[str, Any]) -> CameraSet:
    """Events and frames are released on one rectified grid. The resolution is rows first."""
    entry = content["Co_Rect_L"]
    camera = checked_camera(path, "Co_Rect_L", entry["resolution"][::-1], entry["K"], "none", None)
    roles = dict.fromkeys(("frame_camera", "event_camera"), "Co_Rect_L")
    return CameraSet({"Co_Rect_L": camera}, {"Co_Rect_L": np.eye(4)}, roles=roles)


def _ros_or_opencv(path: Path, content: dict[str, Any]) -> Camera:
    model = content.get("distortion_model") or content.get("camera_model")
    model = model or ("equidistant" if content.get("fisheye_model") else "radtan")
    size = [content["image_width"], content["image_height"]]
    return checked_camera(path, "camera", size, content["camera_matrix"], model, content.get("distortion_coefficients"))


def _opencv_xml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    content: dict[str, Any] = dict(re.findall(r"<(\w+)>\s*([^<>\s]+)\s*</\1>", text))
    for name, data in re.findall(r'<(\w+) type_id="opencv-matrix">.*?<data>(.*?)</data>', text, re.DOTALL):
        content[name] = data.split()
    content["fisheye_model"] = content.get("fisheye_model") == "1"
    return content


def _kitti(path: Path, content: dict[str, Any]) -> CameraSet:
    """The rectified cameras of calib_cam_to_cam.txt, and the LiDAR and IMU files beside it."""
    found = CameraSet(roles={"frame_camera": "02", "right_frame_camera": "03"})
    rectified_T_first = rigid(matrix(path, "R_rect_00", content["R_rect_00"], (3, 3)))
    for name in (key.removeprefix("P_rect_") for key in content if key.startswith("P_rect_")):
        P = matrix(path, f"P_rect_{name}", content[f"P_rect_{name}"], (3, 4))
        found.cameras[name] = checked_camera(path, name, content[f"S_rect_{name}"], P[:, :3], "none", None)
        found.camera_T_reference[name] = rigid(np.eye(3), np.linalg.solve(P[:, :3], P[:, 3])) @ rectified_T_first
    found.reference_T_lidar = _kitti_transform(path.with_name("calib_velo_to_cam.txt"))
    lidar_T_imu = _kitti_transform(path.with_name("calib_imu_to_velo.txt"))
    if found.reference_T_lidar is not None and lidar_T_imu is not None:
        found.reference_T_imu = found.reference_T_lidar @ lidar_T_imu
    return found


def _kitti_transform(path: Path) -> Array | None:
    if not path.is_file():
        return None
    content = read_content(path)
    rotation, translation = matrix(path, "R", content.get("R"), (3, 3)), matrix(path, "T", content.get("T"), (3,))
    return rigid_matrix(path, "R", rigid(rotation, translation))
