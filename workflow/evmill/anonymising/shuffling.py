"""Hides what events show inside blurred regions: each gets a random place in its cell, and keeps its time.

The new place follows from the event's cell and its number in the file alone, so nothing leads back to the old one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.geometry.boxes import pixel_slices

_TRIES = 8
"""A place that lies under the mask is drawn anew, up to this many times in all. Then the event stays where it was."""
_WHOLE_SENSOR_CELLS = 6
"""When the whole sensor is shuffled, this many cells lie across its shorter side."""


@dataclass(frozen=True)
class Patch:
    """A box in which all detail below `cell_px` is to be lost."""

    box: Array
    cell_px: float

    @classmethod
    def whole(cls, size: Size) -> "Patch":
        """Gives the patch that covers a whole sensor, for the times at which no detector looked."""
        return cls(np.array([-0.5, -0.5, *size]), min(size) / _WHOLE_SENSOR_CELLS)


def shuffled(events: Events, patches: Sequence[Patch], visible: Array, rng: np.random.Generator) -> Events:
    """Gives the events with a new place for each that lies in a patch, the patches being in the sensor's pixels.

    `visible` has the sensor's shape, and is False under its mask.
    """
    x = events.x.copy()
    y = events.y.copy()
    height, width = visible.shape
    for patch in sorted(patches, key=lambda patch: patch.cell_px):
        row_slice, column_slice = pixel_slices(patch.box)
        rows = range(height)[row_slice]
        columns = range(width)[column_slice]
        waiting = np.flatnonzero(_is_in(x, columns) & _is_in(y, rows))

        for _ in range(_TRIES):
            if not len(waiting):
                break
            new_x = _random_in_cells(x[waiting], columns, patch.cell_px, rng)
            new_y = _random_in_cells(y[waiting], rows, patch.cell_px, rng)
            is_visible = visible[new_y, new_x]
            moved = waiting[is_visible]
            x[moved] = new_x[is_visible]
            y[moved] = new_y[is_visible]
            waiting = waiting[~is_visible]
    return Events(events.t, x, y, events.p)


def _is_in(values: Array, span: range) -> Array:
    return (values >= span.start) & (values < span.stop)


def _random_in_cells(values: Array, span: range, cell_px: float, rng: np.random.Generator) -> Array:
    """Divides a span of pixels along one axis into cells, and draws a pixel from the cell of each value."""
    count = max(int(len(span) / cell_px), 1)
    edges = np.linspace(span.start, span.stop, count + 1).astype(np.int64)
    cells = np.searchsorted(edges, values, "right") - 1
    offsets = rng.random(len(values)) * np.diff(edges)[cells]
    return np.asarray(edges[cells] + offsets).astype(np.int64)
