"""Divides one sequence by time, and finds recordings that were added twice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from evmill.arrays import Array

SPLITS = ("train", "val", "test")
_LEAST_MATCHES = 3


def split_by_time(t_us: Array, fractions: Mapping[str, float], gap_us: float) -> Array:
    """Blocks in the order train, val, test. Samples in the gaps between blocks get an empty string.

    A sequence too short to leave a block as long as a gap for each split goes whole into the first.
    """
    names = [name for name in SPLITS if fractions.get(name)]
    shares = np.array([fractions[name] for name in names]) / sum(fractions.values())
    elapsed_us = t_us - t_us[0]
    usable_us = elapsed_us[-1] - gap_us * (len(names) - 1)
    splits = np.full(len(t_us), "", object)
    starts_us = (np.cumsum(shares) - shares) * usable_us + np.arange(len(names)) * gap_us
    for name, start_us, share in zip(names, starts_us, shares, strict=True):
        splits[(elapsed_us >= start_us - 0.5) & (elapsed_us <= start_us + share * usable_us + 0.5)] = name
    return splits if usable_us >= gap_us and set(names) <= set(splits) else np.full(len(t_us), names[0], object)


@dataclass(frozen=True)
class Overlap:
    """The same stretch of recording in two sequences."""

    names: tuple[str, str]
    t_us: tuple[Array, Array]
    """Matching instants, each on its sequence's clock."""


def find_overlaps(marks: Mapping[str, Array]) -> Iterator[Overlap]:
    """`marks` are rows of hash and time. Chance matches do not agree on the shift between the two clocks."""
    names = list(marks)
    # A hash that recurs within one recording, as a frozen frame's does, says nothing about where it came from.
    unique = []
    for number, name in enumerate(names):
        _, first, counts = np.unique(marks[name][:, 0], return_index=True, return_counts=True)
        unique.append(np.column_stack([marks[name][first[counts == 1]], np.full((counts == 1).sum(), number)]))
    rows = np.concatenate(unique)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    # Sorted by hash, copies are neighbours. Sequences that meet there are then compared in full.
    meets = rows[1:, 0] == rows[:-1, 0]
    groups: list[set[int]] = []
    for pair in map(set, np.unique(np.column_stack([rows[:-1, 2], rows[1:, 2]])[meets], axis=0).tolist()):
        groups = [g for g in groups if not g & pair] + [pair.union(*(g for g in groups if g & pair))]
    for a, b in sorted(pair for group in groups for pair in combinations(sorted(group), 2)):
        _, ours, theirs = np.intersect1d(unique[a][:, 0], unique[b][:, 0], True, return_indices=True)
        if len(ours) >= _LEAST_MATCHES:
            t_us = unique[a][ours, 1], unique[b][theirs, 1]
            shifts_us = t_us[0] - t_us[1]
            agree = np.abs(shifts_us - np.sort(shifts_us)[len(ours) // 2]) < 20_000
            if agree.sum() >= _LEAST_MATCHES:
                yield Overlap((names[a], names[b]), (t_us[0][agree], t_us[1][agree]))


def run_starts(frames: Array, t_us: Array) -> Array:
    """True at the first sample, and at each one that follows a missing frame."""
    steps_us = np.diff(t_us)
    breaks = (np.diff(frames) != 1) | (steps_us > 1.5 * np.median(steps_us)) if len(steps_us) else steps_us.astype(bool)
    return np.concatenate([[True], breaks])[: len(frames)]


def rows_at(wanted_us: Array, t_us: Array, samples_us: Any) -> Array:
    """Gives the row of each wanted instant in `t_us`, or -1. It may be off by a third of the period of `samples_us`.

    The two sides of a stereo rig share their instants, but need not number their frames alike.
    """
    if not len(t_us):
        return np.full(len(wanted_us), -1)
    after = np.searchsorted(t_us, wanted_us).clip(max=len(t_us) - 1)
    before = (after - 1).clip(0)
    rows = np.where(np.abs(t_us[after] - wanted_us) < np.abs(t_us[before] - wanted_us), after, before)
    reach_us = np.median(np.diff(samples_us)) / 3 if len(samples_us) > 1 else np.inf
    return np.where(np.abs(t_us[rows] - wanted_us) <= reach_us, rows, -1)
