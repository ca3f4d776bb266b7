"""A sequence's boxes from each source, on its grid."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.labels import Detections, EventDetections
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.labels.classes import class_lookup
from evmill.labels.grid import to_grid
from evmill.labels.table import BOX, FRAME_BOX, box_table, named

_NOTABLE_SCORE = 0.5
_MOST_NAMED = 12


@dataclass
class LabelSources:
    task: Task
    classes: list[tuple[str, list[str]]]
    samples: dict[str, Array]
    calibration: Calibration

    @cached_property
    def lookup(self) -> dict[str, str]:
        return class_lookup(self.classes)

    def detected(self, detections: Detections) -> tuple[pd.DataFrame, Array]:
        """The detections of the dataset's classes, and for each sample whether it was examined."""
        found, names = detections.boxes.read(), detections.info.read()["names"]
        if names and not any(name.lower() in self.lookup for name in names):
            raise EvmillError(
                f"None of the detector's classes ({', '.join(names[:8])}) is among the dataset's. "
                "Map them with `labels: {classes: {...}}` in params.yaml."
            )
        labels = np.array([self.lookup.get(name.lower(), "") for name in found["name"]], object)
        self._name_dropped(found["name"][(labels == "") & (found["confidence"] >= _NOTABLE_SCORE)])
        boxes = np.column_stack([found[key] for key in BOX])
        view = "grid" if isinstance(detections, EventDetections) else "frame"
        table = self._placed(view, boxes, frame=found["frame"], label=labels, confidence=found["confidence"])
        examined = np.isin(self.samples["frame"], detections.examined.read()["frame"])
        return table[table["label"] != ""].reset_index(drop=True), examined

    def _name_dropped(self, names: Array) -> None:
        if counts := Counter(names.tolist()).most_common(_MOST_NAMED):
            listed = ", ".join(f"{name} ({count:,})" for name, count in counts)
            self.task.notes.holds(f"The detector's boxes of {listed} are dropped, since `labels.classes` lacks those.")

    def _placed(self, view: str, boxes: Array, **columns: object) -> pd.DataFrame:
        """Boxes of frames that are no samples, and boxes that the lens model cannot place, fall away."""
        on_grid = to_grid(self.calibration, view, boxes)
        table = box_table(**columns, **named(BOX, on_grid), **(named(FRAME_BOX, boxes) if view == "frame" else {}))
        table = table.assign(stated_moving=np.nan)
        table = table[table["frame"].isin(self.samples["frame"]) & np.isfinite(on_grid).all(axis=1)]
        t_us = self.samples["t_us"][np.searchsorted(self.samples["frame"], table["frame"])]
        return table.assign(t_us=t_us).sort_values("frame", kind="stable", ignore_index=True)
