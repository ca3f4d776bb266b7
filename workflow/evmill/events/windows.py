"""Windows of time, all half-open: [start, end)."""

from itertools import pairwise

import numpy as np

from evmill.arrays import Array

_SHARE_BEFORE = {"end": 1.0, "middle": 0.5, "start": 0.0}


def anchored(t_us: int, length_us: int, anchor: str) -> tuple[int, int]:
    """The window that has its start, middle or end at `t_us`."""
    start_us = t_us - int(length_us * _SHARE_BEFORE[anchor])
    return start_us, start_us + length_us


def blocks(start_us: int, end_us: int, length_us: int) -> list[tuple[int, int]]:
    """Windows that cover [start, end) whole: the last takes the remainder, and so is up to twice as long."""
    whole = max((end_us - start_us) // length_us, 1)
    return list(pairwise([*range(start_us, start_us + whole * length_us, length_us), end_us]))


def dropouts(counts_per_ms: Array, least_ms: int = 5, least_missing: int = 200) -> Array:
    """Rows of first and past-the-last millisecond of each silence that the rate on both sides cannot explain."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], counts_per_ms == 0, [0]]))).reshape(-1, 2)
    holes = []
    for start, end in edges[edges[:, 1] - edges[:, 0] >= least_ms]:
        # A source that ticks slower than 1 kHz, such as events made from video, is silent on both sides too.
        sides = counts_per_ms[max(start - 20, 0) : start], counts_per_ms[end : end + 20]
        if all(len(side) and np.median(side) * (end - start) >= least_missing for side in sides):
            holes.append((start, end))
    return np.array(holes, np.int64).reshape(-1, 2)


def touch_holes(starts_us: Array, ends_us: Array, holes_us: Array) -> Array:
    """Gives True for each window that overlaps one of the holes, which are rising rows of start and end."""
    following = np.searchsorted(holes_us[:, 1], starts_us, "right")
    return np.asarray(np.append(holes_us[:, 0], 2**62)[following] < ends_us)
