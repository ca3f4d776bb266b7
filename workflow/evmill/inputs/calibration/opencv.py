"""Reads one camera or a pair as OpenCV's samples, ROS, iniVation's DV and Metavision write them, or as bare numbers.

The tools differ in the case of their keys and in the underscores, so keys are compared without either.
"""

from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera
from evmill.inputs.calibration.content import read_content
from evmill.inputs.calibration.values import image_size, matrix, rigid_matrix

_MATRIX_KEYS = ("cameramatrix", "k", "intrinsicmatrix", "mtx")
_DISTORTION_KEYS = (
    "distortioncoefficients",
    "distortioncoeffs",
    "distcoeffs",
    "distcoeff",
    "distcoefficients",
    "dist",
    "d",
)
_PAIR_KEYS = (("m", "d"), ("k", "d"), ("cameramatrix", "distcoeffs"))
"""The keys of a stereo pair's camera matrices and distortions, each of which is followed by 1 or 2."""
_LONGEST_BASELINE_M = 3
"""A longer translation between two cameras is read as millimetres. Its unit is that of the board's squares."""


def is_opencv(content: dict[str, Any]) -> bool:
    """Tells whether a file holds a camera matrix under one of the keys that these tools use."""
    return bool(_named_entries(content) or _pair_entries(_normalised(content)))


def opencv_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads the cameras of such a file. The reference of a pair is its first camera."""
    top = _normalised(content)
    entries = _pair_entries(top)
    if entries:
        top = _extrinsics_beside(path) | top
    else:
        entries = _named_entries(content)

    # The keys at the top, such as the image size, hold for each camera.
    shared = {key: value for key, value in top.items() if key not in _MATRIX_KEYS + _DISTORTION_KEYS}
    found = CameraSet()
    for name, entry in entries.items():
        found.cameras[name] = _camera(path, name, shared | entry)

    if len(entries) == 2 and "r" in top and "t" in top:
        left, right = entries
        found.stereo = (left, right)
        found.camera_T_reference = {left: np.eye(4), right: _right_T_left(path, top, found.doubts)}
    return found


def one_line_set(path: Path, numbers: list[str]) -> CameraSet:
    """Reads a camera matrix, or `fx fy cx cy k1 k2 p1 p2 k3` as in the DAVIS datasets' calib.txt."""
    count = len(numbers)
    is_camera_matrix = count == 9 and [float(number) for number in numbers[6:]] == [0, 0, 1]
    if is_camera_matrix:
        return CameraSet({"camera": StatedCamera(path, "camera", None, numbers)})
    if count in (4, 8, 9):
        camera = StatedCamera(path, "camera", None, K=numbers[:4], model="radtan", coefficients=numbers[4:])
        return CameraSet({"camera": camera})

    hint = " For KITTI-360, name perspective.txt, and keep this file beside it." if count == 12 else ""
    raise EvmillError(f"{path} has {count} numbers without names, but a camera is `fx fy cx cy k1 k2 p1 p2 k3`.{hint}")


def _normalised(content: dict[str, Any]) -> dict[str, Any]:
    """Gives a mapping with its keys in lower case and without underscores."""
    return {str(key).lower().replace("_", ""): value for key, value in content.items()}


def _named_entries(content: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Gives each camera's keys: those of the whole file for one `camera`, or those that DV nests under its name."""
    top = _normalised(content)
    if any(key in top for key in _MATRIX_KEYS):
        return {"camera": top}

    nested = {str(name): _normalised(entry) for name, entry in content.items() if isinstance(entry, dict)}
    return {name: entry for name, entry in nested.items() if "cameramatrix" in entry}


def _pair_entries(top: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Gives the keys of the `left` and the `right` camera of a numbered pair, or nothing if the file has no pair."""
    for K, D in _PAIR_KEYS:
        if f"{K}1" in top and f"{K}2" in top:
            return {
                "left": {"k": top[f"{K}1"], "d": top.get(f"{D}1")},
                "right": {"k": top[f"{K}2"], "d": top.get(f"{D}2")},
            }
    return {}


def _extrinsics_beside(path: Path) -> dict[str, Any]:
    """Reads the file in which OpenCV's stereo sample keeps a pair's R and T, if it lies beside `path`."""
    for name in ("extrinsics.yml", "extrinsics.yaml"):
        file = path.with_name(name)
        if file.is_file():
            return _normalised(read_content(file))
    return {}


def _camera(path: Path, name: str, entry: dict[str, Any]) -> StatedCamera:
    """Reads one camera. It refuses a lens under an unknown key, which would otherwise pass for no distortion."""
    coefficients = _first_value(entry, *_DISTORTION_KEYS)
    lens_keys = [key for key in entry if "dist" in key and "model" not in key]
    if coefficients is None and lens_keys:
        raise EvmillError(f"{path}: if `{lens_keys[0]}` holds the lens, name it `distortion_coefficients`.")

    model = _first_value(entry, "distortionmodel", "cameramodel")
    if not model:
        fisheye_flag = _first_value(entry, "fisheyemodel", "usefisheyemodel")
        model = "equidistant" if str(fisheye_flag).lower() in ("1", "true") else "radtan"

    K = _first_value(entry, *_MATRIX_KEYS)
    return StatedCamera(path, name, _stated_size(path, name, entry), K, model, coefficients)


def _stated_size(path: Path, name: str, entry: dict[str, Any]) -> Size | None:
    """Gives a camera's size from its two sides or from one key for both, or None if it states none."""
    width = _first_value(entry, "imagewidth", "width")
    height = _first_value(entry, "imageheight", "height")
    if width is not None and height is not None:
        return image_size(path, name, [width, height])
    size = _first_value(entry, "imagesize", "resolution")
    return None if size is None else image_size(path, name, size)


def _first_value(entry: dict[str, Any], *keys: str) -> Any:
    """Gives the value of the first of the keys that has one, or None."""
    return next((entry[key] for key in keys if entry.get(key) is not None), None)


def _right_T_left(path: Path, top: dict[str, Any], doubts: list[str]) -> Array:
    """Gives a pair's pose in metres, from its R and T. It adds to `doubts` if it takes T for millimetres."""
    translation = matrix(path, "T", top["t"], (3,))
    length = np.linalg.norm(translation)
    if length > _LONGEST_BASELINE_M:
        doubts.append(
            f"{path}: `T` is {length:.4g} long, so it is read as millimetres. If it is not, scale it to metres."
        )
        translation = translation / 1000

    rotation = matrix(path, "R", top["r"], (3, 3))
    return rigid_matrix(path, "R", rigid(rotation, translation))
