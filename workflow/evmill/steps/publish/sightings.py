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
from evmill.engine.settings import StepSettings
from evmill.geometry.boxes import map_boxes
from evmill.steps.scopes import View

FACE, PLATE = "<face>", "<plate>"
"""Among the detector's own class names."""


class RegionSettings(StepSettings):
    kinds: dict[str, str]
    """What each class, by its name in lower case, is taken for."""
    box_confidence: float
    hold_ms: float

    @classmethod
    def of_view(cls, view: View, **values: object) -> Self | None:
        params, kinds = view.params, {FACE: "face", PLATE: "plate"}
        if not params.anonymise.enabled:
            return None
        for kind in ("people", "vehicles", "either"):
            kinds |= dict.fromkeys(map(str.lower, getattr(params.anonymise, kind)), kind)
        for name, others in params.labels.classes.items():
            names = [word.lower() for word in (name, *others)]
            if known := [kinds[word] for word in names if word in kinds]:
                kinds = dict.fromkeys(names, known[0]) | kinds
        return cls.taking(params.anonymise, params.triplets, kinds=kinds, **values)


@dataclass(frozen=True)
class Sightings:
    samples: Samples
    labels: Labels
    found: Sensitive | None
    detections: Detections | None

    def regions(self, settings: RegionSettings) -> Iterator[list[Region]]:
        """Gives each sample's regions, on the grid."""
        table, labelled = self.samples.table.read(), self.labels.boxes.read()
        tables = [_confident(self.found.boxes.read(), settings)] if self.found else []
        tables.append(labelled | {"name": labelled["label"]})
        if self.labels.ignored.exists():  # a crowd has faces too
            ignored = self.labels.ignored.read()
            tables.append(ignored | {"name": ignored["label"]})
        if self.detections:
            in_frames = _confident(self.detections.boxes.read(), settings)
            on_grid = map_boxes(self.samples.calibration.read().frame_to_grid, _boxes(in_frames))
            tables.append(in_frames | dict(zip("xywh", on_grid.T, strict=True)))
        by_kind = {kind: _by_sample(tables, kind, settings, table["frame"]) for kind in KINDS}
        return regions_to_blur(by_kind, table["t_us"], settings.hold_ms * 1000)


def _boxes(table: dict[str, Array]) -> Array:
    return np.column_stack([table[name] for name in "xywh"]).astype(np.float64)


def _confident(table: dict[str, Array], settings: RegionSettings) -> dict[str, Array]:
    return {name: column[table["confidence"] >= settings.box_confidence] for name, column in table.items()}


def _by_sample(tables: list[dict[str, Array]], kind: str, settings: RegionSettings, frames: Array) -> list[Array]:
    """Gives each sample's boxes of one kind, from all tables."""
    boxes = np.concatenate([_boxes(table) for table in tables])
    own_frames = np.concatenate([table["frame"] for table in tables])
    is_kind = np.array([settings.kinds.get(name.lower()) == kind for table in tables for name in table["name"]], bool)
    rows = np.flatnonzero(is_kind & np.isin(own_frames, frames) & (boxes[:, 2:] > 0).all(axis=1))
    rows = rows[np.argsort(own_frames[rows], kind="stable")]
    return np.split(boxes[rows], np.searchsorted(own_frames[rows], frames[1:]))
