"""Reads and writes evmill's own calibration file, and writes the same calibration for Kalibr and OpenCV."""

import difflib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evmill.arrays import Array, Size
from evmill.config.yaml_file import read_mapping, write_mapping
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.lenses import magnification
from evmill.geometry.orientation import Flip, Orientation
from evmill.geometry.rig import Calibration, Rectification
from evmill.inputs.calibration.cameras import checked_camera
from evmill.inputs.calibration.content import read_content
from evmill.inputs.calibration.values import image_size, matrix, rigid_matrix, scalar
from evmill.json_files import FORMAT_VERSION, check_version, dump_json

_CAMERAS = ("frame_camera", "event_camera")
_TRANSFORMS = ("event_T_frame", "frame_T_lidar", "frame_T_imu", "right_T_left")
_GRID = ("grid", "rectification", "orientation", "wide")
_CLOCK = ("time_offset_us", "drift_ppm")
_KEYS = (
    *_CAMERAS,
    "event_H_frame",
    *_TRANSFORMS,
    "right",
    "format_version",
    *_GRID,
    *_CLOCK,
    "imu_offset_us",
    "verdict",
)
_TELLING_KEYS = (*_CAMERAS, "event_H_frame", "event_T_frame", "frame_T_lidar")
"""The keys that mark a file as evmill's own."""
_LEAST_KEY_LIKENESS = 0.85
"""A key this like a telling one, on difflib's scale to 1, counts as that one misspelt, so the error can suggest it."""


def is_own_format(content: dict[str, Any]) -> bool:
    """Tells whether a calibration file is in evmill's own format, or is meant to be."""
    return any(difflib.get_close_matches(str(key), _TELLING_KEYS, n=1, cutoff=_LEAST_KEY_LIKENESS) for key in content)


def read_calibration(path: Path) -> Calibration:
    """Reads a file in evmill's own format."""
    return parse_calibration(path, read_mapping(path), {})


def stated_clock(path: Path, side: str = "left") -> tuple[int, float]:
    """Gives the time offset in µs and the drift in ppm of a user's file, or zeros. The right side may have its own."""
    content = read_content(path)
    right = content.get("right")
    if side == "right" and isinstance(right, dict) and any(right.get(key) for key in _CLOCK):
        content = right

    clock = {key: content.get(key) for key in _CLOCK}
    stated = parse_calibration(path, clock, {})
    return stated.time_offset_us, stated.drift_ppm


def parse_calibration(path: Path, content: Any, sizes: dict[str, Size]) -> Calibration:
    """Checks and converts the content of evmill's own file. `sizes`, by role, serves a camera that states none."""
    _check_keys(path, "the calibration", content, _KEYS)
    check_version(path, content.get("format_version", FORMAT_VERSION))

    fields: dict[str, Any] = {}
    for key, value in content.items():
        if value is None or key in ("format_version", "grid"):
            continue
        if key == "wide":
            fields["is_wide"] = bool(value)
        else:
            fields[key] = _parse_field(path, key, value, sizes)
    return Calibration(**fields)


def _parse_field(path: Path, key: str, value: Any, sizes: dict[str, Size]) -> Any:
    """Converts the value under one key to the field of `Calibration` with the same name."""
    if key in _CAMERAS:
        return _parse_camera(path, key, value, sizes.get(key))
    if key in _TRANSFORMS:
        return rigid_matrix(path, key, value)

    match key:
        case "event_H_frame":
            return _parse_homography(path, value)
        case "right":
            right_sizes = {role.removeprefix("right_"): size for role, size in sizes.items()}
            return parse_calibration(path, value, right_sizes)
        case "rectification":
            return _parse_rectification(path, value)
        case "orientation":
            _check_keys(path, key, value, ("flip", "turn"))
            return Orientation(_parse_flip(path, key, value), value.get("turn", 0))
        case "drift_ppm":
            return scalar(path, key, value)
        case "time_offset_us" | "imu_offset_us":
            return value if isinstance(value, int) else round(scalar(path, key, value))
    return value


