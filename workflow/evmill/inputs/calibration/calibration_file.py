"""evmill's own calibration file, and the same calibration written for Kalibr and OpenCV."""

import difflib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Size
from evmill.config.yaml_file import read_mapping, write_mapping
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.lenses import magnification
from evmill.geometry.orientation import Flip, Orientation
from evmill.geometry.rig import Calibration, Rectification
from evmill.inputs.calibration.cameras import checked_camera, matrix, rigid_matrix
from evmill.inputs.calibration.content import read_content
from evmill.json_files import FORMAT_VERSION, check_version, dump_json

_CAMERAS = ("frame_camera", "event_camera")
_TRANSFORMS = ("event_T_frame", "frame_T_lidar", "frame_T_imu", "right_T_left")
_GRID = ("grid", "rectification", "orientation", "wide")
_RESULTS = ("format_version", *_GRID, "time_offset_us", "drift_ppm", "imu_offset_us", "verdict")
_KEYS = (*_CAMERAS, "event_H_frame", *_TRANSFORMS, "right", *_RESULTS)


def is_own_format(content: dict[str, Any]) -> bool:
    return any(difflib.get_close_matches(str(key), _KEYS[:5], 1, 0.85) for key in content)


def read_calibration(path: Path) -> Calibration:
    return parse_calibration(path, read_mapping(path), {})


def stated_clock(path: Path, side: str = "left") -> tuple[int, float]:
    """The time offset and drift in a user's file; zeros if it gives none. The right side may have its own."""
    content, keys = read_content(path), ("time_offset_us", "drift_ppm")
    right = content.get("right")
    if side == "right" and isinstance(right, dict) and any(right.get(key) for key in keys):
        content = right
    stated = parse_calibration(path, {key: content.get(key) for key in keys}, {})
    return stated.time_offset_us, stated.drift_ppm


def parse_calibration(path: Path, content: Any, sizes: dict[str, Size]) -> Calibration:
    """`sizes` stands in for a camera entry that gives none."""
    _check_keys(path, "the calibration", content, _KEYS)
    check_version(path, content.get("format_version", FORMAT_VERSION))
    fields: dict[str, Any] = {}
    for key, value in content.items():
        if value is None:
            continue
        if key in _CAMERAS:
            fields[key] = _camera(path, key, value, sizes.get(key))
        elif key in _TRANSFORMS:
            fields[key] = rigid_matrix(path, key, value)
        elif key == "event_H_frame":
            fields[key] = matrix(path, key, value, (3, 3))
            if np.linalg.matrix_rank(fields[key]) < 3:
                raise EvmillError(f"{path}: `event_H_frame` has no inverse, so it is no homography. Export it again.")
        elif key == "right":
            fields[key] = parse_calibration(path, value, {k.removeprefix("right_"): v for k, v in sizes.items()})
        elif key == "rectification":
            _check_keys(path, key, value, ("size", "K", "grid_H_base", "grid_T_frame", "baseline_m"))
            grid = checked_camera(path, key, value.get("size"), None, "none", None)
            K, grid_H_base = (matrix(path, name, value.get(name), (3, 3)) for name in ("K", "grid_H_base"))
            grid_T_frame = matrix(path, "grid_T_frame", value.get("grid_T_frame"), (4, 4))
            fields[key] = Rectification(grid.size, K, grid_H_base, grid_T_frame, float(value.get("baseline_m", 0)))
        elif key == "orientation":
            _check_keys(path, key, value, ("flip", "turn"))
            fields[key] = Orientation(_flip(path, key, value), value.get("turn", 0))
        elif key == "wide":
            fields["is_wide"] = bool(value)
        elif key == "drift_ppm":
            fields[key] = _number(path, key, value)
        elif key in ("time_offset_us", "imu_offset_us"):
            fields[key] = value if isinstance(value, int) else round(_number(path, key, value))
        elif key == "verdict":
            fields[key] = value
    return Calibration(**fields)


def write_calibration(path: Path, calibration: Calibration) -> None:
    content = {"format_version": FORMAT_VERSION, **_plain(calibration)}
    write_mapping(path, json.loads(dump_json(content)), "dst_H_src maps undistorted pixels; dst_T_src maps metres.")


def write_kalibr(path: Path, calibration: Calibration) -> bool:
    """False, and no file, unless all intrinsics and extrinsics are known and fit Kalibr's models."""
    chain: list[tuple[Camera, Any]] = []
    for side, side_T_left in ((calibration, np.eye(4)), (calibration.right, calibration.right_T_left)):
        if side is None or side_T_left is None:
            continue
        if side.frame_camera:
            chain.append((side.frame_camera, side_T_left))
        if side.event_camera:
            event_T_side = side.event_T_frame if side.frame_camera else np.eye(4)
            if event_T_side is None:
                return False
            chain.append((side.event_camera, event_T_side @ side_T_left))
    content: dict[str, Any] = {}
    for number, (camera, camera_T_first) in enumerate(chain):
        if not camera.has_intrinsics or (camera.model == "radtan" and any(camera.coefficients[4:])):
            return False
        entry = content[f"cam{number}"] = _kalibr_entry(camera.flipped(camera.flip))
        if number:
            entry["T_cn_cnm1"] = (camera_T_first @ np.linalg.inv(chain[number - 1][1])).tolist()
        if calibration.frame_T_imu is not None:
            entry["T_cam_imu"] = (camera_T_first @ calibration.frame_T_imu).tolist()
        if calibration.time_offset_us or calibration.imu_offset_us is not None:
            entry["timeshift_cam_imu"] = _timeshift_s(calibration, camera)
    mirrored = [f" cam{number} is flipped {own.flip}ly first." for number, (own, _) in enumerate(chain) if own.flip]
    write_mapping(path, content, "Order: frame camera, event camera, then the right pair." + "".join(mirrored))
    return True


