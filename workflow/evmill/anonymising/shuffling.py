"""Hides what events show inside blurred regions: each gets a random place in its cell, and keeps its time.

The new place follows from the event's cell and its number in the file alone, so nothing leads back to the old one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evmill.anonymising.regions import Region
from evmill.arrays import Array, Events, Size
from evmill.geometry.boxes import centres, corners, from_corners, pixel_slices

_TRIES = 8
"""How often a place is drawn anew if it lies under the mask."""
_MOST_MOVE = 3
"""Between two samples a region moves by at most this many times its longer side, or it is another one."""
_BLIND_CELLS = 6
"""The cells across the sensor's shorter side, at times at which no detector looked."""


@dataclass(frozen=True)
class Patch:
    """A box in the sensor's pixels, in which all detail below `cell_px` is to be lost."""

    box: Array
    cell_px: float

    @classmethod
    def whole(cls, size: Size) -> "Patch":
        return cls(np.array([-0.5, -0.5, *size]), min(size) / _BLIND_CELLS)


def swept_regions(before: Sequence[Region], after: Sequence[Region]) -> list[Patch]:
    """Gives the patches that cover the regions of two samples in a row, and their way from one to the other."""
    patches = {}
    for own, others in ((before, after), (after, before)):
        for region in own:
            partner = _nearest(region, others) or region
            spans = corners(np.array([region.box, partner.box]))
            hull = from_corners(np.concatenate([spans[:, :2].min(axis=0), spans[:, 2:].max(axis=0)]))
            patches[tuple(hull)] = Patch(hull, max(region.cell_px, partner.cell_px))
    return list(patches.values())


def shuffled(events: Events, patches: Sequence[Patch], visible: Array, rng: np.random.Generator) -> Events:
    """Moves the events in each patch. `visible` has the sensor's shape, and is False under its mask."""
    x, y = events.x.copy(), events.y.copy()
    for patch in sorted(patches, key=lambda patch: patch.cell_px):
        rows, columns = (range(side)[part] for side, part in zip(visible.shape, pixel_slices(patch.box), strict=True))
        inside = np.flatnonzero((x >= columns.start) & (x < columns.stop) & (y >= rows.start) & (y < rows.stop))
        for _ in range(_TRIES):
            if not len(inside):
                break
            new_x = _within_cells(x[inside], columns, patch.cell_px, rng)
            new_y = _within_cells(y[inside], rows, patch.cell_px, rng)
            fits = visible[new_y, new_x]
            x[inside[fits]], y[inside[fits]] = new_x[fits], new_y[fits]
            inside = inside[~fits]
    return Events(events.t, x, y, events.p)


def _within_cells(values: Array, span: range, cell_px: float, rng: np.random.Generator) -> Array:
    """Draws, along one axis, a pixel from the cell of each value."""
    count = max(int(len(span) / cell_px), 1)
    edges = np.linspace(span.start, span.stop, count + 1).astype(np.int64)
    cells = np.searchsorted(edges, values, "right") - 1
    return np.asarray(edges[cells] + rng.random(len(values)) * np.diff(edges)[cells]).astype(np.int64)


def _nearest(region: Region, others: Sequence[Region]) -> Region | None:
    def distance_px(other: Region) -> float:
        return float(np.linalg.norm(centres(other.box) - centres(region.box)))

    nearest = min((other for other in others if other.kind == region.kind), key=distance_px, default=None)
    return nearest if nearest and distance_px(nearest) <= _MOST_MOVE * region.box[2:].max() else None
