"""RAM Net on simulated drives, over three seeds, against the truth: by modality, and by the rig's layout."""

import json

from measuring import SEEDS, scratch, seconds, spread, table
from support.project import Project

DRIVE = {"seconds": 2, "scene": "drive", "frame_hz": 10, "event_size": [320, 240], "frame_size": [640, 400]}
SCENES = {
    "a": (11, "day", "train"),
    "b": (12, "night", "train"),
    "day": (214, "day", "test"),
    "night": (215, "night", "test"),
}
HEADS = [
    "",
    "Seconds",
    "Relative error by day",
    "By night",
    "MAE to 10 m",
    "To 20 m",
    "To 30 m",
    "Relative error on the labels",
]
BASELINE_M = 0.1


def run():
    with scratch() as folder:
        project = _drives(folder / "coaxial", 0.0)
        for modality in ("both", "rgb", "events"):
            _row(project, f"Coaxial, {modality}", modality)
        print("Each row's mean depth, on the labels:", json.loads(project.scores)["row_mean"], flush=True)
        project = _drives(folder / "apart", BASELINE_M)
        for parallax in ("none", "auto"):
            project.set(calibration={"parallax": parallax})
            project.build()
            _row(project, f"{BASELINE_M} m apart, parallax: {parallax}", "both")


def _drives(folder, baseline_m):
    scenes = {name: {"seed": seed, "time": time, "baseline_m": baseline_m} for name, (seed, time, _) in SCENES.items()}
    project = Project.create(
        folder,
        simulate={name: DRIVE | scene for name, scene in scenes.items()},
        splits={"sequences": {name: split for name, (_, _, split) in SCENES.items()}},
        labels={"detector": "none"},
        event_images={"windows_ms": []},
        exports=[],
    )
    project.build()
    return project


def _row(project, title, modality):
    rows = []
    for seed in SEEDS:
        project.set(baselines={"seed": seed, "modality": modality})
        took_s = seconds(project.run, "evmill", "baseline", "ramnet", "--json")
        project.scores = project.stdout
        day, night = (_on_truth(project, name) for name in ("day", "night"))
        near_m = [(day[f"mae_{reach}m"] + night[f"mae_{reach}m"]) / 2 for reach in (10, 20, 30)]
        rows.append((took_s, day["abs_rel"], night["abs_rel"], *near_m, json.loads(project.scores)["abs_rel"]))
    table(HEADS, [(title, *map(spread, zip(*rows, strict=True)))])


def _on_truth(project, name):
    predictions = project.built / "baselines" / "ramnet" / "predictions" / name
    project.run(
        "evmill", "evaluate", "depth", project.built / "simulate" / name / "truth" / "depth", predictions, "--json"
    )
    return json.loads(project.stdout)
