"""TUMTraf Event's late fusion of an RGB detector and an event detector (section III-C)."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from evmill.arrays import Array
from evmill.geometry.boxes import centres, pixel_slices
from evmill.labels.table import BOX, FRAME_BOX, join, rows_by_frame
from evmill.labels.tracking.trackers import assign

_MOTION_LEVELS = 10
"""A pixel is in the motion mask if it changes by more than this many grey levels. Less may be noise."""
_LEAST_MOTION_SHARE = 0.03
"""A box moves if this share of it is in the motion mask. A plain object changes only along its edges."""


def in_motion_mask(boxes: Array, grey: Array, other_grey: Array) -> Array:
    """Tells for each box whether it holds pixels that changed between two frames (eq. 8)."""
    has_changed = np.abs(grey.astype(np.int16) - other_grey) > _MOTION_LEVELS
    moves = np.zeros(len(boxes), bool)
    for row, box in enumerate(boxes):
        inside = has_changed[pixel_slices(box)]
        moves[row] = inside.size > 0 and inside.mean() >= _LEAST_MOTION_SHARE
    return moves


def simple_late_fusion(rgb: pd.DataFrame, event: pd.DataFrame, distance_px: float, event_weight: float) -> pd.DataFrame:
    """Gives the boxes of both cameras, where a moving RGB box and an event box near it become one (eq. 11).

    The added column `seen_by_events` is True for fused boxes and for event boxes.
    """
    partners = _event_partners(rgb, event, distance_px)
    is_fused = partners >= 0
    fused_events = event.iloc[partners[is_fused]]

    boxes = rgb[BOX].to_numpy(copy=True)
    boxes[is_fused] += event_weight * (fused_events[BOX].to_numpy() - boxes[is_fused])
    scores = rgb["confidence"].to_numpy(copy=True)
    scores[is_fused] = np.maximum(scores[is_fused], fused_events["confidence"].to_numpy())

    merged = rgb.assign(confidence=scores, seen_by_events=is_fused)
    merged[BOX] = boxes
    merged.loc[is_fused, "source"] = "fused"
    merged.loc[is_fused, FRAME_BOX] = np.nan

    has_partner = np.isin(np.arange(len(event)), partners)
    events_alone = event[~has_partner].assign(seen_by_events=True)
    return join([merged, events_alone]).reindex(columns=merged.columns)


def trustworthy(tracked: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """Keeps the confident boxes, and each track from when events first saw it: Spatiotemporal Late Fusion."""
    times_seen = tracked["seen_by_events"].astype(int).groupby(tracked["track_id"]).cumsum()
    is_trusted = (times_seen > 0) | (tracked["confidence"] > confidence)
    return tracked[is_trusted].reset_index(drop=True)


def _event_partners(rgb: pd.DataFrame, event: pd.DataFrame, distance_px: float) -> Array:
    """Gives for each RGB box the row of its event box, or -1. Only moving boxes pair, by the distance of centres."""
    rgb_centres = centres(rgb[BOX].to_numpy())
    event_centres = centres(event[BOX].to_numpy())
    is_moving = rgb["moving"].to_numpy()
    event_rows_by_frame = rows_by_frame(event)

    partners = np.full(len(rgb), -1)
    for frame, rows in rows_by_frame(rgb).items():
        rgb_rows = rows[is_moving[rows]]
        event_rows = event_rows_by_frame.get(frame, np.empty(0, int))
        closeness_px = distance_px - cdist(rgb_centres[rgb_rows], event_centres[event_rows])
        for row, column in assign(closeness_px, 0):
            partners[rgb_rows[row]] = event_rows[column]
    return partners
