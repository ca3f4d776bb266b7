"""Finds frames that repeat the one before them while the events show motion, as when a camera halves its rate."""

from collections.abc import Callable
from functools import cache

import cv2
import numpy as np

from evmill.arrays import Array

_THUMBNAIL_SIDE_PX = 160
_SAME_LEVELS = 2
"""Encoding one picture twice changes its thumbnail by no more than this."""
_MOVED_LEVELS = 12
_LEAST_PAIRS = 8
_LEAST_MOTION_SHARE = 0.5
"""A repeat has this share or more of the events' motion at the nearest frame that did change."""


def thumbnail(frame: Array) -> Array:
    """Shrinks a frame so far that noise averages out, and a moving edge still shows."""
    step = max(max(frame.shape[:2]) // _THUMBNAIL_SIDE_PX, 1)
    green = np.ascontiguousarray(frame[..., 1])
    return cv2.resize(green, None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)


def change_between(before: Array | None, after: Array) -> int:
    """Gives the largest difference of two thumbnails in grey levels, or -1 for a first frame."""
    return -1 if before is None else int(cv2.absdiff(before, after).max())


def repeated_frames(changes: Array, t_us: Array, fired_at: Callable[[int], Array]) -> Array:
    """Gives True for each repeat. `changes` are from `change_between`, and `fired_at` gives the pixels with events."""

    @cache
    def motion(row: int) -> float:
        return _edge_length(fired_at(int(t_us[row - 1] + t_us[row]) // 2))

    is_repeat = np.zeros(len(changes), bool)
    moved = np.flatnonzero(changes >= _MOVED_LEVELS)
    same = np.flatnonzero((changes >= 0) & (changes <= _SAME_LEVELS))
    for row in same.tolist() if len(moved) else ():
        nearest = int(moved[np.abs(moved - row).argmin()])
        is_repeat[row] = motion(nearest) > 0 and motion(row) >= _LEAST_MOTION_SHARE * motion(nearest)
    return is_repeat


def _edge_length(fired: Array) -> float:
    """Counts the pairs of neighbouring pixels that both fired, beyond what noise of that density would give."""
    pairs = np.count_nonzero(fired[1:] & fired[:-1]) + np.count_nonzero(fired[:, 1:] & fired[:, :-1])
    by_chance = 2 * fired.size * float(fired.mean()) ** 2
    return max(pairs - by_chance - 5 * np.sqrt(by_chance) - _LEAST_PAIRS, 0)
