"""Labels on real clips with public truth, from a build with default settings; then policies on simulated scenes."""

import cv2
import numpy as np

from evmill.labels.detectors.yolo import quiet_ultralytics
from evmill.labels.table import BOX, box_table, join, named
from measuring import scratch, table
from support import clips
from support.labelling import audit_coverage, fusion_scores, moving_flag_results, policy_scores
from support.objects import PLAIN
from support.project import Project
from support.recordings import video_frames
from support.shared import real

WEIGHTS = "weights/yolov8n-coco.pt"


def run():
    with scratch() as folder:
        project = clips_project(folder / "project")
        project.run("evmill", "stage", "build")
        with_weights(project)
        project.set(labels={"weights": None})
        project.run("evmill", "stage", "build")
        scores(project, "`motion`")
    ultralytics_tracker()
    simulated()


def clips_project(root):
    project = Project.create(root, labels={"weights": str(real(WEIGHTS))}, **PLAIN)
    for clip, rate_hz in clips.RATES_HZ.items():
        clips.save_with_events(project.raw / clip, [cv2.imread(str(f)) for f in clips.frame_files(clip)], rate_hz)
    clips.save_with_events(project.raw / "crossing", video_frames("video-crossing/ua_detrac.mp4", 0, 100)[0], 25)
    return project


def scores(project, title):
    rows = []
    for clip in clips.RATES_HZ:
        sequence = project.open().sequence(clip)
        found = clips.clip_scores(clips.true_boxes(clip), clips.in_frames(sequence.boxes))
        flagged = sequence.info("labels")["unlabelled_motion_share"]
        rows.append((clip, *(found[key] for key in ("f1", "idf1", "precision", "recall")), str(flagged)))
    table([title, "F1", "IDF1", "Precision", "Recall", "Unlabelled motion"], rows)


def with_weights(project):
    scores(project, "YOLOv8n")
    dataset, moving, audits = project.open(), [], []
    for clip in clips.RATES_HZ:
        truth, boxes = clips.true_boxes(clip), clips.in_frames(dataset.sequence(clip).boxes)
        people = boxes[boxes["label"] == "pedestrian"].reset_index(drop=True)
        audits.append((truth[truth["label"] == "pedestrian"].reset_index(drop=True), people))
        if clip in ("PETS09-S2L1", "TUD-Stadtmitte"):
            rows, speeds = clips.matches(truth, people), clips.true_speeds(clip)
            flags, speeds = people["moving"].to_numpy()[rows[rows >= 0]], speeds[rows >= 0]
            walks, stands = flags[speeds > 0.5], ~flags[speeds < 0.25]
            moving.append((clip, walks.mean(), len(walks), stands.mean(), len(stands)))
    table(["Moving flag right", "Walking", "Boxes", "Standing", "Boxes"], moving)
    rows = [(count, *audit_coverage(audits, count, 1000)) for count in (10, 20, 50, 100)]
    table(["Audit of", "Precision held", "Recall held", "Width for precision", "Width for recall"], rows)
    crossing = dataset.sequence("crossing")
    vehicles = crossing.boxes["label"].isin(["car", "bus", "truck", "motorcycle"]).sum() / len(crossing)
    share = crossing.info("labels")["unlabelled_motion_share"]
    table(["Clip", "Vehicles a frame", "Unlabelled motion"], [("crossing", vehicles, share)])


def ultralytics_tracker():
    rows = []
    for clip in clips.RATES_HZ:
        model, parts = quiet_ultralytics().YOLO(real(WEIGHTS)), []
        for frame, file in enumerate(clips.frame_files(clip)):
            found = model.track(str(file), persist=True, classes=[0], verbose=False)[0].boxes
            if found.id is not None:
                spans = found.xyxy.numpy()
                places = named(BOX, np.hstack([spans[:, :2] - 0.5, spans[:, 2:] - spans[:, :2]]))
                parts.append(
                    box_table(frame=[frame] * len(spans), track_id=found.id.numpy(), label="pedestrian", **places)
                )
        found = clips.clip_scores(clips.true_boxes(clip), join(parts))
        rows.append((clip, found["f1"], found["idf1"]))
    table(["Ultralytics' `track`", "F1", "IDF1"], rows)


def simulated():
    policies = {
        "Threshold 0.8": {"policy": "threshold"},
        "Tracks, `sort`": {"tracker": "sort"},
        "Tracks, `emot`": {"tracker": "emot"},
        "Tracks, `offline`": {},
    }
    found = {name: policy_scores(range(4), **policy) for name, policy in policies.items()}
    found |= {f"Night, {name.upper()}": rates for name, rates in fusion_scores(range(4)).items()}
    table(["Labels", "Precision", "Recall", "False boxes"], [(name, *rates.values()) for name, rates in found.items()])
    cameras = {
        "Roadside": [moving_flag_results(seed, night=seed == 2) for seed in range(4)],
        "Driving": [moving_flag_results(seed, night=seed == 2, drives=True) for seed in range(4)],
        "Driving, people wait": [moving_flag_results(seed, drives=True, people_wait=True) for seed in (11, 12, 13)],
    }
    rows = []
    for name, results in cameras.items():
        truth, decided = np.hstack(results)
        rows.append((name, (truth == decided).mean(), decided[truth].mean(), 1 - decided[~truth].mean()))
    table(["Camera", "Moving flag right", "On moving objects", "On standing ones"], rows)
