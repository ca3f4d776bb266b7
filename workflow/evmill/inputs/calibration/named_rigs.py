"""The calibrations of Basalt (TUM-VIE), iniVation's dv-processing and the MPL toolbox (VECtor)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from evmill.errors import EvmillError
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration import opencv
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera, matrix, rigid_matrix, stated_size
from evmill.inputs.calibration.content import read_content

_BASALT_LENSES = {
    "pinhole": ("none", ()),
    "kb4": ("equidistant", ("k1", "k2", "k3", "k4")),
    "pinhole-radtan8": ("radtan", ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")),
    "fov": ("fov", ("w",)),
}
_BASALT_WIDE_LENSES = {"ds": ("xi", "alpha"), "eucm": ("alpha", "beta")}
_FOUR_CAMERAS = ("frame_camera", "right_frame_camera", "event_camera", "right_event_camera")
"""The order of cam0 to cam3 in TUM-VIE."""


def basalt_set(path: Path, content: dict[str, Any]) -> CameraSet:
    from scipy.spatial.transform import Rotation

    found = CameraSet(reference_T_imu=np.eye(4))
    cameras = zip(content["intrinsics"], content["resolution"], content["T_imu_cam"], strict=True)
    for number, (lens, size, pose) in enumerate(cameras):
        name = f"cam{number}"
        found.cameras[name] = _basalt_camera(path, name, lens["camera_type"], lens["intrinsics"], size)
        values = matrix(path, "T_imu_cam", [pose[key] for key in ("px", "py", "pz", "qx", "qy", "qz", "qw")], (7,))
        found.camera_T_reference[name] = np.linalg.inv(rigid(Rotation.from_quat(values[3:]).as_matrix(), values[:3]))
    sizes = [camera.size for camera in found.cameras.values()]
    if len(sizes) == 4 and sizes[0] == sizes[1] != sizes[2] == sizes[3]:
        found.roles = {role: [name] for role, name in zip(_FOUR_CAMERAS, found.cameras, strict=True)}
    return found


def _basalt_camera(path: Path, name: str, kind: str, values: dict[str, Any], size: Any) -> StatedCamera:
    size = stated_size(path, name, size)
    K = [values[key] for key in (*_BASALT_WIDE_LENSES.get(kind, ()), "fx", "fy", "cx", "cy")]
    if kind not in _BASALT_LENSES:
        return StatedCamera(path, name, size, K, projection=kind)
    model, keys = _BASALT_LENSES[kind]
    return StatedCamera(
        path, name, size, K, model, [values[key] for key in keys], "fov" if kind == "fov" else "pinhole"
    )


def dv_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """A camera's `transformationToC0` leads from C0 to it, as dv's own StereoGeometry uses it. An IMU's leads to C0."""
    found, sides = CameraSet(), {}
    for name, entry in content["cameras"].items():
        K = [*entry["focalLength"], *entry["principalPoint"]]
        lens = entry["distortionModel"].replace("radialTangential", "radtan"), entry["distortionCoefficients"] or None
        found.cameras[name] = StatedCamera(path, name, stated_size(path, name, entry["resolution"]), K, *lens)
        found.camera_T_reference[name] = rigid_matrix(path, name, entry["transformationToC0"])
        sides[entry.get("position")] = name
    if {"left", "right"} <= sides.keys():
        found.stereo = sides["left"], sides["right"]
    for name, entry in list((content.get("imus") or {}).items())[:1]:
        found.reference_T_imu = rigid_matrix(path, name, entry["transformationToC0"])
    return found


def mpl_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """The joint extrinsics name each camera, whose lens is in a file of that name beside them."""
    found = CameraSet()
    for key in (key for key in content if re.fullmatch(r"cam\d+", key)):
        name = content[key]["camera_name"]
        beside = path.with_name(f"{name}_intrinsic_results.yaml")
        if not beside.is_file():
            continue
        (found.cameras[name],) = opencv.opencv_set(beside, read_content(beside)).cameras.values()
        first_T_camera = np.eye(4) if key == "cam0" else rigid_matrix(path, key, content[key][f"T_cam0_{key}"])
        found.camera_T_reference[name] = np.linalg.inv(first_T_camera)
    if not found.cameras:
        raise EvmillError(f"{path} holds extrinsics alone. Put each camera's *_intrinsic_results.yaml beside it.")
    for role in _FOUR_CAMERAS:
        name = f"{'right' if 'right' in role else 'left'}_{'event' if 'event' in role else 'regular'}_camera"
        found.roles[role] = [name] if name in found.cameras else []
    found.roles = {role: names for role, names in found.roles.items() if names}
    return found