def _kalibr_entry(camera: Camera) -> dict[str, Any]:
    assert camera.K is not None
    coefficients = list(camera.coefficients)
    focal_px = np.diag(camera.K)[:2] / magnification(camera.model, coefficients)
    projection, lens, leading, rest = "pinhole", camera.model, [], coefficients[:4]
    if camera.model == "omni":
        projection, lens, leading, rest = "omni", "radtan", coefficients[:1], coefficients[1:]
    elif camera.model in ("ds", "eucm"):
        projection, lens, leading, rest = camera.model, "none", coefficients, []
    return {
        "camera_model": projection,
        "intrinsics": [*leading, *focal_px.tolist(), *camera.K[:2, 2].tolist()],
        "distortion_model": lens,
        "distortion_coeffs": rest,
        "resolution": list(camera.size),
    }


def _timeshift_s(calibration: Calibration, camera: Camera) -> float:
    """Kalibr's: the camera's time plus this is the IMU's."""
    is_frame_camera = any(side and camera is side.frame_camera for side in (calibration, calibration.right))
    to_base_us = calibration.time_offset_us if is_frame_camera else 0
    return (to_base_us - (calibration.imu_offset_us or 0)) / 1e6


def write_opencv(path: Path, calibration: Calibration) -> None:
    """One FileStorage document, with nested keys joined by underscores."""
    import cv2

    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)

    def write(prefix: str, content: dict[str, Any]) -> None:
        for key, value in content.items():
            if isinstance(value, dict):
                write(f"{prefix}{key}_", value)
            elif isinstance(value, str | float):
                storage.write(prefix + key, value)
            else:
                storage.write(prefix + key, np.atleast_2d(np.array(value, np.float64)))

    write("", _plain(calibration, with_verdict=False))
    storage.release()


def _plain(calibration: Calibration, with_verdict: bool = True) -> dict[str, Any]:
    content: dict[str, Any] = {"grid": calibration.grid_name}
    for key in _CAMERAS:
        if camera := getattr(calibration, key):
            content[key] = {"size": camera.size}
            if camera.K is not None:
                distortion = {"model": camera.model, "coefficients": camera.coefficients}
                content[key] |= {"K": camera.flipped(camera.flip).K, "distortion": distortion}
            if camera.flip:
                content[key]["flip"] = camera.flip
            if camera.is_nominal:
                content[key]["nominal"] = True
    for key in ("event_H_frame", *_TRANSFORMS):
        if (value := getattr(calibration, key)) is not None:
            content[key] = value
    if calibration.rectification:
        content["rectification"] = vars(calibration.rectification)
    if calibration.orientation:
        content["orientation"] = {key: value for key, value in vars(calibration.orientation).items() if value}
    if calibration.is_wide:
        content["wide"] = True
    if calibration.right:
        content["right"] = _plain(calibration.right, with_verdict)
    content |= {"time_offset_us": calibration.time_offset_us, "drift_ppm": calibration.drift_ppm}
    if calibration.imu_offset_us is not None:
        content["imu_offset_us"] = calibration.imu_offset_us
    return content | ({"verdict": calibration.verdict} if with_verdict and calibration.verdict else {})


def _number(path: Path, key: str, value: Any) -> float:
    return float(matrix(path, key, [value], (1,))[0])


def _camera(path: Path, key: str, entry: Any, size: Size | None) -> Camera:
    _check_keys(path, key, entry, ("size", "K", "distortion", "nominal", "flip"))
    distortion = entry.get("distortion") or {}
    _check_keys(path, f"{key}.distortion", distortion, ("model", "coefficients"))
    if "model" not in distortion and distortion.get("coefficients"):
        raise EvmillError(f"{path}: `{key}.distortion` names no model. Add `model: radtan` or `model: equidistant`.")
    model, coefficients = distortion.get("model", "none"), distortion.get("coefficients")
    camera = checked_camera(path, key, entry.get("size", size), entry.get("K"), model, coefficients)
    return replace(camera, is_nominal=bool(entry.get("nominal"))).flipped(_flip(path, key, entry))


def _flip(path: Path, key: str, entry: dict[str, Any]) -> Flip | None:
    flip: Flip | None = entry.get("flip")
    if flip not in (None, "horizontal", "vertical"):
        raise EvmillError(f"{path}: `{key}.flip` must be horizontal or vertical, but is {flip}.")
    return flip


def _check_keys(path: Path, place: str, content: Any, known: tuple[str, ...]) -> None:
    if not isinstance(content, dict):
        raise EvmillError(f"{path}: {place} must be a mapping with keys among {', '.join(known)}.")
    for key in content:
        if key not in known:
            nearest = max(known, key=lambda name: difflib.SequenceMatcher(None, name.lower(), str(key).lower()).ratio())
            raise EvmillError(f"{path}: unknown key `{key}` in {place}. Did you mean `{nearest}`?")
