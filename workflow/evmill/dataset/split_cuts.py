"""Describes a sequence's division into splits by its cuts: the instants in the middle of the gaps between splits.

Stored cuts divide the sequence in the same way after its samples have changed.
"""

from collections.abc import Mapping

import numpy as np

from evmill.arrays import Array
from evmill.dataset.splits import SPLITS


def cuts_of(t_us: Array, splits: Array, fractions: Mapping[str, float], gap_us: float) -> list[int]:
    """Gives the cuts, in µs, of the `splits` that `split_by_time` gave. A sequence too short to divide has none."""
    if len(set(splits) - {""}) < 2:
        return []
    shares = np.array([fractions[name] for name in _used_splits(fractions)])
    usable_us = int(t_us[-1] - t_us[0]) - gap_us * (len(shares) - 1)
    ends_without_gaps_us = np.cumsum(shares / shares.sum())[:-1] * usable_us

    cuts_us = []
    for gaps_before, end_us in enumerate(ends_without_gaps_us):
        cuts_us.append(int(t_us[0]) + round(end_us + (gaps_before + 0.5) * gap_us))
    return cuts_us


def split_at(t_us: Array, cuts_us: list[int], fractions: Mapping[str, float], gap_us: float) -> Array:
    """Gives each sample's split by the cuts, or "" for one less than half a gap from a cut.

    Of `fractions`, it matters only which splits have any.
    """
    splits = np.array(_used_splits(fractions), object)[np.searchsorted(cuts_us, t_us)]
    for cut_us in cuts_us:
        splits[np.abs(t_us - cut_us) < gap_us / 2 - 1] = ""  # the 1 allows for the rounding of the cut
    return splits


def _used_splits(fractions: Mapping[str, float]) -> list[str]:
    """Gives the splits whose fraction is above 0, in the order in which they follow each other in time."""
    return [name for name in SPLITS if fractions.get(name)]
