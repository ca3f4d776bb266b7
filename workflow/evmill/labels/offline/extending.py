"""Extends tracks through the weak boxes that no track has taken: in their gaps, and beyond both ends."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, iou
from evmill.labels.offline.candidates import Candidates, Track
from evmill.labels.offline.end_motion import PRIOR_CERTAINTY, EndMotion, end_motion

_LEAST_IOU = 0.55
"""A track takes a free box that overlaps its forecast this much. The box may be false, so the bar is high."""
_PATIENCE_S = 0.25
"""A track stops growing once it has found no box for this long."""

_EARLIER = -1
"""The direction, in steps, in which a track grows at its start."""
_LATER = 1
"""The direction in which it grows at its end."""


def extended(found: Candidates, tracks: list[Track]) -> list[Track]:
    """Gives each track the free boxes that lie on its way. All gaps are filled first, and the best tracks go first."""
    is_free = np.ones(len(found.scores), bool)
    for track in tracks:
        is_free[track] = False

    filled = [_with_gaps_filled(found, track, is_free) for track in found.best_first(tracks)]
    grown = []
    for track in filled:
        from_start = _grown(found, track, _EARLIER, is_free)
        from_end = _grown(found, from_start[::-1], _LATER, is_free)
        grown.append(from_end[::-1])
    return grown


def _with_gaps_filled(found: Candidates, track: Track, is_free: Array) -> Track:
    """Adds to a track the free boxes that lie on the straight way across each of its gaps."""
    steps = found.step[track]
    taken = []
    for gap in np.flatnonzero(np.diff(steps) > 1):
        before, after = found.boxes[track[gap : gap + 2]]
        step_before, step_after = steps[gap : gap + 2]
        for step in range(step_before + 1, step_after):
            share = (step - step_before) / (step_after - step_before)
            row = _take_box(found, step, before + share * (after - before), is_free)
            if row is not None:
                taken.append(row)
    return np.sort(np.concatenate([track, np.array(taken, int)]))


def _grown(found: Candidates, inward: Array, direction: int, is_free: Array) -> Array:
    """Adds free boxes at one end of a track. The rows are given, and returned, from that end on."""
    motion = end_motion(found, inward)
    step = int(found.step[inward[0]]) + direction
    has_missed = False
    while 0 <= step < len(found.times_us):
        later_s = (found.times_us[step] - found.times_us[found.step[inward[0]]]) / 1e6
        if has_missed and abs(later_s) > _PATIENCE_S:
            break
        row = _take_box(found, step, _forecast(motion, later_s), is_free)
        has_missed = row is None
        if row is not None:
            inward = np.concatenate([[row], inward])
            motion = end_motion(found, inward)
        step += direction
    return inward


def _forecast(motion: EndMotion, later_s: float) -> Array:
    """Gives the box that is expected some time from a track's end. An uncertain velocity counts only in part."""
    way_px = motion.velocity_px_s * later_s * motion.certainty / (motion.certainty + PRIOR_CERTAINTY)
    centre_px = motion.centre_px + way_px
    return np.concatenate([centre_px - motion.sides_px / 2, motion.sides_px])


def _take_box(found: Candidates, step: int, expected: Array, is_free: Array) -> int | None:
    """Marks as taken the free box of a step that fits the expected one best, and gives its row. None may fit."""
    rows = found.rows_at(step)
    free_rows = rows[is_free[rows]]
    if not len(free_rows) or areas(expected) <= 0:
        return None

    free_boxes = found.boxes[free_rows]
    taken_boxes = found.boxes[rows[~is_free[rows]]]
    overlap = iou(expected[None], free_boxes)[0]
    # A box that fits another track's box better is a second detection of that object.
    is_double = overlap < iou(free_boxes, taken_boxes).max(axis=1, initial=0)
    overlap[is_double] = 0
    if overlap.max() < _LEAST_IOU:
        return None

    row = int(free_rows[overlap.argmax()])
    is_free[row] = False
    return row
