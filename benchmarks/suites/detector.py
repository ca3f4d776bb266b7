"""Whole builds of real clips with YOLOv8n and default settings, beside Ultralytics' `track` alone."""

import shutil
import sys
from itertools import chain, cycle, islice

from measuring import job_usage, scratch, seconds, spread, table
from support import clips
from support.project import Project
from support.shared import real

WEIGHTS = "weights/yolov8n-coco.pt"
ROUNDS = 3
TRACK = """
import sys
from ultralytics import YOLO
for result in YOLO(sys.argv[1]).track(sys.argv[2], stream=True, verbose=False):
    result.boxes.id
"""


def run(rounds=ROUNDS, only=None):
    rows = []
    for title, save in LOADS.items():
        if only and only not in title:
            continue
        with scratch() as folder:
            source, settings = save(folder / "clip")
            times_s = []
            for _ in range(rounds):  # in turns, since a shared machine's speed drifts
                project = _project(folder, settings)
                build_s = seconds(project.run, "evmill", "build")
                tracker = Project(folder, YOLO_CONFIG_DIR=str(folder))
                times_s.append((build_s, seconds(tracker.run, sys.executable, "-c", TRACK, real(WEIGHTS), source)))
            usage = sorted(job_usage(project).items(), key=lambda item: -item[1][0])[:4]
            slowest = ", ".join(f"{step} {cpu_s:.1f}" for step, (cpu_s, _) in usage)
            builds_s, tracks_s = zip(*times_s, strict=True)
            ratios = [build_s / track_s for build_s, track_s in times_s]
            rows.append((title, spread(builds_s), spread(tracks_s), spread(ratios), slowest))
    table(["Clip", "`evmill build`, s", "`track`, s", "Ratio", "CPU seconds"], rows)


def _project(folder, settings):
    shutil.rmtree(folder / "project", ignore_errors=True)
    project = Project.create(folder / "project", labels={"weights": str(real(WEIGHTS))})
    project.run("evmill", "add", folder / "clip")
    project.describe("clip", **settings)
    return project


def _frames(clip, count):
    """A clip that is too short is played forwards and backwards."""

    def save(folder):
        files = clips.frame_files(clip)
        (folder / "frames").mkdir(parents=True)
        for number, file in enumerate(islice(cycle(chain(files, files[-2:0:-1])), count)):
            shutil.copyfile(file, folder / "frames" / f"{number:06d}{file.suffix}")
        return folder / "frames", {"frames": {"rate_hz": clips.RATES_HZ[clip]}}

    return save


def _video(name):
    def save(folder):
        folder.mkdir()
        return shutil.copyfile(real(name), folder / "video.mp4"), {"tags": {}}

    return save


LOADS = {
    "MOT16-11: 300 frames of 1920x1080 at 30 Hz": _frames("MOT16-11", 300),
    "A roadside video: 905 frames of 640x352": _video("video-counting/input_video.mp4"),
    "UA-DETRAC: 252 frames of 960x540 at 30 Hz, crowded": _video("video-crossing/ua_detrac.mp4"),
    "PETS09: 100 frames of 768x576 at 7 Hz": _frames("PETS09-S2L1", 100),
}
