"""Links the boxes of neighbouring frames into tracklets: short tracks that surely follow one object."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import centres, iou
from evmill.labels.offline.candidates import Candidates, Track

_SAFE_IOU = 0.45
"""A box must overlap a tracklet's forecast this much to be linked to it."""
_SAFE_MARGIN = 0.2
"""The IoU of every other partner, of either, must be this much lower. Otherwise the link is left to later."""
_SAFE_LOG_HEIGHT = 0.25
"""The logarithms of the two heights must differ by less than this, or one box is a part of the other."""
_VELOCITY_BOXES = 4
"""A tracklet's forecast takes its velocity from up to this many of its last boxes."""


def tracklets(found: Candidates, is_usable: Array) -> list[Track]:
    """Puts every usable candidate into a tracklet. Two are linked only where neither has another likely partner."""
    tracks: list[list[int]] = []
    alive: list[list[int]] = []
    for step in range(len(found.times_us)):
        rows = found.rows_at(step)
        rows = rows[is_usable[rows]]
        track_of_row = _safe_links(found, alive, rows)

        alive = []
        for row in rows.tolist():
            track = track_of_row.get(row)
            if track is None:
                track = []
                tracks.append(track)
            track.append(row)
            alive.append(track)
    return [np.array(track) for track in tracks]


def _safe_links(found: Candidates, alive: list[list[int]], rows: Array) -> dict[int, list[int]]:
    """Gives, by the row of a candidate, the tracklet that it surely continues."""
    if not alive or not len(rows):
        return {}
    forecasts = _forecasts(found, alive, found.seconds(rows[0]))
    boxes = found.boxes[rows]

    # An added row and column of zeros give every box and every tracklet a second best.
    overlap = np.pad(iou(forecasts, boxes), ((0, 1), (0, 1)))
    second_for_box = np.sort(overlap, axis=0)[-2]
    second_for_track = np.sort(overlap, axis=1)[:, -2:-1]
    lead = overlap - np.maximum(second_for_box, second_for_track)
    is_clear = (overlap >= _SAFE_IOU) & (lead >= _SAFE_MARGIN)
    is_same_height = np.abs(np.log(forecasts[:, 3:] / boxes[:, 3])) < _SAFE_LOG_HEIGHT

    pairs = np.argwhere(is_clear[:-1, :-1] & is_same_height).tolist()
    return {int(rows[box]): alive[track] for track, box in pairs}


def _forecasts(found: Candidates, tracks: list[list[int]], t_s: Array) -> Array:
    """Gives each tracklet's last box, moved on at its velocity to the time `t_s`."""
    last = np.array([track[-1] for track in tracks])
    earlier = np.array([track[-_VELOCITY_BOXES:][0] for track in tracks])
    span_s = np.maximum(found.seconds(last) - found.seconds(earlier), 1e-6)
    spans_ahead = (t_s - found.seconds(last)) / span_s
    way_px = centres(found.boxes[last]) - centres(found.boxes[earlier])

    forecasts = found.boxes[last].copy()
    forecasts[:, :2] += spans_ahead[:, None] * way_px
    return forecasts
