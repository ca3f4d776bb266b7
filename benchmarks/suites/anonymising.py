"""The share of real heads that are blurred, with the default settings and YOLOv8n."""

import numpy as np

from measuring import scratch, table
from support.clips import RATES_HZ
from support.heads import blurred_heads, save_clip
from support.project import Project
from support.shared import real


def run():
    with scratch() as folder:
        labels = {"weights": str(real("weights/yolov8n-coco.pt"))}
        project = Project.create(folder / "project", exports=[], labels=labels, anonymise=True)
        for clip in RATES_HZ:
            save_clip(project.raw / clip, clip)
        project.run("evmill", "stage", "build")
        report(project.open())


def report(dataset):
    rows, visible, every = [], [], []
    for clip in RATES_HZ:
        sequence = dataset.sequence(clip)
        visible.append(blurred_heads(sequence, clip))
        every.append(blurred_heads(sequence, clip, least_visibility=0))
        pixels = f"{sequence.info('anonymised')['blurred_share']:.1%}"
        rows.append((clip, *_figures(visible[-1]), *_figures(every[-1]), pixels))
    rows.append(("All", *_figures(np.concatenate(visible)), *_figures(np.concatenate(every)), ""))
    table(["Clip", "Visible heads", "Blurred", "With mostly hidden people", "Blurred", "Pixels blurred"], rows)


def _figures(are_blurred):
    return len(are_blurred), f"{are_blurred.mean():.1%}"
