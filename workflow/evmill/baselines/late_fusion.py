"""Gives the rows of TUMTraf Event's Table VI that need no training: the RGB detector, and the two late fusions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evmill.geometry.boxes import areas, clip
from evmill.geometry.warp import grey
from evmill.labels.policy import Policy, Timeline, label_by_fusion
from evmill.labels.table import BOX, rows_by_frame
from evmill.labels.tracking.fusion import in_motion_mask
from evmill.outputs.exports.view import ExportView, Run

_LEAST_AREA_PX = 4
"""A box with no more pixels than this on the grid shows nothing of its object."""


def rgb_boxes(detections: pd.DataFrame, view: ExportView, run: Run) -> pd.DataFrame:
    """Cuts the RGB detector's boxes in a run to the grid, and sets `moving` by the paper's motion mask."""
    table = detections.copy()
    table[BOX] = clip(table[BOX].to_numpy(), view.size)
    table = table[areas(table[BOX].to_numpy()) > _LEAST_AREA_PX].reset_index(drop=True)

    sequence = view.sequence
    boxes = table[BOX].to_numpy()
    box_rows_by_frame = rows_by_frame(table)
    is_moving = np.zeros(len(table), bool)
    for row, frame in run.frames["frame"].items():
        if frame not in box_rows_by_frame:
            continue
        neighbour = row - 1 if row else min(1, len(sequence) - 1)
        picture = grey(np.asarray(sequence[row].rgb))
        other_picture = grey(np.asarray(sequence[neighbour].rgb))
        box_rows = box_rows_by_frame[frame]
        is_moving[box_rows] = in_motion_mask(boxes[box_rows], picture, other_picture)
    return table.assign(moving=is_moving)


def late_fusions(rgb: pd.DataFrame, event: pd.DataFrame, run: Run, policy: Policy) -> dict[str, pd.DataFrame]:
    """Gives the boxes of Simple and of Spatiotemporal Late Fusion in a run, under the paper's names for them."""
    frames = run.frames["frame"].to_numpy()
    timeline = Timeline(frames, run.frames["t_us"].to_numpy(), examined=np.ones(len(frames), bool))
    return {
        "SLF": label_by_fusion(rgb, event, timeline, replace(policy, fusion="slf")),
        "STLF": label_by_fusion(rgb, event, timeline, replace(policy, fusion="stlf")),
    }