def _parse_camera(path: Path, key: str, entry: Any, default_size: Size | None) -> Camera:
    _check_keys(path, key, entry, ("size", "K", "distortion", "nominal", "flip"))
    distortion = entry.get("distortion") or {}
    _check_keys(path, f"{key}.distortion", distortion, ("model", "coefficients"))
    if "model" not in distortion and distortion.get("coefficients"):
        raise EvmillError(f"{path}: `{key}.distortion` names no model. Add `model: radtan` or `model: equidistant`.")

    camera = checked_camera(
        path,
        key,
        size=entry.get("size", default_size),
        K=entry.get("K"),
        model=distortion.get("model", "none"),
        coefficients=distortion.get("coefficients"),
    )
    camera = replace(camera, is_nominal=bool(entry.get("nominal")))
    return camera.flipped(_parse_flip(path, key, entry))


def _parse_homography(path: Path, value: Any) -> Array:
    event_H_frame = matrix(path, "event_H_frame", value, (3, 3))
    if np.linalg.matrix_rank(event_H_frame) < 3:
        raise EvmillError(f"{path}: `event_H_frame` has no inverse, so it is no homography. Export it again.")
    return event_H_frame


def _parse_rectification(path: Path, entry: Any) -> Rectification:
    _check_keys(path, "rectification", entry, ("size", "K", "grid_H_base", "grid_T_frame", "baseline_m"))
    return Rectification(
        size=image_size(path, "rectification", entry.get("size")),
        K=matrix(path, "K", entry.get("K"), (3, 3)),
        grid_H_base=matrix(path, "grid_H_base", entry.get("grid_H_base"), (3, 3)),
        grid_T_frame=matrix(path, "grid_T_frame", entry.get("grid_T_frame"), (4, 4)),
        baseline_m=float(entry.get("baseline_m", 0)),
    )


def _parse_flip(path: Path, key: str, entry: dict[str, Any]) -> Flip | None:
    flip: Flip | None = entry.get("flip")
    if flip not in (None, "horizontal", "vertical"):
        raise EvmillError(f"{path}: `{key}.flip` must be horizontal or vertical, but is {flip}.")
    return flip


def _check_keys(path: Path, place: str, content: Any, known: tuple[str, ...]) -> None:
    """Refuses content that is no mapping, or has an unknown key. The error suggests the closest known one."""
    if not isinstance(content, dict):
        raise EvmillError(f"{path}: {place} must be a mapping with keys among {', '.join(known)}.")
    for key in content:
        if key not in known:
            raise EvmillError(
                f"{path}: unknown key `{key}` in {place}. Did you mean `{_closest_key(str(key), known)}`?"
            )


def _closest_key(key: str, known: tuple[str, ...]) -> str:
    return max(known, key=lambda name: difflib.SequenceMatcher(None, name.lower(), key.lower()).ratio())


def write_calibration(path: Path, calibration: Calibration) -> None:
    """Writes a calibration in evmill's own format."""
    content = {"format_version": FORMAT_VERSION, **_as_content(calibration)}
    plain_content = json.loads(dump_json(content))  # with lists for arrays and tuples
    write_mapping(path, plain_content, "dst_H_src maps undistorted pixels; dst_T_src maps metres.")


def write_opencv(path: Path, calibration: Calibration) -> None:
    """Writes a calibration as one document of OpenCV's FileStorage, with nested keys joined by underscores."""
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

    write("", _as_content(calibration, with_verdict=False))
    storage.release()


def _as_content(calibration: Calibration, with_verdict: bool = True) -> dict[str, Any]:
    """Gives the keys and values of evmill's own file, without those that are not known."""
    content: dict[str, Any] = {"grid": calibration.grid_name}
    for key in _CAMERAS:
        if camera := getattr(calibration, key):
            content[key] = _camera_content(camera)
    for key in ("event_H_frame", *_TRANSFORMS):
        transform = getattr(calibration, key)
        if transform is not None:
            content[key] = transform

    if calibration.rectification:
        content["rectification"] = vars(calibration.rectification)
    if calibration.orientation:
        content["orientation"] = {key: value for key, value in vars(calibration.orientation).items() if value}
    if calibration.is_wide:
        content["wide"] = True
    if calibration.right:
        content["right"] = _as_content(calibration.right, with_verdict)

    content["time_offset_us"] = calibration.time_offset_us
    content["drift_ppm"] = calibration.drift_ppm
    if calibration.imu_offset_us is not None:
        content["imu_offset_us"] = calibration.imu_offset_us
    if with_verdict and calibration.verdict:
        content["verdict"] = calibration.verdict
    return content


