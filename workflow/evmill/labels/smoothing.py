"""Smooths values along a track."""

import numpy as np

from evmill.arrays import Array


def local_lines(t_s: Array, values: Array, weights: Array, sigma_s: float) -> Array:
    """Gives at each time the value of a line fitted to its neighbours. Steady motion comes through unchanged."""
    reach = min(int((np.searchsorted(t_s, t_s + 3 * sigma_s) - np.arange(len(t_s))).max()), 40)
    near = np.arange(len(t_s))[:, None] + np.arange(-reach, reach + 1)
    is_there, near = (near >= 0) & (near < len(t_s)), near.clip(0, len(t_s) - 1)
    offsets_s = t_s[near] - t_s[:, None]
    kernel = is_there * weights[near] * np.exp(-0.5 * (offsets_s / sigma_s) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    mean_s = (kernel * offsets_s).sum(axis=1, keepdims=True)
    spread = (kernel * (offsets_s - mean_s) ** 2).sum(axis=1, keepdims=True)
    kernel = kernel * (1 - mean_s * (offsets_s - mean_s) / (spread + 1e-12))
    return np.asarray((kernel[..., None] * values[near]).sum(axis=1))
