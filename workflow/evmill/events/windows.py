"""Windows of time, all half-open: [start, end)."""

from itertools import pairwise

import numpy as np

from evmill.arrays import NEVER_US, Array

_SHARE_BEFORE = {"end": 1.0, "middle": 0.5, "start": 0.0}
"""The share of a window that lies before its anchor."""
_SIDE_MS = 20
"""The event rate beside a silence is the median over this long, so that one burst does not decide it."""


def anchored(t_us: int, length_us: int, anchor: str) -> tuple[int, int]:
    """Gives the window that has its start, middle or end at `t_us`."""
    start_us = t_us - int(length_us * _SHARE_BEFORE[anchor])
    return start_us, start_us + length_us


def blocks(start_us: int, end_us: int, length_us: int) -> list[tuple[int, int]]:
    """Cuts [start, end) into windows. The last takes the remainder, and so is up to twice as long."""
    count = max((end_us - start_us) // length_us, 1)
    starts_us = range(start_us, start_us + count * length_us, length_us)
    return list(pairwise([*starts_us, end_us]))


def dropouts(counts_per_ms: Array, least_ms: int = 5, least_missing: int = 200) -> Array:
    """Finds the silences that the event rate on both sides cannot explain, as rows of start and end in ms.

    A silence counts if it lasts `least_ms`, and if each side's rate would have put `least_missing` events into it.
    """
    is_silent = np.concatenate([[0], counts_per_ms == 0, [0]])
    silences = np.flatnonzero(np.diff(is_silent)).reshape(-1, 2)
    lengths_ms = silences[:, 1] - silences[:, 0]

    holes = []
    for start, end in silences[lengths_ms >= least_ms]:
        before = counts_per_ms[max(start - _SIDE_MS, 0) : start]
        after = counts_per_ms[end : end + _SIDE_MS]
        if not len(before) or not len(after):
            continue
        # A source that ticks slower than 1 kHz, such as events made from video, is silent on both sides too.
        events_per_ms = min(np.median(before), np.median(after))
        if events_per_ms * (end - start) >= least_missing:
            holes.append((start, end))
    return np.array(holes, np.int64).reshape(-1, 2)


def touch_holes(starts_us: Array, ends_us: Array, holes_us: Array) -> Array:
    """Gives True for each window that overlaps one of the holes, which are rising rows of start and end."""
    next_hole = np.searchsorted(holes_us[:, 1], starts_us, "right")  # the first that ends after the window starts
    hole_starts_us = np.append(holes_us[:, 0], NEVER_US)
    return np.asarray(hole_starts_us[next_hole] < ends_us)
