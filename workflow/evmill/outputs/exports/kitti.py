"""KITTI's tracking format: each split has image_02/, label_02/ and calib/, with one entry for each run of frames."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.view import ExportView, recoded, write

_NO_CUBOID = "-1 -1 -1 -1000 -1000 -1000 -10"
"""What KITTI's devkit writes for the values of a 3D box that there is not."""
_OCCLUSION_LEVELS = (0.1, 0.5)
_TRUNCATION_LEVELS = (0.05, 0.5)
"""The shares from which a box has the levels 1 and 2."""


def write_sequence(view: ExportView, out: Path) -> Summary:
    runs = []
    for run in view.runs():
        folder, rows = out / run.split, []
        for number, data in enumerate(view.images(run.frames, marks_regions=True)):
            write(folder / "image_02" / run.name / f"{number:06d}.png", recoded(data, ".png"))
        for number, frame in enumerate(run.frames["frame"].tolist()):
            rows += [f"{number} {_object(view, box)}\n" for box in view.boxes_by_frame[frame]]
            regions = view.regions_by_frame[frame]
            rows += [f"{number} -1 DontCare -1 -1 -10 {_corners(region)} {_NO_CUBOID}\n" for region in regions]
        write(folder / "label_02" / f"{run.name}.txt", "".join(rows))
        if calibration := _calibration(view):
            write(folder / "calib" / f"{run.name}.txt", calibration)
        runs.append({"name": run.name, "split": run.split, "frames": len(run.frames)})
    return {"runs": runs}


def write_index(index: Index, out: Path) -> None:
    lines: dict[str, str] = {}
    for summary in index.summaries.values():
        for run in summary["runs"]:
            lines[run["split"]] = lines.get(run["split"], "") + f"{run['name']} empty 000000 {run['frames']:06d}\n"
    for split, text in lines.items():
        write(out / split / f"evaluate_tracking.seqmap.{split}", text)


def _object(view: ExportView, box: Any) -> str:
    levels = np.digitize(box.truncation, _TRUNCATION_LEVELS), np.digitize(box.occlusion, _OCCLUSION_LEVELS)
    start = f"{box.track_id} {'_'.join(box.label.capitalize().split())} {levels[0]} {levels[1]}"
    if (own := view.boxes_3d.get((box.frame, box.track_id))) is None:
        return f"{start} -10 {_corners(box)} {_NO_CUBOID}"
    bottom_m = np.array([own.x_m, own.y_m, own.z_m]) - own.height_m / 2 * np.array([own.up_x, own.up_y, own.up_z])
    alpha_rad = math.remainder(own.yaw_rad - math.atan2(own.x_m, own.z_m), math.tau)
    numbers = own.height_m, own.width_m, own.length_m, *bottom_m, own.yaw_rad
    return f"{start} {alpha_rad:.4f} {_corners(box)} {' '.join(f'{number:.4f}' for number in numbers)}"


def _corners(box: Any) -> str:
    return f"{box.x:.2f} {box.y:.2f} {box.x + box.w:.2f} {box.y + box.h:.2f}"


def _calibration(view: ExportView) -> str | None:
    """The grid's camera stands for all four of KITTI's, and is its own rectified frame."""
    calibration = view.sequence.calibration
    if (pinhole := calibration.grid_pinhole()) is None:
        return None
    K, grid_T_frame = pinhole
    matrices = {f"P{number}:": np.column_stack([K, np.zeros(3)]) for number in range(4)} | {"R_rect": np.eye(3)}
    if calibration.frame_T_lidar is not None:
        matrices["Tr_velo_cam"] = (grid_T_frame @ calibration.frame_T_lidar)[:3]
    return "".join(f"{key} {' '.join(f'{value:.9e}' for value in own.ravel())}\n" for key, own in matrices.items())
