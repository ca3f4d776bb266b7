"""A whole build of the papers' load with YOLOv8n and the default exports, beside a plain script that does the same."""

import shutil
import sys

from load import save_load
from measuring import HERE, job_usage, run_peer, scratch, seconds, spread, table
from support.project import Project
from support.shared import real

LENGTH_S = 20
ROUNDS = 2


def run(rounds=ROUNDS):
    weights = real("weights/yolov8n-coco.pt")
    with scratch() as folder:
        save_load(folder / "load", LENGTH_S)
        save_load(folder / "short", 2)
        run_peer("plain_build.py", folder / "short", folder / "warming")
        builds_s = []
        scripts_s = []
        for _ in range(rounds):  # in turns, since a shared machine's speed drifts
            project = Project.create(folder / "project", labels={"weights": str(weights)})
            project.run("evmill", "add", folder / "load")
            builds_s.append(seconds(project.run, "evmill", "build"))
            usage = job_usage(project)
            scripts_s.append(seconds(_plain_script, folder, weights))
            shutil.rmtree(project.root)
            shutil.rmtree(folder / "plain")
    ratios = [build_s / script_s for build_s, script_s in zip(builds_s, scripts_s, strict=True)]
    table(["`evmill build`, s", "The plain script, s", "Ratio"], [map(spread, (builds_s, scripts_s, ratios))])
    table(["Step", "CPU s"], [(step, cpu_s) for step, (cpu_s, _) in usage.items() if cpu_s > 0.5])


def _plain_script(folder, weights):
    run_peer("plain_build.py", folder / "load", folder / "plain")
    script = HERE / "peers" / "plain_labels.py"
    Project(folder, YOLO_CONFIG_DIR=str(folder)).run(sys.executable, script, "load", "plain", weights)
