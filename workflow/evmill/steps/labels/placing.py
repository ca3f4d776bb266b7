"""Puts boxes where the dataset's images show their objects: on their events, within the grid, and outside the masks."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.frame_moves import FrameMoves
from evmill.geometry.boxes import map_boxes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.corrections_file import Correction
from evmill.labels.grid import clipped, is_masked, to_grid
from evmill.labels.reviewing.corrections import with_corrections
from evmill.labels.table import BOX, FRAME_BOX

_OWN_BOX = [f"own_{name}" for name in BOX]


@dataclass(frozen=True)
class Placing:
    """A box that has a `FRAME_BOX` came from the frames, and lies where `frame_to_grid` put it until `final`."""

    samples: dict[str, Array]
    calibration: Calibration
    moves: FrameMoves
    visible: Array

    def corrected(self, model: pd.DataFrame, corrections: dict[int, Correction]) -> pd.DataFrame:
        """A reviewer saw every box in the frames, so that is where corrections are matched to them."""
        table = model.copy()
        table[_OWN_BOX] = model[BOX].to_numpy()
        table[BOX] = self._as_in_frames(model)
        table = with_corrections(table, corrections, partial(to_grid, self.calibration))
        own = table[_OWN_BOX].to_numpy(float)
        table[BOX] = np.where(np.isnan(own), table[BOX].to_numpy(), own)
        return table.drop(columns=_OWN_BOX)

    def on_events(self, table: pd.DataFrame) -> pd.DataFrame:
        table, is_from_frames = table.copy(), table["frame_x"].notna()
        if is_from_frames.any():
            boxes, frames, ids = (table.loc[is_from_frames, key].to_numpy() for key in (BOX, "frame", "track_id"))
            table.loc[is_from_frames, BOX] = self.moves.onto_events(boxes, frames, ids, self.calibration.grid_size)
        return table

    def with_frame_boxes(self, table: pd.DataFrame) -> pd.DataFrame:
        """Boxes that did not come from the frames get their place in them too."""
        if self.calibration.frame_camera is None:
            return table
        table, stated = table.copy(), table[FRAME_BOX].to_numpy()
        found = map_boxes(self.calibration.grid_to_frame, self._as_in_frames(table))
        table[FRAME_BOX] = np.where(np.isnan(stated), found, stated)
        return table

    def unmasked(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[~is_masked(table[BOX].to_numpy(), self.visible)]

    def final(self, table: pd.DataFrame) -> tuple[pd.DataFrame, int, int]:
        """With the numbers of boxes that lay outside the grid, and under a mask."""
        table = table.assign(t_us=self.samples["t_us"][np.searchsorted(self.samples["frame"], table["frame"])])
        within = clipped(self.with_frame_boxes(self.on_events(table)), self.calibration)
        hidden = is_masked(within[BOX].to_numpy(), self.visible)
        return within[~hidden].reset_index(drop=True), len(table) - len(within), int(hidden.sum())

    def _as_in_frames(self, table: pd.DataFrame) -> Array:
        boxes, is_own = table[BOX].to_numpy(copy=True), table["frame_x"].isna().to_numpy()
        if is_own.any():
            frames = table["frame"].to_numpy()[is_own]
            boxes[is_own] = self.moves.onto_frames(boxes[is_own], frames, self.calibration.grid_size)
        return boxes
