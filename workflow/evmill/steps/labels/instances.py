"""An instance mask for each box of a view that has frames."""

from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.labels import Instances, Labels
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.labels.masks.carrying import key_rows, masks_of
from evmill.labels.masks.coding import encode
from evmill.labels.masks.segmenters import open_segmenter
from evmill.steps.scopes import View


class InstancesSettings(StepSettings):
    weights: Movable[list[Path]]
    device: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        if not view.params.labels.masks or view.cameras.frames is None:
            return None
        return cls(weights=view.dataset.weights["labels.masks"], device=view.params.labels.device)

    @property
    def runs_network(self) -> bool:
        return True


@step(View, version=1)
def instances(
    labels: Labels, samples: Samples, pictures: GridFrames, settings: InstancesSettings, out: Instances, task: Task
) -> None:
    table, visible, boxes = samples.table.read(), samples.visible(), pd.DataFrame(labels.boxes.read())
    boxes["row"] = np.searchsorted(table["frame"], boxes["frame"])
    keys = key_rows(table["t_us"], [own.to_numpy() for _, own in boxes.groupby("track_id")["row"]])
    segmenter = open_segmenter(settings.weights[0], task.threads, settings.device)
    rows, tracks, rles = [], [], []
    for row, masks in masks_of(boxes, table["t_us"], keys, pictures.bgr, segmenter):
        task.progress(row / len(table["frame"]))
        for track, mask in masks:
            if (mask & visible).any():
                rows.append(row)
                tracks.append(track)
                rles.append(encode(mask & visible))
    places = {name: table[name][rows] for name in ("frame", "t_us")}
    out.masks.write(places | {"track_id": np.array(tracks, np.int64), "rle": np.array(rles, object)})
    out.info.write({"key_frames": int(np.isin(keys, boxes["row"]).sum()), "masks": len(rles)})
    if lacking := len(boxes) - len(rles):
        task.notes.omitted(
            f"{lacking:,} of {len(boxes):,} boxes get no mask, since the network outlines nothing there."
        )
