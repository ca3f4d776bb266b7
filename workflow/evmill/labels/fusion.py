"""TUMTraf Event's late fusion of an RGB detector and an event detector (section III-C)."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from evmill.arrays import Array
from evmill.geometry.boxes import centres, pixel_slices
from evmill.labels.table import BOX, FRAME_BOX, join, rows_by_frame
from evmill.labels.tracking import assign

_MOTION_THRESHOLD = 10
_LEAST_MOTION_SHARE = 0.03


def in_motion_mask(boxes: Array, grey: Array, other_grey: Array) -> Array:
    """Which boxes hold pixels that changed between two frames (eq. 8)."""
    mask = np.abs(grey.astype(np.int16) - other_grey) > _MOTION_THRESHOLD
    parts = (mask[pixel_slices(box)] for box in boxes)
    return np.array([part.size > 0 and part.mean() >= _LEAST_MOTION_SHARE for part in parts], bool)


def simple_late_fusion(rgb: pd.DataFrame, event: pd.DataFrame, distance_px: float, event_weight: float) -> pd.DataFrame:
    """Every object of both cameras. A moving RGB object near an event object becomes one, by eq. 11.

    The added column `seen_by_events` marks fused and event objects.
    """
    rgb_boxes, event_boxes = rgb[BOX].to_numpy(copy=True), event[BOX].to_numpy()
    partners, event_rows = np.full(len(rgb), -1), rows_by_frame(event)
    moving = rgb["moving"].to_numpy()
    for frame, rows in rows_by_frame(rgb).items():
        rows, others = rows[moving[rows]], event_rows.get(frame, np.empty(0, int))
        closeness = distance_px - cdist(centres(rgb_boxes[rows]), centres(event_boxes[others]))
        for row, column in assign(closeness, 0):
            partners[rows[row]] = others[column]
    is_fused = partners >= 0
    rgb_boxes[is_fused] += event_weight * (event_boxes[partners[is_fused]] - rgb_boxes[is_fused])
    merged = rgb.assign(seen_by_events=is_fused)
    merged[BOX] = rgb_boxes
    merged.loc[is_fused, "source"] = "fused"
    merged.loc[is_fused, FRAME_BOX] = np.nan
    scores = merged["confidence"].to_numpy(copy=True)
    scores[is_fused] = np.maximum(scores[is_fused], event["confidence"].to_numpy()[partners[is_fused]])
    alone = event[~np.isin(np.arange(len(event)), partners)].assign(seen_by_events=True)
    return join([merged.assign(confidence=scores), alone]).reindex(columns=merged.columns)


def trustworthy(tracked: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """Spatiotemporal Late Fusion: of the tracked objects, the confident ones and those that events have ever seen."""
    seen_so_far = tracked["seen_by_events"].astype(int).groupby(tracked["track_id"]).cumsum() > 0
    return tracked[seen_so_far | (tracked["confidence"] > confidence)].reset_index(drop=True)
