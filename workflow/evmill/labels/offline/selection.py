"""Decides which tracks follow real objects. A track is kept or dropped as a whole."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, overlaps
from evmill.labels.offline.candidates import Candidates, Track

_MEAN_SHARE = 0.65
"""A track's mean score must reach this share of what its best boxes need."""
_TRAVEL_SIZES = 1.0
"""A track travels if it covers more than this many times its box's size before a fixed camera."""
_TRAVELLING_SHARE = 0.75
"""A track that travels needs only this share of the confidence, since false boxes stay put."""
_LEAST_S = 0.25
"""A shorter track is taken for a false detection."""
_SURE_SCORE = 0.85
"""A track with this mean score is kept however short it is."""
_PART_SCORE_SHARE = 0.9
"""A box can be a part of another only if it has under this share of the other's score."""
_PART_INSIDE_SHARE = 0.8
"""More than this share of the smaller of the two must also lie in the larger."""
_PART_BOXES_SHARE = 0.6
"""A track is dropped if this share of its boxes are parts of others."""
_MOST_CHECKED = 50
"""That is checked on at most this many boxes of a track, which bounds the work."""


def has_confident_boxes(found: Candidates, track: Track, confidence: float, count: int) -> bool:
    """Tells whether at least `count` of a track's boxes reach the score that it needs."""
    is_confident = found.scores[track] >= _needed_score(found, track, confidence)
    return bool(is_confident.sum() >= count)


def has_fair_mean_score(found: Candidates, track: Track, confidence: float) -> bool:
    """Tells whether a track is more than a few good boxes among many weak ones."""
    return bool(found.scores[track].mean() >= _MEAN_SHARE * _needed_score(found, track, confidence))


def is_lasting(found: Candidates, track: Track, step_s: float, share: float = 1) -> bool:
    """Tells whether a track lasts too long to be a false detection. `share` scales the time that is asked for.

    Less is asked in a short recording, and of a track that the recording's start or end may have cut short.
    """
    steps = found.step[track]
    recording_s = np.ptp(found.times_us[[0, -1]]) / 1e6 + step_s
    needed_s = share * min(_LEAST_S, recording_s / 2)
    if steps[0] == 0 or steps[-1] == len(found.times_us) - 1:
        needed_s /= 2
    seen_s = np.minimum(found.durations_s[steps], step_s).sum()

    if found.is_classless[track[0]]:
        is_mostly_seen = len(track) > np.ptp(steps) / 2  # the motion of leaves and lamps comes and goes
        return bool(seen_s >= needed_s and is_mostly_seen)
    return bool(seen_s >= needed_s or found.scores[track].mean() >= _SURE_SCORE)


def without_parts(found: Candidates, tracks: list[Track]) -> list[Track]:
    """Drops each track whose boxes mostly lie inside better ones of its class, or around them. The best come first."""
    is_kept = np.zeros(len(found.scores), bool)
    kept = []
    for track in found.best_first(tracks):
        stride = len(track) // _MOST_CHECKED + 1
        is_part = [_is_part(found, row, is_kept) for row in track[::stride]]
        if np.mean(is_part) < _PART_BOXES_SHARE:
            is_kept[track] = True
            kept.append(track)
    return kept


def _needed_score(found: Candidates, track: Track, confidence: float) -> float:
    """Gives the score that a track's best boxes must reach: the confidence, or less if the track travels."""
    boxes = found.boxes[track]
    travel_px = np.linalg.norm(np.ptp(centres(boxes), axis=0))
    size_px = np.sqrt(np.median(areas(boxes)))
    if travel_px / size_px > _TRAVEL_SIZES and found.is_steady:
        return confidence * _TRAVELLING_SHARE
    return confidence


def _is_part(found: Candidates, row: int, is_kept: Array) -> bool:
    """Tells whether a candidate lies inside or around a kept box of its class that has a clearly better score."""
    others = found.rows_at(found.step[row])
    is_same_class = found.classes[others] == found.classes[row]
    is_better = _PART_SCORE_SHARE * found.scores[others] > found.scores[row]
    better_boxes = found.boxes[others[is_kept[others] & is_same_class & is_better]]

    box = found.boxes[row]
    shared_areas = overlaps(box[None], better_boxes)[0]
    smaller_areas = np.minimum(areas(better_boxes), areas(box))
    return bool((shared_areas > _PART_INSIDE_SHARE * smaller_areas).any())
