"""Puts reviewed boxes in the place of the model's."""

from collections import Counter

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.labels.table import BOX, join, rows_by_frame
from evmill.labels.tracking import assign

_SAME_OBJECT_IOU = 0.3


def apply_corrections(model: pd.DataFrame, corrected: pd.DataFrame, reviewed_frames: Array) -> pd.DataFrame:
    """A reviewed frame has the reviewer's boxes and no others.

    The model's ids change with the detector, so each reviewed track takes the id of the model track that it overlaps
    most. That way a track runs on through the frames that nobody reviewed.
    """
    ours, theirs = corrected["track_id"].to_numpy(copy=True), model["track_id"].to_numpy()
    untracked = ours < 0
    ours[untracked] = ours.max(initial=0) + 1 + np.arange(untracked.sum())
    model_rows, meetings = rows_by_frame(model), Counter[tuple[int, int]]()
    our_boxes, their_boxes = corrected[BOX].to_numpy(), model[BOX].to_numpy()
    frames_of: dict[int, set[int]] = {}
    for frame, rows in rows_by_frame(corrected).items():
        others = model_rows.get(frame, np.empty(0, int))
        pairs = assign(iou(our_boxes[rows], their_boxes[others]), _SAME_OBJECT_IOU)
        meetings.update((ours[rows[row]], theirs[others[column]]) for row, column in pairs)
        for number in ours[rows]:
            frames_of.setdefault(number, set()).add(frame)
    links: dict[int, int] = {}
    taken: dict[int, set[int]] = {}
    for (our_id, their_id), _ in meetings.most_common():
        if our_id not in links and not frames_of[our_id] & taken.setdefault(their_id, set()):
            links[our_id] = their_id
            taken[their_id] |= frames_of[our_id]
    fresh = theirs.max(initial=0) + 1
    ids = np.array([links.get(number, fresh + number) for number in ours], np.int64)
    return join([model[~model["frame"].isin(reviewed_frames)], corrected.assign(track_id=ids, source="corrected")])
