"""Refuses a dataset in which one stretch of recording lies in two splits."""

from collections.abc import Mapping

import numpy as np

from evmill.arrays import Array
from evmill.dataset.splits import Overlap
from evmill.errors import EvmillError

_SAMPLE_REACH_US = 50_000
"""An instant is in the split of the nearest sample, if that is this near. Otherwise it lies in a gap, and in none."""


def refuse_leak(overlap: Overlap, tables: Mapping[str, Mapping[str, Array]]) -> None:
    """Raises an error if an instant that two sequences share is in different splits for them.

    `tables` has the columns `t_us` and `split` of each sequence's samples.
    """
    first, second = overlap.names
    first_splits = _splits_at(overlap.t_us[0], tables[first])
    second_splits = _splits_at(overlap.t_us[1], tables[second])
    is_in_both = (first_splits != "") & (second_splits != "")
    clashes = np.flatnonzero(is_in_both & (first_splits != second_splits))
    if len(clashes):
        raise EvmillError(
            f"Leakage: {first} and {second} hold the same recording, and a stretch of it is in "
            f"{first_splits[clashes[0]]} for one and in {second_splits[clashes[0]]} for the other. Remove one of them, "
            "or put both in one split with `splits: {sequences: {...}}` in params.yaml."
        )


def _splits_at(t_us: Array, table: Mapping[str, Array]) -> Array:
    """Gives the split of each instant of a sequence, or "" if no sample is near it."""
    samples_us = table["t_us"]
    if not len(samples_us):
        return np.full(len(t_us), "", object)
    nearest = np.rint(np.interp(t_us, samples_us, np.arange(len(samples_us)))).astype(int)
    is_near = np.abs(samples_us[nearest] - t_us) <= _SAMPLE_REACH_US
    return np.where(is_near, table["split"][nearest], "")
