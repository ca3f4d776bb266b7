"""Reads the calibrations of Basalt (TUM-VIE), iniVation's dv-processing and the MPL toolbox (VECtor)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration import opencv
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera
from evmill.inputs.calibration.content import read_content
from evmill.inputs.calibration.values import image_size, matrix, rigid_matrix

_BASALT_LENSES = {
    "pinhole": ("none", ()),
    "kb4": ("equidistant", ("k1", "k2", "k3", "k4")),
    "pinhole-radtan8": ("radtan", ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")),
    "fov": ("fov", ("w",)),
}
"""The model of distortion and the keys of its coefficients, by Basalt's `camera_type`."""
_BASALT_WIDE_LENSES = {"ds": ("xi", "alpha"), "eucm": ("alpha", "beta")}
"""The keys of the coefficients that Kalibr puts before the focal lengths, by Basalt's `camera_type`."""
_TUM_VIE_ROLES = ("frame_camera", "right_frame_camera", "event_camera", "right_event_camera")
"""The roles of cam0 to cam3 in TUM-VIE."""
_VECTOR_NAMES = {
    "frame_camera": "left_regular_camera",
    "right_frame_camera": "right_regular_camera",
    "event_camera": "left_event_camera",
    "right_event_camera": "right_event_camera",
}
"""The name of each role's camera in VECtor."""


def basalt_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads Basalt's cameras, and names them cam0, cam1 and so on. The reference is the IMU."""
    found = CameraSet(reference_T_imu=np.eye(4))
    entries = zip(content["intrinsics"], content["resolution"], content["T_imu_cam"], strict=True)
    for number, (lens, size, pose) in enumerate(entries):
        name = f"cam{number}"
        found.cameras[name] = _basalt_camera(path, name, lens["camera_type"], lens["intrinsics"], size)
        found.camera_T_reference[name] = np.linalg.inv(_basalt_pose(path, pose))

    sizes = [camera.size for camera in found.cameras.values()]
    are_two_stereo_pairs = len(sizes) == 4 and sizes[0] == sizes[1] != sizes[2] == sizes[3]
    if are_two_stereo_pairs:
        found.roles = {role: [name] for role, name in zip(_TUM_VIE_ROLES, found.cameras, strict=True)}
    return found


def _basalt_camera(path: Path, name: str, camera_type: str, values: dict[str, Any], resolution: Any) -> StatedCamera:
    size = image_size(path, name, resolution)
    leading_keys = _BASALT_WIDE_LENSES.get(camera_type, ())
    K = [values[key] for key in (*leading_keys, "fx", "fy", "cx", "cy")]
    if camera_type not in _BASALT_LENSES:
        return StatedCamera(path, name, size, K, projection=camera_type)

    model, keys = _BASALT_LENSES[camera_type]
    coefficients = [values[key] for key in keys]
    projection = "fov" if camera_type == "fov" else "pinhole"
    return StatedCamera(path, name, size, K, model, coefficients, projection)


def _basalt_pose(path: Path, pose: dict[str, Any]) -> Array:
    """Gives `imu_T_camera` from a position and a quaternion."""
    from scipy.spatial.transform import Rotation

    stated = [pose[key] for key in ("px", "py", "pz", "qx", "qy", "qz", "qw")]
    numbers = matrix(path, "T_imu_cam", stated, (7,))
    rotation = Rotation.from_quat(numbers[3:]).as_matrix()
    return rigid(rotation, numbers[:3])


def dv_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads the cameras and the first IMU of dv-processing's calibration. The reference is the camera C0.

    A camera's `transformationToC0` leads from C0 to it, as dv's own StereoGeometry uses it. An IMU's leads to C0.
    """
    found = CameraSet()
    names_by_position = {}
    for name, entry in content["cameras"].items():
        found.cameras[name] = StatedCamera(
            path,
            name,
            K=[*entry["focalLength"], *entry["principalPoint"]],
            model=entry["distortionModel"].replace("radialTangential", "radtan"),
            coefficients=entry["distortionCoefficients"] or None,
            size=image_size(path, name, entry["resolution"]),
        )
        found.camera_T_reference[name] = rigid_matrix(path, name, entry["transformationToC0"])
        names_by_position[entry.get("position")] = name

    if "left" in names_by_position and "right" in names_by_position:
        found.stereo = (names_by_position["left"], names_by_position["right"])
    if imus := content.get("imus"):
        name, entry = next(iter(imus.items()))
        found.reference_T_imu = rigid_matrix(path, name, entry["transformationToC0"])
    return found


def mpl_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads the MPL toolbox's joint extrinsics, and each camera's lens from the file of its name beside them."""
    found = CameraSet()
    for key, entry in content.items():
        if not re.fullmatch(r"cam\d+", key):
            continue
        name = entry["camera_name"]
        lens_file = path.with_name(f"{name}_intrinsic_results.yaml")
        if not lens_file.is_file():
            continue

        (camera,) = opencv.opencv_set(lens_file, read_content(lens_file)).cameras.values()
        first_T_camera = np.eye(4) if key == "cam0" else rigid_matrix(path, key, entry[f"T_cam0_{key}"])
        found.cameras[name] = camera
        found.camera_T_reference[name] = np.linalg.inv(first_T_camera)

    if not found.cameras:
        raise EvmillError(f"{path} holds extrinsics alone. Put each camera's *_intrinsic_results.yaml beside it.")
    found.roles = {role: [name] for role, name in _VECTOR_NAMES.items() if name in found.cameras}
    return found
