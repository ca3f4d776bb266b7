"""Detections to whole, smooth tracks."""

from functools import cache

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, corners, overlaps
from evmill.labels.offline.candidates import Candidates, Footage, candidates_of, is_redundant
from evmill.labels.offline.linking import Hint, Track, extended, joined, tracklets
from evmill.labels.smoothing import local_lines
from evmill.labels.table import BOX, FRAME_BOX, join

_SEED_SHARE = 0.4
"""A box may start a track from this share of the confidence on."""
_MEAN_SHARE = 0.65
"""A track's mean score must reach this share of what its best boxes need."""
_TRAVELLING_SHARE = 0.75
_TRAVEL_SIZES = 1.0
"""A track that travels this many box sizes needs only that share of the confidence, since false boxes stay put."""
_LEAST_S = 0.25
_SURE_SCORE = 0.85
"""A shorter track is taken for a ghost, unless its mean score reaches this."""
_MOST_INSIDE = 0.6
"""A track is a part of another object if this share of its boxes lies in better ones."""
_SMOOTH_PLACE_S = 0.12
_SMOOTH_SIZE_S = 0.5
"""Standard deviations of the smoothing. Places jolt with the camera, and sizes do not."""
_MOST_CHANGE = 0.2
"""Smoothing changes a box of the score 0.8 by at most this share of its sides."""
_LEAST_IOU = (0.45, 0.7), (0.3, 0.91)
"""Scores, and the IoU that a smoothed box keeps with a detection of that score."""


def offline_tracks(
    detections: pd.DataFrame,
    frames: Array,
    times_us: Array,
    footage: Footage,
    *,
    step_s: float,
    confidence: float,
    confident_frames: int,
    max_gap_s: float,
) -> pd.DataFrame:
    """The detections that belong to a track worth keeping, smoothed and with its id. `frames` were examined."""
    detections = join([detections[(detections["w"] > 0) & (detections["h"] > 0) & detections["frame"].isin(frames)]])
    found = candidates_of(detections, frames, times_us, footage)
    reach_s, hint = max_gap_s + 1.5 * step_s, _event_hint(found, footage)

    tracks = tracklets(found, (found.scores >= _SEED_SHARE * confidence) & ~is_redundant(found))
    for gap_s, strictness in ((1.5 * step_s, 2), (1.5 * step_s, 1.4), (reach_s / 4, 1.4), (reach_s / 2, 1.2)):
        tracks = joined(found, tracks, max(gap_s, 1.5 * step_s), strictness, hint)
    tracks = [track for track in tracks if _is_lasting(found, track, step_s, 0.5)]
    tracks = joined(found, tracks, reach_s, 1, None)
    tracks = [track for track in tracks if _is_confident(found, track, confidence, confident_frames)]
    tracks = joined(found, extended(found, tracks), reach_s, 1, None)
    tracks = [
        track for track in tracks if found.scores[track].mean() >= _MEAN_SHARE * _needed(found, track, confidence)
    ]
    tracks = _without_parts(found, [track for track in tracks if _is_lasting(found, track, step_s, 1)])

    rows = np.concatenate([np.empty(0, int), *tracks])
    labels = detections.iloc[rows].assign(track_id=np.repeat(np.arange(len(tracks)), [len(t) for t in tracks]))
    boxes = np.concatenate([np.empty((0, 4)), *(_smoothed(found, track) for track in tracks)])
    boxes[:, :2] += found.shifts[found.step[rows]]
    if footage.to_frame and len(rows):
        change = footage.to_frame(boxes) - footage.to_frame(labels[BOX].to_numpy())
        labels[FRAME_BOX] = labels[FRAME_BOX].to_numpy() + np.nan_to_num(change)
    labels[BOX] = boxes
    return join([labels])


def _event_hint(found: Candidates, footage: Footage) -> Hint | None:
    """One box has no velocity, and between slow frames it may leave its own outline. Events see it go."""
    measure = footage.velocity
    if measure is None or not found.is_steady:
        return None

    @cache
    def hint(row: int) -> Array | None:
        step = found.step[row]
        return measure(found.boxes[row] + [*found.shifts[step], 0, 0], int(found.times_us[step]))

    return hint


