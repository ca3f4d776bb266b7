"""A sequence's boxes from each source, on its grid."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.labels import Detections, EventDetections
from evmill.artifacts.sensors import Frames
from evmill.config.exports import LabelSource
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.formats.boxes.box_files import FileBox, read_boxes
from evmill.geometry.rig import Calibration
from evmill.labels.grid import to_grid
from evmill.labels.imported import dataset_class, frames_of_images
from evmill.labels.table import BOX, FRAME_BOX, box_table, named
from evmill.labels.tracks import class_lookup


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
        boxes = np.column_stack([found[key] for key in BOX])
        view = "grid" if isinstance(detections, EventDetections) else "frame"
        table = self._placed(view, boxes, frame=found["frame"], label=labels, confidence=found["confidence"])
        examined = np.isin(self.samples["frame"], detections.examined.read()["frame"])
        return table[table["label"] != ""].reset_index(drop=True), examined

    def imported(self, path: Path, source: LabelSource, raw: Frames | None) -> tuple[pd.DataFrame, Array]:
        """The boxes of the sequence's own label file, and for each sample whether the file covers it."""
        calibration = self.calibration
        view = source.view or ("event" if calibration.frame_camera is None else "frame")
        camera = calibration.frame_camera if view == "frame" else calibration.event_camera
        if view != "grid" and camera is None:
            raise EvmillError(f"{self.task.name}: its labels have `view: {view}`, but it has no such camera.")
        size = camera.size if camera and view != "grid" else calibration.grid_size
        found = read_boxes(path, source.format, source.classes, size)
        if raw and not found.is_timed:
            listed = raw.table.read()
            frames = frames_of_images(found, listed["frame"], listed["t_us"], listed["file"].tolist())
        else:
            frames = frames_of_images(
                found, self.samples["frame"], self.samples["t_us"], [""] * len(self.samples["frame"])
            )
        ignored = {name.lower() for name in source.ignore} - set(self.lookup)
        boxes = [b for b in found.boxes if b.image in frames and b.label.lower() not in ignored and b.confidence != 0]
        if skipped := sum(box.label.lower() in ignored for box in found.boxes):
            self.task.notes.warn(f"{skipped:,} imported boxes of {', '.join(sorted(ignored))} are ignored.")
        table = self._from_file(view, [box._replace(image=frames[box.image]) for box in boxes])
        covered = np.isin(self.samples["frame"], list(frames.values()))
        if found.format in ("mot", "npy") and frames:  # these cannot list an empty frame
            covered = (self.samples["frame"] >= min(frames.values())) & (self.samples["frame"] <= max(frames.values()))
        return table.assign(source="imported"), covered

    def _from_file(self, view: str, boxes: list[FileBox]) -> pd.DataFrame:
        return self._placed(
            view,
            np.array([box.box for box in boxes], np.float64).reshape(-1, 4),
            frame=[box.image for box in boxes],
            track_id=[box.track_id for box in boxes],
            label=[dataset_class(box, self.lookup) for box in boxes],
            confidence=[box.confidence for box in boxes],
            stated_moving=[np.nan if box.moving is None else float(box.moving) for box in boxes],
        )

    def _placed(self, view: str, boxes: Array, stated_moving: object = np.nan, **columns: object) -> pd.DataFrame:
        """Boxes of frames that are no samples, and boxes that the lens model cannot place, fall away."""
        on_grid = to_grid(self.calibration, view, boxes)
        table = box_table(**columns, **named(BOX, on_grid), **(named(FRAME_BOX, boxes) if view == "frame" else {}))
        table = table.assign(stated_moving=np.asarray(stated_moving, np.float64) * np.ones(len(table)))
        table = table[table["frame"].isin(self.samples["frame"]) & np.isfinite(on_grid).all(axis=1)]
        t_us = self.samples["t_us"][np.searchsorted(self.samples["frame"], table["frame"])]
        return table.assign(t_us=t_us).sort_values("frame", kind="stable", ignore_index=True)
