"""Labels from detections: by threshold, as in the papers, or by whole tracks."""

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import unsuppressed
from evmill.labels.table import BOX, FRAME_BOX, box_table, rows_by_frame
from evmill.labels.tracking import track_emot, track_sort

_SAME_OBJECT_IOU = 0.7


def without_doubles(detections: pd.DataFrame) -> pd.DataFrame:
    """A detector may box one object twice, as car and as truck. The better score stays."""
    boxes, scores = detections[BOX].to_numpy(), detections["confidence"].to_numpy()
    is_kept = np.zeros(len(detections), bool)
    for rows in rows_by_frame(detections).values():
        is_kept[rows[unsuppressed(boxes[rows], scores[rows], _SAME_OBJECT_IOU)]] = True
    return detections[is_kept].reset_index(drop=True)


def with_track_ids(detections: pd.DataFrame, examined: Array, tracker: str, patience: int, high: float) -> pd.DataFrame:
    """`examined` are the frames that the detector saw, and `patience` is how many of them a track may miss."""
    by_frame, nothing = rows_by_frame(detections), np.empty(0, np.int64)
    rows = [by_frame.get(frame, nothing) for frame in examined.tolist()]
    boxes, scores = detections[BOX].to_numpy(), detections["confidence"].to_numpy()
    frames = ((boxes[part], scores[part]) for part in rows)
    ids = track_sort(frames, patience) if tracker == "sort" else track_emot(frames, patience, high)
    numbers = np.full(len(detections), -1, np.int64)
    numbers[np.concatenate([nothing, *rows])] = np.concatenate([nothing, *ids])
    return detections.assign(track_id=numbers)


def confident_tracks(tracked: pd.DataFrame, confidence: float, least_frames: int) -> pd.DataFrame:
    """Every box of the tracks that have enough confident ones."""
    confident = (tracked["confidence"] >= confidence).groupby(tracked["track_id"]).transform("sum")
    return tracked[confident >= least_frames]


def with_voted_classes(kept: pd.DataFrame) -> pd.DataFrame:
    """Each track takes the class with the most summed confidence."""
    votes = kept.groupby(["track_id", "label"], as_index=False)["confidence"].sum()
    winners = votes.sort_values("confidence", kind="stable").groupby("track_id")["label"].last()
    return kept.assign(label=kept["track_id"].map(winners).astype(object)).reset_index(drop=True)


def between_boxes(tracked: pd.DataFrame, frames: Array, t_us: Array, max_gap_us: float) -> pd.DataFrame:
    """Each track's box at those of the given times that lie strictly between two of its boxes, no further apart than
    `max_gap_us`. It takes the lower confidence of the two, and all else from the nearer."""
    ordered = tracked.sort_values(["track_id", "t_us"], kind="stable")
    times, ids = ordered["t_us"].to_numpy(), ordered["track_id"].to_numpy()
    starts = np.flatnonzero((ids[1:] == ids[:-1]) & (np.diff(times) <= max_gap_us))
    first, last = np.searchsorted(t_us, times[starts], "right"), np.searchsorted(t_us, times[starts + 1], "left")
    before = np.repeat(starts, last - first)
    if not len(before):
        return box_table()
    places = np.concatenate([np.arange(a, b) for a, b in zip(first, last, strict=True)])
    share = (t_us[places] - times[before]) / (times[before + 1] - times[before])
    filled = ordered.iloc[before + (share > 0.5)].reset_index(drop=True)
    values, scores = ordered[BOX + FRAME_BOX].to_numpy(), ordered["confidence"].to_numpy()
    # In steady motion the inverse of a box's height changes evenly, and not the height itself.
    earlier_px, later_px = values[before, 3], values[before + 1, 3]
    along = share * earlier_px / np.maximum(share * earlier_px + (1 - share) * later_px, 1e-9)
    filled[BOX + FRAME_BOX] = values[before] + along[:, None] * (values[before + 1] - values[before])
    confidence = np.minimum(scores[before], scores[before + 1])
    return filled.assign(frame=frames[places], t_us=t_us[places], confidence=confidence, source="interpolated")


def renumbered(table: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """Numbers the tracks from 1, in the order in which they appear in `first`, and then the others."""
    order = pd.Index(pd.unique(np.concatenate([first["track_id"], table["track_id"]])))
    return table.assign(track_id=order.get_indexer(table["track_id"]).astype(np.int64) + 1)