def _needed(found: Candidates, track: Track, confidence: float) -> float:
    """What a detector mistakes for an object stays where it is, so a track that travels needs a lower score."""
    boxes = found.boxes[track]
    travel = np.linalg.norm(np.ptp(centres(boxes), axis=0)) / np.sqrt(np.median(areas(boxes)))
    return confidence * (_TRAVELLING_SHARE if travel > _TRAVEL_SIZES and found.is_steady else 1)


def _is_confident(found: Candidates, track: Track, confidence: float, frames: int) -> bool:
    return bool((found.scores[track] >= _needed(found, track, confidence)).sum() >= frames)


def _is_lasting(found: Candidates, track: Track, step_s: float, share: float) -> bool:
    """A ghost lasts a few frames. So does an object that the recording's start or end cuts short."""
    needed_s = share * min(_LEAST_S, (np.ptp(found.times_us[[0, -1]]) / 1e6 + step_s) / 2)
    lasts = np.minimum(found.gaps_s[found.step[track]], step_s).sum() >= needed_s / (
        2 if _touches_an_end(found, track) else 1
    )
    if found.is_classless[track[0]]:  # leaves and lamps come and go
        return bool(lasts and len(track) > np.ptp(found.step[track]) / 2)
    return bool(lasts or found.scores[track].mean() >= _SURE_SCORE)


def _touches_an_end(found: Candidates, track: Track) -> bool:
    return bool(found.step[track[0]] == 0 or found.step[track[-1]] == len(found.times_us) - 1)


def _without_parts(found: Candidates, tracks: list[Track]) -> list[Track]:
    """Drops a track whose boxes mostly lie inside much better ones of its class, or around them."""
    is_kept, kept = np.zeros(len(found.scores), bool), []
    for track in sorted(tracks, key=lambda track: -found.scores[track].sum()):
        is_part = []
        for row in track[:: len(track) // 50 + 1]:
            others = found.rows_at(found.step[row])
            is_better = (found.classes[others] == found.classes[row]) & (0.9 * found.scores[others] > found.scores[row])
            boxes = found.boxes[others[is_kept[others] & is_better]]
            smaller = np.minimum(areas(boxes), areas(found.boxes[row]))
            is_part.append((overlaps(found.boxes[[row]], boxes)[0] > 0.8 * smaller).any())
        if np.mean(is_part) < _MOST_INSIDE:
            is_kept[track] = True
            kept.append(track)
    return kept


def _smoothed(found: Candidates, track: Track) -> Array:
    """Smooths a track in the terms in which steady motion is a straight line: all divided by the box's height.

    Confident boxes weigh most and move least, so that a real jolt is kept and a half-hidden box is mended.
    """
    boxes, scores, t_s = found.boxes[track], found.scores[track], found.seconds(track)
    heights = boxes[:, 3:]
    weights = scores**3
    inverse_height, aspect = local_lines(
        t_s, np.hstack([1 / heights, boxes[:, 2:3] / heights]), weights, _SMOOTH_SIZE_S
    ).T
    near = local_lines(t_s, np.hstack([centres(boxes), np.ones_like(heights)]) / heights, weights, _SMOOTH_PLACE_S)
    place = near[:, :2] / np.maximum(near[:, 2:], 1e-9)
    sides = np.column_stack([aspect, np.ones(len(aspect))]) / np.maximum(inverse_height, 1e-9)[:, None]
    own = np.hstack([centres(boxes), boxes[:, 2:]])
    limit = np.tile(boxes[:, 2:], 2) * np.minimum(_MOST_CHANGE * (0.2 + 4 * (1 - scores)), 0.5)[:, None]
    place, sides = np.hsplit(own + np.clip(np.hstack([place, sides]) - own, -limit, limit), 2)
    return _held_near(boxes, np.hstack([place - sides / 2, sides]), np.interp(scores, *_LEAST_IOU))


def _held_near(boxes: Array, moved: Array, least_iou: Array) -> Array:
    """Takes each moved box back towards its detection until the two overlap enough."""
    for _ in range(3):
        shared = np.prod(np.minimum(corners(boxes), corners(moved))[:, 2:] - np.maximum(boxes, moved)[:, :2], axis=1)
        loss = 1 - shared / (areas(boxes) + areas(moved) - shared)
        moved = boxes + (moved - boxes) * np.minimum((1 - least_iou) / np.maximum(loss, 1e-9), 1)[:, None]
    return moved
