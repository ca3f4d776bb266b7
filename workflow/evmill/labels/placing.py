"""Puts boxes where the dataset's images show their objects: on their events, within the grid, and outside the masks."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.boxes import map_boxes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.corrections_file import Correction
from evmill.labels.grid import clipped, is_masked, to_grid
from evmill.labels.reviewing.corrections import with_corrections
from evmill.labels.table import BOX, FRAME_BOX

_UNCORRECTED_BOX = [f"own_{name}" for name in BOX]
"""These columns keep a box while corrections are matched to its place in the frame."""


class BoxMoves(Protocol):
    """Moves boxes on the grid by the corrections of the rolling shutter and of parallax."""

    def onto_events(self, boxes: Array, frames: Array, track_ids: Array, size: Size) -> Array:
        """Moves boxes that `frame_to_grid` brought from the frames to where the dataset's pictures show them."""

    def onto_frames(self, boxes: Array, frames: Array, size: Size) -> Array:
        """Moves boxes so that `grid_to_frame` takes them to their place in the frame."""


@dataclass(frozen=True)
class PlacedBoxes:
    """Boxes in their final places, and how many were dropped on the way."""

    boxes: pd.DataFrame
    outside: int
    """The number that lay outside the grid."""
    masked: int
    """The number that lay under a mask."""


@dataclass(frozen=True)
class BoxPlacer:
    """Places the boxes of one view.

    A box that has a `FRAME_BOX` came from the frames. Until `final` it lies where `frame_to_grid` put it.
    """

    samples: dict[str, Array]
    calibration: Calibration
    moves: BoxMoves
    visible: Array
    """True for the pixels of the grid that no mask hides."""

    def final(self, table: pd.DataFrame) -> PlacedBoxes:
        """Gives the boxes their samples' times, moves them onto the events, and cuts them to what is visible."""
        rows = np.searchsorted(self.samples["frame"], table["frame"])
        timed = table.assign(t_us=self.samples["t_us"][rows])
        moved = self.with_frame_boxes(self.on_events(timed))
        within = clipped(moved, self.calibration)
        shown = self.unmasked(within).reset_index(drop=True)
        return PlacedBoxes(shown, outside=len(table) - len(within), masked=len(within) - len(shown))

    def corrected(self, model: pd.DataFrame, corrections: dict[int, Correction]) -> pd.DataFrame:
        """Applies a reviewer's corrections. They are matched to the boxes in the frames, as the reviewer saw them."""
        table = model.copy()
        table[_UNCORRECTED_BOX] = model[BOX].to_numpy()
        table[BOX] = self._as_in_frames(model)
        table = with_corrections(table, corrections, partial(to_grid, self.calibration))

        uncorrected = table[_UNCORRECTED_BOX].to_numpy(float)
        table[BOX] = np.where(np.isnan(uncorrected), table[BOX].to_numpy(), uncorrected)
        return table.drop(columns=_UNCORRECTED_BOX)

    def on_events(self, table: pd.DataFrame) -> pd.DataFrame:
        """Moves the boxes that came from the frames onto their events."""
        table = table.copy()
        is_from_frames = table["frame_x"].notna()
        if is_from_frames.any():
            own = table[is_from_frames]
            table.loc[is_from_frames, BOX] = self.moves.onto_events(
                own[BOX].to_numpy(), own["frame"].to_numpy(), own["track_id"].to_numpy(), self.calibration.grid_size
            )
        return table

    def with_frame_boxes(self, table: pd.DataFrame) -> pd.DataFrame:
        """Gives a `FRAME_BOX` also to the boxes that did not come from the frames, if there are frames."""
        if self.calibration.frame_camera is None:
            return table
        is_on_events = table["frame_x"].isna()
        if not is_on_events.any():
            return table
        on_grid = self._as_in_frames(table[is_on_events])
        table = table.copy()
        table.loc[is_on_events, FRAME_BOX] = map_boxes(self.calibration.grid_to_frame, on_grid)
        return table

    def unmasked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Gives the boxes of which the masks hide half at most."""
        return table[~is_masked(table[BOX].to_numpy(), self.visible)]

    def _as_in_frames(self, table: pd.DataFrame) -> Array:
        """Gives (N, 4) boxes on the grid, each where `frame_to_grid` would put it if it had come from the frames."""
        boxes = table[BOX].to_numpy(copy=True)
        is_on_events = table["frame_x"].isna().to_numpy()
        if is_on_events.any():
            frames = table["frame"].to_numpy()[is_on_events]
            boxes[is_on_events] = self.moves.onto_frames(boxes[is_on_events], frames, self.calibration.grid_size)
        return boxes
