"""The small detection baselines on dense simulated traffic, over three seeds, against the simulator's truth."""

import json

from measuring import SEEDS, scratch, seconds, spread, table
from support.project import Project

LABEL_SETS = {"emot": ["--moving"], "renet": ["--moving"], "event-yolo": ["--moving"], "fused-yolo": []}
SCENES = {
    "train": {
        "a": {"seconds": 4, "seed": 101},
        "b": {"seconds": 3, "seed": 102},
        "c": {"seconds": 2, "seed": 103, "time": "night"},
    },
    "val": {"d": {"seconds": 1, "seed": 104}},
    "test": {"day": {"seconds": 3, "seed": 105}, "night": {"seconds": 2, "seed": 106, "time": "night"}},
}


def run():
    with scratch() as folder:
        project = Project.create(
            folder / "project",
            simulate={
                name: scene | {"calibration": "file"} for scenes in SCENES.values() for name, scene in scenes.items()
            },
            splits={"sequences": {name: split for split, scenes in SCENES.items() for name in scenes}},
            event_images={"windows_ms": [20]},
            exports=[],
        )
        project.build()
        print(f"\nThe test labels' own AP50: {_on_truth(project, '.', '--moving', '--split', 'test')['ap50']:.2f}")
        for name, options in LABEL_SETS.items():
            rows = [_trained(project, name, seed, options) for seed in SEEDS]
            heads = ["Baseline", "Seconds", "AP50 on the truth", "AP50 on the labels", "By day", "By night"]
            table(heads, [(f"`{name}`", *map(spread, zip(*rows, strict=True)))])


def _trained(project, name, seed, options):
    project.set(baselines={"seed": seed})
    took_s = seconds(project.run, "evmill", "baseline", name, "--json")
    scores = json.loads(project.stdout)
    truth = _on_truth(project, project.built / "baselines" / name / "predictions", *options)
    return (
        took_s,
        truth["ap50"],
        scores["ap50"],
        *(scores["by_tag"][f"time={time}"]["ap50"] for time in ("day", "night")),
    )


def _on_truth(project, result, *options):
    project.run("evmill", "evaluate", "boxes", "data/build/simulate", result, "--json", "--any-class", *options)
    return json.loads(project.stdout)
