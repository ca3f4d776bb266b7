"""Makes an instance mask for each box of a view that has frames."""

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
    """The network that outlines the objects, and where it runs."""

    weights: Movable[list[Path]]
    device: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if it has no frames or `labels.masks` is not set."""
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
    """Outlines the boxes in some key frames, carries the masks to the samples between, and writes what is visible."""
    table = samples.table.read()
    visible = samples.visible()
    boxes = pd.DataFrame(labels.boxes.read())
    boxes["row"] = np.searchsorted(table["frame"], boxes["frame"])
    rows_by_track = [rows.to_numpy() for _, rows in boxes.groupby("track_id")["row"]]
    keys = key_rows(table["t_us"], rows_by_track)
    segmenter = open_segmenter(settings.weights[0], task.threads, settings.device)

    rows = []
    track_ids = []
    codes = []
    for row, masks in masks_of(boxes, table["t_us"], keys, pictures.bgr, segmenter):
        task.progress(row / len(table["frame"]))
        for track_id, mask in masks:
            shown = mask & visible
            if shown.any():
                rows.append(row)
                track_ids.append(track_id)
                codes.append(encode(shown))

    out.masks.write(
        {
            "frame": table["frame"][rows],
            "t_us": table["t_us"][rows],
            "track_id": np.array(track_ids, np.int64),
            "rle": np.array(codes, object),
        }
    )
    keys_with_boxes = int(np.isin(keys, boxes["row"]).sum())
    out.info.write({"key_frames": keys_with_boxes, "masks": len(codes)})
    lacking = len(boxes) - len(codes)
    if lacking:
        task.notes.omitted(
            f"{lacking:,} of {len(boxes):,} boxes get no mask, since the network outlines nothing there."
        )