def _camera_content(camera: Camera) -> dict[str, Any]:
    """Gives a camera's entry. A mirrored camera is written with positive focal lengths, and a `flip`."""
    entry: dict[str, Any] = {"size": camera.size}
    if camera.K is not None:
        entry["K"] = camera.flipped(camera.flip).K
        entry["distortion"] = {"model": camera.model, "coefficients": camera.coefficients}
    if camera.flip:
        entry["flip"] = camera.flip
    if camera.is_nominal:
        entry["nominal"] = True
    return entry


class _ChainLink(NamedTuple):
    """A camera of Kalibr's chain, with its pose against the chain's first camera."""

    camera: Camera
    camera_T_first: Array


def write_kalibr(path: Path, calibration: Calibration) -> bool:
    """Writes Kalibr's camchain file, and tells whether it could. Each lens and pose must be known and fit Kalibr."""
    chain = _kalibr_chain(calibration)
    if chain is None or not all(_fits_kalibr(link.camera) for link in chain):
        return False

    content: dict[str, Any] = {}
    comment = "Order: frame camera, event camera, then the right pair."
    for number, (camera, camera_T_first) in enumerate(chain):
        entry = _kalibr_entry(camera.flipped(camera.flip))
        if number:
            first_T_previous = np.linalg.inv(chain[number - 1].camera_T_first)
            entry["T_cn_cnm1"] = (camera_T_first @ first_T_previous).tolist()
        if calibration.frame_T_imu is not None:
            entry["T_cam_imu"] = (camera_T_first @ calibration.frame_T_imu).tolist()
        if calibration.time_offset_us or calibration.imu_offset_us is not None:
            entry["timeshift_cam_imu"] = _timeshift_s(calibration, camera)

        content[f"cam{number}"] = entry
        if camera.flip:
            comment += f" cam{number} is flipped {camera.flip}ly first."
    write_mapping(path, content, comment)
    return True


def _kalibr_chain(calibration: Calibration) -> list[_ChainLink] | None:
    """Lists the cameras in the file's order, or gives None if a side's two have no pose against each other.

    A right side whose pose is not known is left out.
    """
    sides = [(calibration, np.eye(4))]
    if calibration.right is not None and calibration.right_T_left is not None:
        sides.append((calibration.right, calibration.right_T_left))

    chain = []
    for side, side_T_left in sides:
        if side.frame_camera:
            chain.append(_ChainLink(side.frame_camera, side_T_left))
        if side.event_camera:
            event_T_side = side.event_T_frame if side.frame_camera else np.eye(4)
            if event_T_side is None:
                return None
            chain.append(_ChainLink(side.event_camera, event_T_side @ side_T_left))
    return chain


def _fits_kalibr(camera: Camera) -> bool:
    """Tells whether a camera has intrinsics that Kalibr can hold. Its `radtan` has only four coefficients."""
    has_further_terms = camera.model == "radtan" and any(camera.coefficients[4:])
    return camera.has_intrinsics and not has_further_terms


def _kalibr_entry(camera: Camera) -> dict[str, Any]:
    """Gives a camera's lens in Kalibr's keys. A wide lens has some of its coefficients among the intrinsics."""
    assert camera.K is not None
    coefficients = list(camera.coefficients)
    focal_px = np.diag(camera.K)[:2] / magnification(camera.model, coefficients)
    intrinsics = focal_px.tolist() + camera.K[:2, 2].tolist()

    if camera.model == "omni":
        camera_model = "omni"
        intrinsics = coefficients[:1] + intrinsics
        distortion_model = "radtan"
        distortion = coefficients[1:]
    elif camera.model in ("ds", "eucm"):
        camera_model = camera.model
        intrinsics = coefficients + intrinsics
        distortion_model = "none"
        distortion = []
    else:
        camera_model = "pinhole"
        distortion_model = camera.model
        distortion = coefficients[:4]

    return {
        "camera_model": camera_model,
        "intrinsics": intrinsics,
        "distortion_model": distortion_model,
        "distortion_coeffs": distortion,
        "resolution": list(camera.size),
    }


def _timeshift_s(calibration: Calibration, camera: Camera) -> float:
    """Gives Kalibr's `timeshift_cam_imu`: the camera's time plus this is the IMU's."""
    right_frame_camera = calibration.right.frame_camera if calibration.right else None
    is_frame_camera = camera is calibration.frame_camera or camera is right_frame_camera
    to_base_us = calibration.time_offset_us if is_frame_camera else 0
    return (to_base_us - (calibration.imu_offset_us or 0)) / 1e6
