"""Vehicles: boxes, moving flags, 3D boxes and masks, from whole builds with default settings.

EVMILL_KITTI_QUEUE is as for `mounting`. EVMILL_KITTI_TRACKING is a folder with KITTI's tracking sequence 0000: its
sweeps in `data`, its labels as 0000.txt and its calibration as calib.txt.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evmill.config.simulation import Simulation
from evmill.geometry.boxes import iou
from evmill.labels.table import BOX
from measuring import scratch, table
from support import objects
from support.project import Project
from support.shared import real

CDNET = ("video-cdnet-highway", "video-cdnet-traffic")
SEEDS = (21, 22, 23)
"""No setting was chosen on these."""


def run():
    for part in (simulated_drives, highway, dgp, masks, queue, kitti_tracking):
        with scratch() as folder:
            part(folder / "project")


def with_weights():
    return {"weights": str(real("weights/yolov8n-coco.pt"))}


def long_drive(variable):
    if not os.environ.get(variable):
        pytest.skip(f"needs {variable}")
    return Path(os.environ[variable])


def simulated_drives(root, seeds=SEEDS):
    drives = {f"drive{seed}": objects.drive(seed) for seed in seeds}
    project = Project.create(root, **objects.PLAIN, simulate=drives)
    project.run("evmill", "build", "--until", "simulate")
    truths = {}
    for name in drives:
        truths[f"{name}-lidar"] = objects.with_true_boxes(project, name, f"{name}-lidar")
        truths[f"{name}-none"] = objects.with_true_boxes(project, name, f"{name}-none", lidar="none")
    project.set(simulate=None)
    project.build()
    right = {name: objects.moving_share_right(truth, project.open().sequence(name)) for name, truth in truths.items()}
    rows = [(name, right[f"{name}-lidar"], right[f"{name}-none"]) for name in drives]
    table(["Moving flag right", "With a LiDAR", "Without"], rows)
    return project, truths


def save_cdnet(project, clip):
    shutil.copytree(real(f"{clip}/input"), project.raw / clip / "frames", copy_function=shutil.copyfile)
    project.describe(clip, frames={"rate_hz": 25})


def highway(root):
    project, rows = Project.create(root, **objects.PLAIN), []
    save_cdnet(project, CDNET[0])
    for title, labels in (("No weights", {}), ("YOLOv8n", with_weights())):
        project.set(labels=labels)
        project.build()
        rows.append((title, objects.cdnet_f1(objects.cdnet_truth(CDNET[0]), project.open().sequence(CDNET[0]).boxes)))
    table(["CDnet's highway", "F1"], rows)


def dgp(root):
    project = Project.create(root, **objects.PLAIN, labels=with_weights())
    truth = objects.save_dgp_scene(project.raw / "detected")
    shutil.copytree(project.raw / "detected", project.raw / "true")
    objects.save_labels(project.raw / "true", truth, 3)
    project.describe("true", labels="labels.json")
    project.build()
    scores = {name: objects.cuboid_scores(truth, project.open().sequence(name))[0] for name in ("true", "detected")}
    table(
        ["DGP, 2D boxes", "Vehicles", "Right", "Given and wrong"],
        [(name, *own.values()) for name, own in scores.items()],
    )
    return project, truth


def masks(root):
    simulation = {"seed": 21, "seconds": 1.5, "calibration": "file"}
    project = Project.create(root, **objects.PLAIN, simulate={"road": simulation})
    project.run("evmill", "build", "--until", "simulate")
    truth = objects.with_true_boxes(project, "road", "street")
    project.set(simulate=None, labels={"masks": objects.sam()})
    for clip in CDNET:
        save_cdnet(project, clip)
        boxes = objects.cdnet_truth(clip).assign(label="car", track_id=-1)
        objects.save_labels(project.raw / clip, boxes, len(list(real(f"{clip}/input").iterdir())))
        project.describe(clip, labels="labels.json")
    project.build()
    dataset = project.open()
    rows = [
        (clip, objects.cdnet_mask_iou(clip, dataset.sequence(clip)), project.info("instances", clip)["key_frames"])
        for clip in CDNET
    ]
    table(["Masks from true boxes", "IoU", "Frames that the network saw"], rows)
    scores = objects.event_track_scores(Simulation(**simulation), truth, dataset.sequence("street"))
    table(["An object's events that get its track", "Events with a track that is right"], [scores])


def queue(root):
    project = Project.create(root, **objects.PLAIN, labels=with_weights())
    for name in ("lidar", "none"):
        shutil.copytree(long_drive("EVMILL_KITTI_QUEUE"), project.raw / name)
        for file in real("lidar-kitti-raw").glob("calib_*.txt"):
            shutil.copyfile(file, project.raw / name / file.name)
    project.describe("none", lidar="none")
    project.build()
    return queue_scores(project)


def queue_scores(project):
    boxes, alone = (project.open().sequence(name).boxes for name in ("lidar", "none"))
    found = pd.read_parquet(project.built / "detections/lidar/detections.parquet")
    sure = found[(found["confidence"] >= 0.7) & found["name"].isin(["car", "truck", "bus"])]
    kept = [
        iou(np.array([box[BOX]], float), boxes.loc[boxes["frame"] == box["frame"], BOX].to_numpy()).max(initial=0)
        for _, box in sure.iterrows()
    ]
    figures = (
        len(sure),
        np.mean(np.array(kept) >= 0.9),
        boxes["moving"].mean(),
        (boxes["moving"] == alone["moving"]).mean(),
    )
    table(["Sure detections", "Keep an IoU of 0.9", "Moving by the LiDAR", "The same without it"], [figures])
    return project


def kitti_tracking(root):
    project = Project.create(root, **objects.PLAIN)
    truth = objects.save_kitti_tracking(project.raw / "kitti", long_drive("EVMILL_KITTI_TRACKING"))
    project.build()
    scores = objects.cuboid_scores(truth, project.open().sequence("kitti"))[0]
    table(["KITTI's cars and vans within 40 m", "Right", "Given and wrong"], [scores.values()])
    return project, truth
