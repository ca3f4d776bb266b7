"""Rigs with wrong clocks, mirrors, rolling shutters and slipped LiDARs, through whole builds with default settings.

The long KITTI queue is the folder `images/KITTI/2011_09_26` of udacity/SFND_3D_Object_Tracking. Give its path in
EVMILL_KITTI_QUEUE.
"""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from evmill.errors import Notes
from evmill.geometry.transforms import rigid, rotation_angle_deg
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.inputs.calibration.rig_files import load_rig
from evmill.simulation.rigs import turn
from measuring import scratch, table
from support.faulty_rigs import FAULTS, agreement, faulty_rig
from support.project import Project
from support.recordings import seen_otherwise, two_real_cameras, worst_error_px
from support.shared import real

PLAIN = {"labels": {"detector": "none"}, "event_images": {"windows_ms": []}, "exports": []}
SEEDS = range(300, 400)
"""No setting was chosen on these."""


def run():
    seeded_rigs(SEEDS)
    real_clocks()
    kitti_queue()


def seeded_rigs(seeds):
    with scratch() as folder:
        project = Project.create(folder / "project", **PLAIN)
        rigs = {}
        for seed in seeds:
            rig = faulty_rig(seed)
            rig.recording.save(project.raw / f"rig{seed}")
            rigs[f"rig{seed}"] = replace(rig, recording=replace(rig.recording, frames=rig.recording.frames[:1]))
        project.run("evmill", "build", ok=None)
        dataset = project.open()
        scored = {name: _scored(dataset.sequence(name), rigs[name]) for name in dataset.sequences}
    rows = []
    for fault in ("sound", *FAULTS):
        names = [name for name, rig in rigs.items() if fault in (rig.faults or ["sound"])]
        ratios, errors_ms = np.array([scored[name] for name in names if name in scored]).reshape(-1, 2).T
        figures = [int((ratios > 1.5).sum()), ratios.max(initial=0), int((errors_ms > 5).sum())]
        rows.append([fault, len(names), len(names) - len(ratios), *figures])
    table(["Rigs", "Count", "Stopped", "Past 1.5 times the bound", "Worst over the bound", "Times over 5 ms off"], rows)
    return rigs, scored, dataset.missing


def _scored(sequence, rig):
    """The worst pixel's error over the stated bound, and the worst error of a sample's time in ms."""
    calibration, frames = sequence.calibration, sequence.frames
    errors_us = frames["t_us"].to_numpy() - rig.true_us[frames["frame"]]
    worst_px = worst_error_px(rig.recording, calibration)
    return worst_px / calibration.verdict["error_bound_px"], np.abs(errors_us).max() / 1000


def real_clocks():
    """Under a hidden homography, with the frames' times true and whole frames off."""
    shifts = (0, 1, -1, 2, -2)
    rows = []
    for name, frame_size in (("ef-hsergb-balloon", (1100, 900)), ("ef-bsergb-aqua", (1100, 700))):
        recording = seen_otherwise(two_real_cameras(name), frame_size)
        period_us = round(np.median(np.diff(recording.t_us)))
        with scratch() as folder:
            project = Project.create(folder / "project", **PLAIN, splits={"fractions": {"train": 1}})
            for shift in shifts:
                replace(recording, t_us=recording.t_us + shift * period_us).save(project.raw / f"s{shift}")
            project.run("evmill", "build", "--until", "triplets", ok=None)
            rows.append([name, *(agreement(project, f"s{shift}") or "Stops" for shift in shifts)])
    table(["Agreement with times off by", *map(str, shifts)], rows)


def kitti_queue():
    if not (queue := os.environ.get("EVMILL_KITTI_QUEUE")):
        pytest.skip("needs EVMILL_KITTI_QUEUE")
    stated = real("lidar-kitti-raw/calib_cam_to_cam.txt")
    published = load_rig(stated, {}, {}, {"frame_camera": (1242, 375)}, False, Notes())
    rows = []
    with scratch() as folder:
        project = Project.create(folder / "project", **PLAIN)
        shutil.copytree(Path(queue), project.raw / "queue")
        for axis, angle_deg in [(0, 0), *((axis, angle) for axis in range(3) for angle in (1, 2, 4))]:
            slipped = published.frame_T_lidar @ rigid(turn(*angle_deg * np.eye(3)[axis]))
            write_calibration(project.raw / "queue/calibration.yaml", replace(published, frame_T_lidar=slipped))
            project.run("evmill", "build", "--until", "lidar_calibration", ok=None)
            rows.append([f"{angle_deg}° about {'xyz'[axis]}", *_left_over(project, published)])
    table(["LiDAR turned by", "End", "Degrees from the published mounting"], rows)


def _left_over(project, published):
    if project.status:
        return "Stops", ""
    info = project.info("lidar_calibration", "queue")
    return info["end"], rotation_angle_deg(np.linalg.inv(published.frame_T_lidar) @ np.array(info["frame_T_lidar"]))
