"""Smooths values along a track."""

import numpy as np

from evmill.arrays import Array

_MOST_NEIGHBOURS = 40
"""A line is fitted to at most this many rows on each side, which bounds the work at high frame rates."""


def local_lines(t_s: Array, values: Array, weights: Array, sigma_s: float) -> Array:
    """Gives at each time the value of a line fitted to its neighbours. Steady motion comes through unchanged.

    `values` has the shape (times, columns). A neighbour counts by its weight, times a Gaussian of its distance in time.
    """
    count = len(t_s)
    rows = np.arange(count)
    rows_in_three_sigmas = np.searchsorted(t_s, t_s + 3 * sigma_s) - rows
    reach = min(int(rows_in_three_sigmas.max()), _MOST_NEIGHBOURS)
    neighbours = rows[:, None] + np.arange(-reach, reach + 1)
    exists = (neighbours >= 0) & (neighbours < count)
    neighbours = neighbours.clip(0, count - 1)

    offsets_s = t_s[neighbours] - t_s[:, None]
    kernel = exists * weights[neighbours] * np.exp(-0.5 * (offsets_s / sigma_s) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)

    # This turns the kernel of a weighted mean into that of a weighted line's value at the offset 0.
    mean_s = (kernel * offsets_s).sum(axis=1, keepdims=True)
    variance = (kernel * (offsets_s - mean_s) ** 2).sum(axis=1, keepdims=True)
    kernel = kernel * (1 - mean_s * (offsets_s - mean_s) / (variance + 1e-12))
    return np.asarray((kernel[..., None] * values[neighbours]).sum(axis=1))


def pooled(t_us: Array, values: Array, reach_us: int, whole_share: float = 0.2) -> Array:
    """Gives the mean of the values within `reach_us` of each time, plus `whole_share` times the mean of them all.

    So where an object is hidden for longer than the reach, the rest of its track decides.
    """
    totals = np.concatenate([[0], np.cumsum(values)])
    first, end = rows_within(t_us, reach_us)
    local_means = (totals[end] - totals[first]) / (end - first)
    return np.asarray(local_means + whole_share * totals[-1] / len(values))


def rows_within(t_us: Array, reach_us: int) -> tuple[Array, Array]:
    """Gives for each of the rising times the first row within `reach_us` of it, and the row after the last."""
    return np.searchsorted(t_us, t_us - reach_us), np.searchsorted(t_us, t_us + reach_us + 1)
