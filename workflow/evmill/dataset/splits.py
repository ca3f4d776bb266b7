"""Divides one sequence by time, finds its unbroken runs, and finds recordings that were added twice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from evmill.arrays import Array

SPLITS = ("train", "val", "test")
_ROUNDING_US = 0.5
"""A sample this near to a block still belongs to it, so that rounding at the block's ends loses none."""
_LEAST_MATCHES = 3
"""Two sequences overlap only if this many fingerprints match at one shift in time. Fewer could match by chance."""
_SHIFT_TOLERANCE_US = 20_000
"""A match counts if its shift between the two clocks lies this near to the median shift. Others are chance."""
_PAUSE_PERIODS = 1.5
"""A step longer than this many usual periods is a pause. It lies halfway between no missing frame and one."""
_PERIOD_DIVISOR = 3
"""Two instants match within the samples' period divided by this. With 2, any instant between samples would match."""


def split_by_time(t_us: Array, fractions: Mapping[str, float], gap_us: float) -> Array:
    """Gives each sample's split, in blocks in the order train, val, test. Samples between blocks get "".

    A sequence goes whole into the first split if it has less than `gap_us` left beside its gaps, or if one of its
    blocks would have no sample.
    """
    names = [name for name in SPLITS if fractions.get(name)]
    shares = np.array([fractions[name] for name in names]) / sum(fractions.values())
    elapsed_us = t_us - t_us[0]
    usable_us = elapsed_us[-1] - gap_us * (len(names) - 1)
    shares_before = np.cumsum(shares) - shares
    starts_us = shares_before * usable_us + np.arange(len(names)) * gap_us

    splits = np.full(len(t_us), "", object)
    for name, start_us, share in zip(names, starts_us, shares, strict=True):
        end_us = start_us + share * usable_us
        in_block = (elapsed_us >= start_us - _ROUNDING_US) & (elapsed_us <= end_us + _ROUNDING_US)
        splits[in_block] = name

    if usable_us >= gap_us and set(names) <= set(splits):
        return splits
    return np.full(len(t_us), names[0], object)


@dataclass(frozen=True)
class Overlap:
    """Describes a stretch of recording that lies in two sequences."""

    names: tuple[str, str]
    t_us: tuple[Array, Array]
    """The matching instants, each on its sequence's clock."""


class _Fingerprints(NamedTuple):
    """Holds those fingerprints of one sequence that occur only once in it."""

    hashes: Array
    t_us: Array


def find_overlaps(marks: Mapping[str, Array]) -> Iterator[Overlap]:
    """Finds the pairs of sequences that share a stretch of recording.

    `marks` has each sequence's fingerprints, as rows of a hash and its time in µs.
    """
    names = list(marks)
    fingerprints = [_unique_fingerprints(marks[name]) for name in names]
    for first, second in _candidate_pairs(fingerprints):
        t_us = _matching_times(fingerprints[first], fingerprints[second])
        if t_us is not None:
            yield Overlap((names[first], names[second]), t_us)


def _unique_fingerprints(marks: Array) -> _Fingerprints:
    """Drops each hash that recurs in a recording, as a frozen frame's does. It says nothing about a place in time."""
    _, first_rows, counts = np.unique(marks[:, 0], return_index=True, return_counts=True)
    rows = first_rows[counts == 1]
    return _Fingerprints(hashes=marks[rows, 0], t_us=marks[rows, 1])


def _candidate_pairs(fingerprints: list[_Fingerprints]) -> list[tuple[int, int]]:
    """Gives the pairs of sequences, by their numbers, that shared hashes link directly or through other sequences."""
    hashes = np.concatenate([own.hashes for own in fingerprints])
    counts = [len(own.hashes) for own in fingerprints]
    owners = np.repeat(np.arange(len(fingerprints)), counts)

    # Once they are sorted, equal hashes are neighbours.
    order = np.argsort(hashes, kind="stable")
    hashes = hashes[order]
    owners = owners[order]
    is_shared = hashes[1:] == hashes[:-1]
    neighbours = np.column_stack([owners[:-1], owners[1:]])
    links = np.unique(neighbours[is_shared], axis=0).tolist()

    pairs: list[tuple[int, int]] = []
    for group in _linked_groups(links):
        pairs += combinations(sorted(group), 2)
    return sorted(pairs)


def _linked_groups(links: list[list[int]]) -> list[set[int]]:
    """Gives the connected components of a graph, from its edges."""
    groups: list[set[int]] = []
    for link in links:
        joined = set(link)
        others = []
        for group in groups:
            if group.isdisjoint(link):
                others.append(group)
            else:
                joined |= group
        groups = [*others, joined]
    return groups


def _matching_times(first: _Fingerprints, second: _Fingerprints) -> tuple[Array, Array] | None:
    """Gives the times at which two sequences have the same hashes, on each one's clock, or None if too few match.

    Matches by chance are left out. They do not agree with the others on the shift between the two clocks.
    """
    _, first_rows, second_rows = np.intersect1d(first.hashes, second.hashes, assume_unique=True, return_indices=True)
    if len(first_rows) < _LEAST_MATCHES:
        return None

    first_us = first.t_us[first_rows]
    second_us = second.t_us[second_rows]
    shifts_us = first_us - second_us
    median_us = np.sort(shifts_us)[len(shifts_us) // 2]
    agrees = np.abs(shifts_us - median_us) < _SHIFT_TOLERANCE_US
    if agrees.sum() < _LEAST_MATCHES:
        return None
    return first_us[agrees], second_us[agrees]


def run_starts(frames: Array, t_us: Array) -> Array:
    """Gives True for the first sample, and for each one that follows a missing frame or a pause."""
    is_start = np.ones(len(frames), bool)
    if len(frames) > 1:
        steps_us = np.diff(t_us)
        follows_pause = steps_us > _PAUSE_PERIODS * np.median(steps_us)
        follows_missing_frame = np.diff(frames) != 1
        is_start[1:] = follows_missing_frame | follows_pause
    return is_start


def rows_at(wanted_us: Array, t_us: Array, samples_us: Any) -> Array:
    """Gives the row of each wanted instant in `t_us`, or -1. It may be off by a third of the period of `samples_us`.

    The two sides of a stereo rig share their instants, but need not number their frames alike.
    """
    if not len(t_us):
        return np.full(len(wanted_us), -1)

    after = np.searchsorted(t_us, wanted_us).clip(max=len(t_us) - 1)
    before = (after - 1).clip(0)
    is_after_nearer = np.abs(t_us[after] - wanted_us) < np.abs(t_us[before] - wanted_us)
    nearest = np.where(is_after_nearer, after, before)

    period_us = np.median(np.diff(samples_us)) if len(samples_us) > 1 else np.inf
    is_near = np.abs(t_us[nearest] - wanted_us) <= period_us / _PERIOD_DIVISOR
    return np.where(is_near, nearest, -1)
