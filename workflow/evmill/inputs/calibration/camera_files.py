"""Recognises other tools' calibration files by their keys, and hands each to its reader."""

from pathlib import Path
from typing import Any

from evmill.errors import EvmillError
from evmill.inputs.calibration import kalibr, kitti, named_rigs, opencv, vehicles
from evmill.inputs.calibration.cameras import CameraSet
from evmill.inputs.calibration.content import BARE_NUMBERS

_MAIN_FILES = {
    "delta_f": "KITTI's calib_cam_to_cam.txt",
    "calib_time": "KITTI's calib_cam_to_cam.txt",
    "image_00": "KITTI-360's perspective.txt",
    "T_lidar_camRect1": "DSEC's cam_to_cam.yaml",
    "tx_m": "Argoverse's intrinsics.feather",
    "R1": "OpenCV's intrinsics.yml",
}
"""The file that holds the cameras, by a key of the file beside it that holds extrinsics alone."""


def camera_set(path: Path, content: dict[str, Any]) -> CameraSet:
    """Reads another tool's calibration as a set of named cameras, and refuses a file that has none."""
    try:
        found = _read_known_format(path, content)
    except KeyError as error:
        raise EvmillError(f"{path}: the key {error} is missing. Export the calibration again.") from None
    except (TypeError, AttributeError, ValueError):
        raise EvmillError(f"{path}: an entry has the wrong form. Export the calibration again.") from None
    if found is not None and found.cameras:
        return found

    if not content:
        raise EvmillError(f"{path} is empty. Copy the calibration again, or delete the file.")
    if main_file := _main_file(content):
        raise EvmillError(f"{path} holds extrinsics but no camera. Name {main_file}, and keep this file beside it.")
    first_keys = ", ".join(map(str, list(content)[:8]))
    raise EvmillError(
        f"{path} is no calibration that evmill knows; its keys are {first_keys}. "
        "It reads its own files (with `event_H_frame`, `frame_camera` or `event_camera`) and those of Kalibr, "
        "OpenVINS, EuRoC, Basalt, VECtor, DSEC, CoSEC, ROS, OpenCV, DV, KITTI, OpenCalib, DGP and Argoverse 2."
    )


def _main_file(content: dict[str, Any]) -> str | None:
    """Names the file that a file of extrinsics belongs to, or gives None for other content."""
    if vehicles.opencalib_entry(content, "extrinsic"):
        return "OpenCalib's *-intrinsic.json"
    for key, main_file in _MAIN_FILES.items():
        if key in content:
            return main_file
    return None


def _read_known_format(path: Path, content: dict[str, Any]) -> CameraSet | None:
    """Reads the first format whose keys the content has, or gives None. Formats share keys, so the order matters."""
    if BARE_NUMBERS in content:
        return opencv.one_line_set(path, content[BARE_NUMBERS])
    if "P_rect_00" in content or "P_rect_02" in content:
        return kitti.raw_set(path, content)
    if "P0" in content or ("P2" in content and "P1" not in content):  # OpenCV's stereo pair has P1 and P2
        return kitti.benchmark_set(path, content)
    if "intrinsics" in content and "extrinsics" in content:
        return vehicles.dgp_set(path, content) if "names" in content else kalibr.dsec_set(path, content)
    if "intrinsics" in content and "resolution" in content:
        return kalibr.euroc_set(path, content)
    if "value0" in content:
        return named_rigs.basalt_set(path, content["value0"])
    if "C0" in (content.get("cameras") or ()):
        return named_rigs.dv_set(path, content)
    if "camera_number" in content and "cam0" in content:
        return named_rigs.mpl_set(path, content)
    if "cam0" in content:
        return kalibr.camchain_set(path, content)
    if "Co_Rect_L" in content:
        return kalibr.cosec_set(path, content)
    if "fx_px" in content:
        return vehicles.argoverse_set(path, content)
    if entry := vehicles.opencalib_entry(content, "intrinsic"):
        return vehicles.opencalib_set(path, entry)
    if opencv.is_opencv(content):
        return opencv.opencv_set(path, content)
    return None
