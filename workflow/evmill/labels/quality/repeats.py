"""Finds frames that repeat the one before them while the events show motion, as when a camera halves its rate."""

from collections.abc import Callable
from functools import cache

import cv2
import numpy as np

from evmill.arrays import Array

_THUMBNAIL_SIDE_PX = 160
"""A frame is shrunk by a whole factor until its longer side is between this and twice this."""
_SAME_LEVELS = 2
"""Encoding one picture twice changes its thumbnail by no more than this many grey levels."""
_MOVED_LEVELS = 12
"""A thumbnail that changes by this many grey levels surely shows motion."""
_NOISE_SIGMAS = 5
"""Noise may give this many standard deviations more pairs of fired neighbours than it does on average."""
_LEAST_PAIRS = 8
"""This many further pairs are discounted, since a few are no moving edge even where there is no noise."""
_LEAST_MOTION_SHARE = 0.5
"""A repeat has this share or more of the events' motion at the nearest frame that did change."""


def thumbnail(frame: Array) -> Array:
    """Shrinks a frame's green channel so far that noise averages out, and a moving edge still shows."""
    factor = max(max(frame.shape[:2]) // _THUMBNAIL_SIDE_PX, 1)
    green = np.ascontiguousarray(frame[..., 1])
    return cv2.resize(green, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)


def change_between(before: Array | None, after: Array) -> int:
    """Gives the largest difference of two thumbnails in grey levels, or -1 for a first frame."""
    if before is None:
        return -1
    return int(cv2.absdiff(before, after).max())


def repeated_frames(changes: Array, t_us: Array, fired_at: Callable[[int], Array]) -> Array:
    """Tells for each frame whether it is a repeat.

    `changes` are from `change_between`. `fired_at` gives the pixels that have events around a time.
    """

    @cache
    def motion_before(row: int) -> float:
        halfway_us = int(t_us[row - 1] + t_us[row]) // 2
        return _edge_length(fired_at(halfway_us))

    is_repeat = np.zeros(len(changes), bool)
    changed_rows = np.flatnonzero(changes >= _MOVED_LEVELS)
    if not len(changed_rows):
        return is_repeat

    is_unchanged = (changes >= 0) & (changes <= _SAME_LEVELS)
    for row in np.flatnonzero(is_unchanged).tolist():
        nearest = int(changed_rows[np.abs(changed_rows - row).argmin()])
        visible_motion = motion_before(nearest)
        is_repeat[row] = visible_motion > 0 and motion_before(row) >= _LEAST_MOTION_SHARE * visible_motion
    return is_repeat


def _edge_length(fired: Array) -> float:
    """Counts the pairs of neighbouring pixels that both fired, beyond what noise of that density would give."""
    vertical_pairs = np.count_nonzero(fired[1:] & fired[:-1])
    horizontal_pairs = np.count_nonzero(fired[:, 1:] & fired[:, :-1])
    by_chance = 2 * fired.size * float(fired.mean()) ** 2
    excess = vertical_pairs + horizontal_pairs - by_chance
    return max(excess - _NOISE_SIGMAS * np.sqrt(by_chance) - _LEAST_PAIRS, 0)
