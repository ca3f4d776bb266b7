"""The small baselines on the demo, scored against its labels and against the simulator's truth."""

import json

from measuring import scratch, seconds, table
from support.project import Project

LABEL_SETS = {"emot": ["--moving"], "renet": ["--moving"], "event-yolo": ["--moving"], "fused-yolo": []}


def run():
    with scratch() as folder:
        project = Project(folder)
        project.run("evmill", "init", ".", "--demo")
        print(f"\nThe demo builds in {seconds(project.run, 'evmill', 'build'):.0f} s.", flush=True)
        rows = [("The labels themselves", "", "", _true_ap50(project, ".", "--moving", "--split", "test"))]
        for name, options in LABEL_SETS.items():
            took_s = seconds(project.run, "evmill", "baseline", name, "--json")
            scores, predictions = json.loads(project.stdout), project.built / "baselines" / name / "predictions"
            rows.append((f"`{name}`", took_s, scores["ap50"], _true_ap50(project, predictions, *options)))
        table(["Baseline", "Seconds", "AP50 on the labels", "AP50 on the truth"], rows)


def _true_ap50(project, result, *options):
    project.run("evmill", "evaluate", "boxes", "data/build/simulate", result, "--json", "--any-class", *options)
    return json.loads(project.stdout)["ap50"]
