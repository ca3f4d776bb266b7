"""The parallax between a view's two cameras, at each sample."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Images, Json
from evmill.geometry.parallax import Field, onto_events, onto_frames
from evmill.inputs.frames.images import pack_array, unpack_array

_STEPS_PER_PX = 32
"""Shifts are stored as int16 in this many steps a pixel, which holds shifts of up to 1,024 px."""
_WEIGHT_STEPS = 50
"""Weights, which run from 0 to 1, are stored in this many steps."""


class Parallax(Artifact):
    """Holds each sample's field of parallax, if it `is_corrected`. Otherwise boxes pass through it unchanged."""

    is_private = False
    table = Images("fields.parquet", ["frame"], ["field"], least_group=16)
    info = Json("info.json", "corrected")

    @cached_property
    def _info(self) -> dict[str, Any]:
        return self.info.read()

    @property
    def is_corrected(self) -> bool:
        return bool(self._info["corrected"])

    @property
    def usual_moves_px(self) -> Array:
        """Gives the two ends of the range that most shifts lie in, as (2, 2): vectors in the middle of the grid."""
        range_px = [self._info["low_px"], self._info["high_px"]]
        return np.outer(range_px, self._info["direction"])

    @staticmethod
    def packed(field: Field) -> bytes:
        """Encodes one sample's field for `table`."""
        shift_steps = field.shift_px * _STEPS_PER_PX
        weight_steps = field.weight * _WEIGHT_STEPS
        planes = np.rint([shift_steps, weight_steps])
        return pack_array(planes.astype(np.int16))

    def moves_px(self, rows: Array) -> Iterator[Array | None]:
        """Gives the moves of the samples in these ascending rows, or None for each if nothing is corrected.

        A sample's moves have the shape (rows, columns, 2), in cells that tile the grid.
        """
        if not self.is_corrected:
            return repeat(None, len(rows))
        packed = self.table.open().cells("field", rows.tolist())
        return (self._unpacked(data).moves() for data in packed)

    def onto_events(self, boxes: Array, frames: Array, track_ids: Array) -> Array:
        """Moves boxes that `frame_to_grid` brought from the frames, each onto its own events."""
        if not self.is_corrected:
            return boxes
        return onto_events(boxes, frames, track_ids, self._field_reader())

    def onto_frames(self, boxes: Array, frames: Array) -> Array:
        """Moves boxes on the grid so that `grid_to_frame` takes them to their place in the frame."""
        if not self.is_corrected:
            return boxes
        return onto_frames(boxes, frames, self._field_reader())

    def _field_reader(self) -> Callable[[int], Field]:
        """Gives a function that reads the field of a frame, by the frame's number."""
        table = self.table.open()
        row_of = {frame: row for row, frame in enumerate(table.cells("frame"))}

        def read_field(frame: int) -> Field:
            return self._unpacked(table.cell(row_of[frame], "field"))

        return read_field

    def _unpacked(self, data: bytes) -> Field:
        shift_steps, weight_steps = unpack_array(data).astype(np.float32)
        width, height = self._info["size"]
        return Field(
            size=(width, height),
            epipole=np.array(self._info["epipole"]),
            shift_px=shift_steps / _STEPS_PER_PX,
            weight=weight_steps / _WEIGHT_STEPS,
        )
