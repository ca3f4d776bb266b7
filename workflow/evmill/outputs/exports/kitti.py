"""Writes KITTI's tracking format. Each split has image_02/, label_02/ and calib/, with one entry for each run."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from evmill.geometry.rig import Calibration
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.view import BoxRow, ExportView, Run, recoded, write

_NO_CUBOID = "-1 -1 -1 -1000 -1000 -1000 -10"
"""The values that KITTI's devkit writes for the size, the position and the yaw of an object without a 3D box."""
_NO_ANGLE = "-10"
"""The value that KITTI's devkit writes for an unknown observation angle."""
_OCCLUSION_LEVELS = (0.1, 0.5)
"""The hidden shares of a box from which it has KITTI's levels 1 and 2 of occlusion."""
_TRUNCATION_LEVELS = (0.05, 0.5)
"""The shares of a box outside the image from which it has KITTI's levels 1 and 2 of truncation."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes each run's images and labels, and its calibration if the grid is a pinhole camera's image."""
    runs = []
    for run in view.runs():
        folder = out / run.split
        for number, data in enumerate(view.images(run.frames, marks_regions=True)):
            write(folder / "image_02" / run.name / f"{number:06d}.png", recoded(data, ".png"))
        write(folder / "label_02" / f"{run.name}.txt", _label_text(view, run))
        if calibration := _calibration_text(view.sequence.calibration):
            write(folder / "calib" / f"{run.name}.txt", calibration)
        runs.append({"name": run.name, "split": run.split, "frames": len(run.frames)})
    return {"runs": runs}


def write_index(index: Index, out: Path) -> None:
    """Writes each split's list of runs and their lengths, which KITTI calls a seqmap."""
    lines_of_split: dict[str, list[str]] = {}
    for summary in index.summaries.values():
        for run in summary["runs"]:
            line = f"{run['name']} empty 000000 {run['frames']:06d}\n"
            lines_of_split.setdefault(run["split"], []).append(line)
    for split, lines in lines_of_split.items():
        write(out / split / f"evaluate_tracking.seqmap.{split}", "".join(lines))


def _label_text(view: ExportView, run: Run) -> str:
    """Gives a line for each object and each region to ignore, with the run's frames counted from 0."""
    lines = []
    for number, frame in enumerate(run.frames["frame"].tolist()):
        for box in view.boxes_by_frame[frame]:
            lines.append(f"{number} {_object_fields(view, box)}\n")
        for region in view.regions_by_frame[frame]:
            lines.append(f"{number} -1 DontCare -1 -1 {_NO_ANGLE} {_corners(region)} {_NO_CUBOID}\n")
    return "".join(lines)


def _object_fields(view: ExportView, box: BoxRow) -> str:
    """Gives an object's track, class, truncation, occlusion, observation angle, box and 3D box."""
    label = "_".join(box.label.capitalize().split())
    truncation = np.digitize(box.truncation, _TRUNCATION_LEVELS)
    occlusion = np.digitize(box.occlusion, _OCCLUSION_LEVELS)
    start = f"{box.track_id} {label} {truncation} {occlusion}"

    cuboid = view.boxes_3d.get((box.frame, box.track_id))
    if cuboid is None:
        return f"{start} {_NO_ANGLE} {_corners(box)} {_NO_CUBOID}"
    bearing_rad = math.atan2(cuboid.x_m, cuboid.z_m)
    alpha_rad = math.remainder(cuboid.yaw_rad - bearing_rad, math.tau)
    return f"{start} {alpha_rad:.4f} {_corners(box)} {_cuboid_fields(cuboid)}"


def _cuboid_fields(cuboid: Any) -> str:
    """Gives a 3D box's size, the centre of its bottom in the camera's axes, and its yaw."""
    centre_m = np.array([cuboid.x_m, cuboid.y_m, cuboid.z_m])
    up = np.array([cuboid.up_x, cuboid.up_y, cuboid.up_z])
    bottom_m = centre_m - cuboid.height_m / 2 * up
    numbers = [cuboid.height_m, cuboid.width_m, cuboid.length_m, *bottom_m, cuboid.yaw_rad]
    return " ".join(f"{number:.4f}" for number in numbers)


def _corners(box: BoxRow) -> str:
    """Gives a box's left, top, right and bottom in pixels."""
    right = box.x + box.w
    bottom = box.y + box.h
    return f"{box.x:.2f} {box.y:.2f} {right:.2f} {bottom:.2f}"


def _calibration_text(calibration: Calibration) -> str | None:
    """Gives KITTI's matrices, or None if the grid is no pinhole camera's image.

    The grid's camera stands for all four of KITTI's, and is its own rectified frame.
    """
    pinhole = calibration.grid_pinhole()
    if pinhole is None:
        return None
    K, grid_T_frame = pinhole

    matrices = dict.fromkeys(("P0:", "P1:", "P2:", "P3:"), np.column_stack([K, np.zeros(3)]))
    matrices["R_rect"] = np.eye(3)
    if calibration.frame_T_lidar is not None:
        grid_T_lidar = grid_T_frame @ calibration.frame_T_lidar
        matrices["Tr_velo_cam"] = grid_T_lidar[:3]

    lines = []
    for key, matrix in matrices.items():
        values = " ".join(f"{value:.9e}" for value in matrix.ravel())
        lines.append(f"{key} {values}\n")
    return "".join(lines)
