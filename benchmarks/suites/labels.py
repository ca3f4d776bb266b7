"""Label policies on simulated truth with a degraded detector, and the real detector on real frames."""

import json

import cv2
import numpy as np

from measuring import scratch, table
from support.driving import save_dgp
from support.labelling import fusion_scores, moving_flag_results, policy_scores
from support.project import Project
from support.shared import real


def run():
    policies = {"Threshold 0.8": {"policy": "threshold"}, "Tracks, `sort`": {"tracker": "sort"}, "Tracks, `emot`": {}}
    scores = {name: policy_scores(range(4), **policy) for name, policy in policies.items()}
    scores |= {f"Night, {name.upper()}": rates for name, rates in fusion_scores(range(4)).items()}
    table(["Labels", "Precision", "Recall", "False boxes"], [(name, *rates.values()) for name, rates in scores.items()])
    rows = []
    for name, drives in (("Roadside", False), ("Driving", True)):
        truth, decided = np.hstack([moving_flag_results(seed, night=seed == 2, drives=drives) for seed in range(4)])
        rows.append((name, (truth == decided).mean(), decided[truth].mean(), 1 - decided[~truth].mean()))
    table(["Camera", "Moving flag right", "On moving objects", "On standing ones"], rows)
    with scratch() as folder:
        _real_detector(folder)


def _real_detector(folder):
    project = Project.create(folder / "project", labels={"weights": str(real("weights/yolov8n-coco.pt"))}, exports=[])
    video = real("video-counting/input_video.mp4")
    project.run("evmill", "add", video, "--name", "video")
    project.describe("video", frames={"rate_hz": cv2.VideoCapture(str(video)).get(cv2.CAP_PROP_FPS)})
    (truth := folder / "truth" / "dgp").mkdir(parents=True)
    (truth / "boxes.json").write_text(json.dumps(save_dgp(project.raw / "dgp")))
    rows = []
    for confidence in (0.8, 0.35):
        for policy in ("threshold", "tracks"):
            project.set(labels={"confidence": confidence, "policy": policy})
            project.run("evmill", "stage", "build")
            project.run("evmill", "evaluate", "boxes", truth.parent, ".", "--json", "--any-class")
            scores, lengths = (
                json.loads(project.stdout),
                project.open().sequence("video").boxes.groupby("track_id").size(),
            )
            rows.append((confidence, policy, lengths.sum(), len(lengths), lengths.median()))
            rows[-1] += (scores["precision"], scores["recall"])
    table(["Confidence", "Policy", "Boxes", "Tracks", "Median length", "DGP precision", "DGP recall"], rows)
