"""One camera or a pair as OpenCV's samples, ROS, iniVation's DV and Metavision write them, or as a line of numbers."""

from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera, matrix, rigid_matrix, stated_size
from evmill.inputs.calibration.content import read_content

_MATRIX = ("cameramatrix", "k", "intrinsicmatrix", "mtx")
_DISTORTION = ("distortioncoefficients", "distortioncoeffs", "distcoeffs", "distcoeff", "distcoefficients", "dist", "d")
_LONGEST_BASELINE_M = 3


def is_opencv(content: dict[str, Any]) -> bool:
    return bool(_entries(content)) or _pair_keys(_plain(content)) is not None


def opencv_set(path: Path, content: dict[str, Any]) -> CameraSet:
    top = _plain(content)
    if keys := _pair_keys(top):
        entries = {side: {"k": top[K], "d": top.get(D)} for side, (K, D) in zip(("left", "right"), keys, strict=True)}
        beside = next(
            (file for name in ("yml", "yaml") if (file := path.with_name(f"extrinsics.{name}")).is_file()), None
        )
        top = (_plain(read_content(beside)) if beside else {}) | top
    else:
        entries = _entries(content)
    shared = {key: value for key, value in top.items() if key not in (*_MATRIX, *_DISTORTION)}
    found = CameraSet({name: _camera(path, name, shared | entry) for name, entry in entries.items()})
    if len(entries) == 2 and "r" in top and "t" in top:
        left, right = found.stereo = tuple(entries)  # type: ignore[assignment]
        found.camera_T_reference = {left: np.eye(4), right: _right_T_left(path, top, found)}
    return found


def one_line_set(path: Path, numbers: list[str]) -> CameraSet:
    """fx fy cx cy k1 k2 p1 p2 k3, as in the DAVIS datasets' calib.txt, or a camera matrix."""
    if len(numbers) == 9 and [float(number) for number in numbers[6:]] == [0, 0, 1]:
        return CameraSet({"camera": StatedCamera(path, "camera", None, numbers)})
    if len(numbers) in (4, 8, 9):
        return CameraSet({"camera": StatedCamera(path, "camera", None, numbers[:4], "radtan", numbers[4:])})
    hint = " For KITTI-360, name perspective.txt, and keep this file beside it." if len(numbers) == 12 else ""
    raise EvmillError(
        f"{path} has {len(numbers)} numbers without names, but a camera is `fx fy cx cy k1 k2 p1 p2 k3`.{hint}"
    )


def _plain(content: dict[str, Any]) -> dict[str, Any]:
    """The keys without case and underscores, in which the samples' versions differ."""
    return {str(key).lower().replace("_", ""): value for key, value in content.items()}


def _entries(content: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """DV nests each camera under its name."""
    if any(key in _plain(content) for key in _MATRIX):
        return {"camera": _plain(content)}
    nested = {str(name): _plain(entry) for name, entry in content.items() if isinstance(entry, dict)}
    return {name: entry for name, entry in nested.items() if "cameramatrix" in entry}


def _pair_keys(top: dict[str, Any]) -> list[tuple[str, str]] | None:
    for K, D in (("m", "d"), ("k", "d"), ("cameramatrix", "distcoeffs")):
        if f"{K}1" in top and f"{K}2" in top:
            return [(f"{K}{number}", f"{D}{number}") for number in (1, 2)]
    return None


def _camera(path: Path, name: str, entry: dict[str, Any]) -> StatedCamera:
    def first(*keys: str) -> Any:
        return next((entry[key] for key in keys if entry.get(key) is not None), None)

    coefficients = first(*_DISTORTION)
    if coefficients is None and (unknown := [key for key in entry if "dist" in key and "model" not in key]):
        raise EvmillError(f"{path}: if `{unknown[0]}` holds the lens, name it `distortion_coefficients`.")
    is_fisheye = str(first("fisheyemodel", "usefisheyemodel")).lower() in ("1", "true")
    model = first("distortionmodel", "cameramodel") or ("equidistant" if is_fisheye else "radtan")
    sides = [first("imagewidth", "width"), first("imageheight", "height")]
    size = first("imagesize", "resolution") if None in sides else sides
    size = None if size is None else stated_size(path, name, size)
    return StatedCamera(path, name, size, first(*_MATRIX), model, coefficients)


def _right_T_left(path: Path, top: dict[str, Any], found: CameraSet) -> Array:
    """T is in the unit in which the board's squares were given."""
    translation = matrix(path, "T", top["t"], (3,))
    if (length := np.linalg.norm(translation)) > _LONGEST_BASELINE_M:
        found.doubts.append(
            f"{path}: `T` is {length:.4g} long, so it is read as millimetres. If it is not, scale it to metres."
        )
        translation = translation / 1000
    return rigid_matrix(path, "R", rigid(matrix(path, "R", top["r"], (3, 3)), translation))
