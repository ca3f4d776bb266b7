"""How far the parts of each frame move on the grid: to undo a rolling shutter, and to meet their events."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.base import Artifact
from evmill.artifacts.cuts import MaskFile
from evmill.artifacts.files import Images, Json
from evmill.artifacts.parallax import Parallax
from evmill.geometry.shutter import box_moves_px
from evmill.inputs.frames.images import pack_array, unpack_array

_STEPS_PER_PX = 16


class Shutter(Artifact):
    """It has moves only if the shutter `is_rolling`."""

    is_private = False
    table = Images("moves.parquet", ["frame"], ["moves"], 16)
    seen = MaskFile("seen.png")
    """True for the cells that nearly always show a visible part of the frame."""
    info = Json("info.json", "readout_us")

    @cached_property
    def is_rolling(self) -> bool:
        return bool(self.info.read()["readout_us"])

    @staticmethod
    def packed(moves_px: Array) -> bytes:
        return pack_array(np.rint(moves_px * _STEPS_PER_PX).astype(np.int16))

    def moves_px(self, rows: Array) -> Iterator[Array | None]:
        """Gives the moves of rising rows of the samples, in cells that tile the grid."""
        if not self.is_rolling:
            return repeat(None, len(rows))
        cells = self.table.open().cells("moves", rows.tolist())
        return (unpack_array(data).astype(np.float32) / _STEPS_PER_PX for data in cells)

    def moved(self, boxes: Array, frames: Array, size: Size, sign: int) -> Array:
        """Moves boxes on the grid to the sample's instant, or with a `sign` of -1 back to their rows' times."""
        if not self.is_rolling:
            return boxes
        moved = boxes.astype(np.float64)
        wanted = np.unique(frames)
        rows = np.searchsorted(list(self.table.open().cells("frame")), wanted)
        for frame, moves_px in zip(wanted, self.moves_px(rows), strict=True):
            assert moves_px is not None
            own = boxes[frames == frame]
            at_instant = own + box_moves_px(own, moves_px, size) if sign > 0 else own
            moved[frames == frame] += sign * box_moves_px(at_instant, moves_px, size)
        return moved


@dataclass(frozen=True)
class FrameMoves:
    """Both corrections together. Where neither applies, pictures and boxes pass through unchanged."""

    shutter: Shutter | None
    parallax: Parallax | None

    def moves_px(self, rows: Array) -> Iterator[Array | None]:
        """Gives the moves of rising rows of the samples, in cells that tile the grid, or None where there are none."""
        parts = [part.moves_px(rows) for part in (self.shutter, self.parallax) if part]
        return map(_added, *parts) if parts else repeat(None, len(rows))

    def onto_events(self, boxes: Array, frames: Array, track_ids: Array, size: Size) -> Array:
        """Moves boxes that `frame_to_grid` brought from the frames to where the dataset's pictures show them."""
        if self.shutter:
            boxes = self.shutter.moved(boxes, frames, size, 1)
        return self.parallax.onto_events(boxes, frames, track_ids) if self.parallax else boxes

    def onto_frames(self, boxes: Array, frames: Array, size: Size) -> Array:
        """Moves boxes on the grid so that `grid_to_frame` takes them to their place in the frame."""
        if self.parallax:
            boxes = self.parallax.onto_frames(boxes, frames)
        return self.shutter.moved(boxes, frames, size, -1) if self.shutter else boxes


def _added(*parts: Array | None) -> Array | None:
    given = sorted((part for part in parts if part is not None), key=np.size)
    if len(given) < 2:
        return given[0] if given else None
    coarse, fine = given
    return fine + cv2.resize(coarse, fine.shape[1::-1])
