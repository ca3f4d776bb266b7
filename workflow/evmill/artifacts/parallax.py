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
_WEIGHT_STEPS = 50


class Parallax(Artifact):
    """It has fields only if `is_corrected`. Otherwise boxes pass through it unchanged."""

    is_private = False
    table = Images("fields.parquet", ["frame"], ["field"], 16)
    info = Json("info.json", "corrected")

    @cached_property
    def _info(self) -> dict[str, Any]:
        return self.info.read()

    @property
    def is_corrected(self) -> bool:
        return bool(self._info["corrected"])

    @property
    def usual_moves_px(self) -> Array:
        """The two ends of the range that most shifts lie in, as vectors in the middle of the grid."""
        return np.outer([self._info["low_px"], self._info["high_px"]], self._info["direction"])

    @staticmethod
    def packed(field: Field) -> bytes:
        return pack_array(np.rint([field.shift_px * _STEPS_PER_PX, field.weight * _WEIGHT_STEPS]).astype(np.int16))

    def moves_px(self, rows: Array) -> Iterator[Array | None]:
        """Gives the moves of rising rows of the samples, in cells that tile the grid."""
        if not self.is_corrected:
            return repeat(None, len(rows))
        return (self._unpacked(data).moves() for data in self.table.open().cells("field", rows.tolist()))

    def onto_events(self, boxes: Array, frames: Array, track_ids: Array) -> Array:
        """Boxes that `frame_to_grid` brought from the frames, each moved onto its own events."""
        return onto_events(boxes, frames, track_ids, self._by_frame()) if self.is_corrected else boxes

    def onto_frames(self, boxes: Array, frames: Array) -> Array:
        """Boxes on the grid, moved so that `grid_to_frame` takes them to their place in the frame."""
        return onto_frames(boxes, frames, self._by_frame()) if self.is_corrected else boxes

    def _by_frame(self) -> Callable[[int], Field]:
        table = self.table.open()
        rows = {frame: row for row, frame in enumerate(table.cells("frame"))}
        return lambda frame: self._unpacked(table.cell(rows[frame], "field"))

    def _unpacked(self, data: bytes) -> Field:
        shift, weight = unpack_array(data).astype(np.float32)
        width, height = self._info["size"]
        return Field((width, height), np.array(self._info["epipole"]), shift / _STEPS_PER_PX, weight / _WEIGHT_STEPS)
