"""Works on the tracks in a table of boxes: numbers them, chooses among them, and fills their gaps."""

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import unsuppressed
from evmill.labels.table import BOX, FRAME_BOX, box_table, rows_by_frame
from evmill.labels.tracking.trackers import track_emot, track_sort

_SAME_OBJECT_IOU = 0.7
"""Two boxes in one frame that overlap this much show one object. Less would merge people who walk together."""


def without_doubles(detections: pd.DataFrame) -> pd.DataFrame:
    """Keeps the best box of each object. A detector may box one object twice, as a car and as a truck."""
    boxes = detections[BOX].to_numpy()
    scores = detections["confidence"].to_numpy()
    is_kept = np.zeros(len(detections), bool)
    for rows in rows_by_frame(detections).values():
        best = unsuppressed(boxes[rows], scores[rows], _SAME_OBJECT_IOU)
        is_kept[rows[best]] = True
    return detections[is_kept].reset_index(drop=True)


def with_track_ids(detections: pd.DataFrame, examined: Array, tracker: str, patience: int, high: float) -> pd.DataFrame:
    """Sets each detection's `track_id`, by SORT if `tracker` is "sort" and otherwise by EMOT's tracker.

    `examined` are the frames that the detector saw, and `patience` is how many of them a track may miss. EMOT's tracker
    matches the scores above `high` first.
    """
    rows_of = rows_by_frame(detections)
    no_rows = np.empty(0, np.int64)
    examined_rows = [rows_of.get(frame, no_rows) for frame in examined.tolist()]
    boxes = detections[BOX].to_numpy()
    scores = detections["confidence"].to_numpy()

    frames = ((boxes[rows], scores[rows]) for rows in examined_rows)
    ids_by_frame = track_sort(frames, patience) if tracker == "sort" else track_emot(frames, patience, high)

    track_ids = np.full(len(detections), -1, np.int64)
    for rows, ids in zip(examined_rows, ids_by_frame, strict=True):
        track_ids[rows] = ids
    return detections.assign(track_id=track_ids)


def confident_tracks(tracked: pd.DataFrame, confidence: float, least_frames: int) -> pd.DataFrame:
    """Keeps every box of the tracks that reach the confidence in at least `least_frames` frames."""
    is_confident = tracked["confidence"] >= confidence
    confident_frames = is_confident.groupby(tracked["track_id"]).transform("sum")
    return tracked[confident_frames >= least_frames]


def with_voted_classes(tracked: pd.DataFrame) -> pd.DataFrame:
    """Gives all boxes of each track the class whose confidences have the highest sum."""
    votes = tracked.groupby(["track_id", "label"], as_index=False)["confidence"].sum()
    winners = votes.sort_values("confidence", kind="stable").groupby("track_id")["label"].last()
    labels = tracked["track_id"].map(winners).astype(object)
    return tracked.assign(label=labels).reset_index(drop=True)


def between_boxes(tracked: pd.DataFrame, frames: Array, t_us: Array, max_gap_us: float) -> pd.DataFrame:
    """Interpolates each track at those of the frames whose time `t_us` lies strictly between two of its boxes.

    The two boxes must be at most `max_gap_us` apart. A new box takes the lower of their confidences, and its other
    columns from the nearer one.
    """
    ordered = tracked.sort_values(["track_id", "t_us"], kind="stable")
    boxes_us = ordered["t_us"].to_numpy()
    ids = ordered["track_id"].to_numpy()
    is_gap = (ids[1:] == ids[:-1]) & (np.diff(boxes_us) <= max_gap_us)
    gap_starts = np.flatnonzero(is_gap)

    # Each new box has a row in `frames`, and the rows of the boxes before and after it in `ordered`.
    firsts = np.searchsorted(t_us, boxes_us[gap_starts], "right")
    ends = np.searchsorted(t_us, boxes_us[gap_starts + 1], "left")
    before = np.repeat(gap_starts, ends - firsts)
    if not len(before):
        return box_table()
    after = before + 1
    frame_rows = np.concatenate([np.arange(first, end) for first, end in zip(firsts, ends, strict=True)])

    time_share = (t_us[frame_rows] - boxes_us[before]) / (boxes_us[after] - boxes_us[before])
    nearer = np.where(time_share > 0.5, after, before)
    filled = ordered.iloc[nearer].reset_index(drop=True)
    boxes = ordered[BOX + FRAME_BOX].to_numpy()
    filled[BOX + FRAME_BOX] = _interpolated(boxes[before], boxes[after], time_share)

    scores = ordered["confidence"].to_numpy()
    confidence = np.minimum(scores[before], scores[after])
    return filled.assign(frame=frames[frame_rows], t_us=t_us[frame_rows], confidence=confidence, source="interpolated")


def renumbered(table: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """Numbers the tracks from 1, in the order in which they appear in `first`, and then the others."""
    old_ids = pd.unique(np.concatenate([first["track_id"], table["track_id"]]))
    positions = pd.Index(old_ids).get_indexer(table["track_id"])
    return table.assign(track_id=positions.astype(np.int64) + 1)


def _interpolated(earlier: Array, later: Array, time_share: Array) -> Array:
    """Gives the boxes at a share of the time between two, in perspective.

    In steady motion it is the inverse of a box's height that changes evenly, and not the height itself.
    """
    later_weight = time_share * earlier[:, 3]
    earlier_weight = (1 - time_share) * later[:, 3]
    way_share = later_weight / np.maximum(later_weight + earlier_weight, 1e-9)
    return np.asarray(earlier + way_share[:, None] * (later - earlier))
