"""Gathers all that has seen faces, plates, people and vehicles in a view, and gives the regions to hide."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from evmill.anonymising.regions import KINDS, Region, regions_to_blur
from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.labels import Detections, Labels
from evmill.artifacts.publishing import Sensitive
from evmill.config.params import Params
from evmill.engine.settings import StepSettings
from evmill.geometry.boxes import map_boxes
from evmill.steps.scopes import View

FACE = "<face>"
"""The class name of a face. The brackets keep it apart from a detector's own class names."""
PLATE = "<plate>"
"""The class name of a number plate."""

_Columns = dict[str, Array]


class RegionSettings(StepSettings):
    """The settings that decide where to blur. The steps for frames and for events share them."""

    kinds: dict[str, str]
    """Which of `KINDS` each class is taken for, by its name in lower case."""
    box_confidence: float
    hold_ms: float

    @classmethod
    def of_view(cls, view: View, **values: object) -> Self | None:
        """Gives a view's settings, or None if anonymising is off. `values` are for the fields that a subclass adds."""
        params = view.params
        if not params.anonymise.enabled:
            return None
        return cls.taking(params.anonymise, params.triplets, kinds=_kinds_of_classes(params), **values)


@dataclass(frozen=True)
class Sightings:
    """The inputs from which a view's regions follow."""

    samples: Samples
    labels: Labels
    found: Sensitive | None
    detections: Detections | None

    def regions(self, settings: RegionSettings) -> Iterator[list[Region]]:
        """Gives each sample's regions, on the grid."""
        samples = self.samples.table.read()
        tables = self._box_tables(settings)
        frames = np.concatenate([table["frame"] for table in tables])
        boxes = np.concatenate([_boxes(table) for table in tables])
        names = np.concatenate([table["name"] for table in tables])

        kinds = np.array([settings.kinds.get(name.lower()) for name in names], object)
        is_usable = np.isin(frames, samples["frame"]) & (boxes[:, 2:] > 0).all(axis=1)
        found = {}
        for kind in KINDS:
            is_chosen = is_usable & (kinds == kind)
            found[kind] = _by_sample(boxes[is_chosen], frames[is_chosen], samples["frame"])
        return regions_to_blur(found, samples["t_us"], settings.hold_ms * 1000)

    def _box_tables(self, settings: RegionSettings) -> list[_Columns]:
        """Reads every table of boxes. Each comes with its boxes on the grid, and its classes under `name`."""
        tables = []
        if self.found:
            tables.append(_confident(self.found.boxes.read(), settings))

        labelled = self.labels.boxes.read()
        tables.append(labelled | {"name": labelled["label"]})
        if self.labels.ignored.exists():  # a crowd has faces too
            ignored = self.labels.ignored.read()
            tables.append(ignored | {"name": ignored["label"]})

        if self.detections:
            in_frames = _confident(self.detections.boxes.read(), settings)
            on_grid = map_boxes(self.samples.calibration.read().frame_to_grid, _boxes(in_frames))
            tables.append(in_frames | dict(zip("xywh", on_grid.T, strict=True)))
        return tables


def _kinds_of_classes(params: Params) -> dict[str, str]:
    """Gives the kind of each class name in lower case. A dataset's class and its aliases share the kind of any."""
    kinds = {FACE: "face", PLATE: "plate"}
    for kind in ("people", "vehicles", "either"):
        for name in getattr(params.anonymise, kind):
            kinds[name.lower()] = kind

    for name, aliases in params.labels.classes.items():
        names = [word.lower() for word in (name, *aliases)]
        known = [kinds[word] for word in names if word in kinds]
        if known:
            kinds = dict.fromkeys(names, known[0]) | kinds
    return kinds


def _boxes(table: _Columns) -> Array:
    """Gives a table's boxes as an array of shape (boxes, 4)."""
    return np.column_stack([table[name] for name in "xywh"]).astype(np.float64)


def _confident(table: _Columns, settings: RegionSettings) -> _Columns:
    """Keeps the rows of a table of detections that reach `box_confidence`."""
    is_confident = table["confidence"] >= settings.box_confidence
    return {name: column[is_confident] for name, column in table.items()}


def _by_sample(boxes: Array, frames: Array, sample_frames: Array) -> list[Array]:
    """Divides boxes into one array for each sample. Each box's frame is one of the rising `sample_frames`."""
    order = np.argsort(frames, kind="stable")
    return np.split(boxes[order], np.searchsorted(frames[order], sample_frames[1:]))
