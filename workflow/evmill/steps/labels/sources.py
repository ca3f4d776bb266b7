"""Reads a detector's stored boxes onto a sequence's grid, under the dataset's classes."""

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
from evmill.labels.policy import Timeline
from evmill.labels.proposals import DetectorRun
from evmill.labels.table import BOX, FRAME_BOX, box_table, named

_NOTABLE_SCORE = 0.5
"""A dropped class is mentioned only for its boxes of this score or more, since weak ones occur in every class."""
_MOST_NAMED = 12
"""The note names this many of the dropped classes, the most frequent first."""


@dataclass
class LabelSources:
    """Reads the detections of one view."""

    task: Task
    classes: list[tuple[str, list[str]]]
    """The dataset's classes, each with the other names that stand for it."""
    samples: dict[str, Array]
    calibration: Calibration

    @cached_property
    def lookup(self) -> dict[str, str]:
        """The dataset's class for each name in lower case."""
        return class_lookup(self.classes)

    def run_of(self, detections: Detections) -> DetectorRun:
        """Gives the detections of the dataset's classes, with the timeline of the samples that were examined."""
        table, is_examined = self.detected(detections)
        stride = detections.info.read().get("stride")
        return DetectorRun(table, Timeline(self.samples["frame"], self.samples["t_us"], is_examined, stride))

    def detected(self, detections: Detections) -> tuple[pd.DataFrame, Array]:
        """Gives the detections of the dataset's classes, and for each sample whether it was examined."""
        self._check_names(detections.info.read()["names"])
        found = detections.boxes.read()
        labels = np.array([self.lookup.get(name.lower(), "") for name in found["name"]], object)
        is_notable = found["confidence"] >= _NOTABLE_SCORE
        self._name_dropped(found["name"][is_notable & (labels == "")])

        view = "grid" if isinstance(detections, EventDetections) else "frame"
        table = self._on_grid(view, found, labels)
        table = table[table["label"] != ""].reset_index(drop=True)
        is_examined = np.isin(self.samples["frame"], detections.examined.read()["frame"])
        return table, is_examined

    def _check_names(self, names: list[str]) -> None:
        """Refuses a detector that has none of the dataset's classes."""
        if names and not any(name.lower() in self.lookup for name in names):
            raise EvmillError(
                f"None of the detector's classes ({', '.join(names[:8])}) is among the dataset's. "
                "Map them with `labels: {classes: {...}}` in params.yaml."
            )

    def _name_dropped(self, names: Array) -> None:
        """Notes the classes of the boxes that are dropped, given the class of each."""
        counts = Counter(names.tolist()).most_common(_MOST_NAMED)
        if counts:
            listed = ", ".join(f"{name} ({count:,})" for name, count in counts)
            self.task.notes.holds(f"The detector's boxes of {listed} are dropped, since `labels.classes` lacks those.")

    def _on_grid(self, view: str, found: dict[str, Array], labels: Array) -> pd.DataFrame:
        """Gives a table of boxes on the grid, without those of no sample and those that the lens model cannot place."""
        boxes = np.column_stack([found[key] for key in BOX])
        on_grid = to_grid(self.calibration, view, boxes)
        places = named(BOX, on_grid)
        if view == "frame":
            places |= named(FRAME_BOX, boxes)
        table = box_table(frame=found["frame"], label=labels, confidence=found["confidence"], **places)
        table = table.assign(stated_moving=np.nan)

        is_sampled = table["frame"].isin(self.samples["frame"])
        is_placed = np.isfinite(on_grid).all(axis=1)
        table = table[is_sampled & is_placed]
        rows = np.searchsorted(self.samples["frame"], table["frame"])
        table = table.assign(t_us=self.samples["t_us"][rows])
        return table.sort_values("frame", kind="stable", ignore_index=True)
