"""How far the parts of each frame move on the grid: to undo a rolling shutter, and to meet their events.

A frame's moves are an array of (rows, columns, 2) in grid pixels, with one vector for each of the cells that tile the
grid. Boxes are rows of left, top, width and height, and `frames` has the frame number of each box.
"""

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
"""Moves are stored as int16 in this many steps a pixel, which holds moves of up to 2,048 px."""


class Shutter(Artifact):
    """Holds the moves that undo a rolling shutter. It has moves only if the shutter `is_rolling`."""

    is_private = False
    table = Images("moves.parquet", ["frame"], ["moves"], least_group=16)
    seen = MaskFile("seen.png")
    """True for the cells that nearly always show a visible part of the frame."""
    info = Json("info.json", "readout_us")

    @cached_property
    def is_rolling(self) -> bool:
        return bool(self.info.read()["readout_us"])

    @staticmethod
    def packed(moves_px: Array) -> bytes:
        """Encodes one frame's moves for `table`."""
        steps = np.rint(moves_px * _STEPS_PER_PX)
        return pack_array(steps.astype(np.int16))

    def moves_px(self, rows: Array) -> Iterator[Array | None]:
        """Gives the moves of the samples in these ascending rows, or None for each if the shutter is not rolling."""
        if not self.is_rolling:
            return repeat(None, len(rows))
        packed = self.table.open().cells("moves", rows.tolist())
        return map(_unpacked_moves, packed)

    def moved(self, boxes: Array, frames: Array, size: Size, sign: int) -> Array:
        """Moves boxes on the grid to their sample's instant, or with a `sign` of -1 back to their rows' times."""
        if not self.is_rolling:
            return boxes

        frames_with_boxes = np.unique(frames)
        stored_frames = list(self.table.open().cells("frame"))
        rows = np.searchsorted(stored_frames, frames_with_boxes)

        moved = boxes.astype(np.float64)
        for frame, moves_px in zip(frames_with_boxes, self.moves_px(rows), strict=True):
            assert moves_px is not None
            in_frame = frames == frame
            at_instant = boxes[in_frame]
            if sign > 0:
                # A move is stored where it ends, so a first step finds the place at which to look it up.
                at_instant = at_instant + box_moves_px(at_instant, moves_px, size)
            moved[in_frame] += sign * box_moves_px(at_instant, moves_px, size)
        return moved


@dataclass(frozen=True)
class FrameMoves:
    """Applies both corrections together. Where neither applies, pictures and boxes pass through unchanged."""

    shutter: Shutter | None
    parallax: Parallax | None

    def moves_px(self, rows: Array) -> Iterator[Array | None]:
        """Gives the summed moves of the samples in these ascending rows, or None for each that has none."""
        shutter_moves = _moves_or_none(self.shutter, rows)
        parallax_moves = _moves_or_none(self.parallax, rows)
        return map(_added, shutter_moves, parallax_moves)

    def onto_events(self, boxes: Array, frames: Array, track_ids: Array, size: Size) -> Array:
        """Moves boxes that `frame_to_grid` brought from the frames to where the dataset's pictures show them."""
        if self.shutter:
            boxes = self.shutter.moved(boxes, frames, size, sign=1)
        if self.parallax:
            boxes = self.parallax.onto_events(boxes, frames, track_ids)
        return boxes

    def onto_frames(self, boxes: Array, frames: Array, size: Size) -> Array:
        """Moves boxes on the grid so that `grid_to_frame` takes them to their place in the frame."""
        if self.parallax:
            boxes = self.parallax.onto_frames(boxes, frames)
        if self.shutter:
            boxes = self.shutter.moved(boxes, frames, size, sign=-1)
        return boxes


def _unpacked_moves(data: bytes) -> Array:
    return unpack_array(data).astype(np.float32) / _STEPS_PER_PX


def _moves_or_none(correction: Shutter | Parallax | None, rows: Array) -> Iterator[Array | None]:
    if correction is None:
        return repeat(None, len(rows))
    return correction.moves_px(rows)


def _added(first: Array | None, second: Array | None) -> Array | None:
    """Adds two sets of moves, in the cells of the finer one. Either may be None."""
    if first is None:
        return second
    if second is None:
        return first
    coarse, fine = sorted([first, second], key=np.size)
    rows, columns = fine.shape[:2]
    return fine + cv2.resize(coarse, (columns, rows))
