"""Rough clock offsets, from how the amount of change rises and falls in both cameras."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from evmill.arrays import Array

_STEP_US = 2000
_GRID_US = 80_000
_MOST_STEPS = 200_000


def frame_activity(change: Array) -> float:
    """Of one change of log intensity, above its noise."""
    size = np.abs(change)
    return float(np.maximum(size - 3 * np.median(size), 0).sum())


def offsets_to_try(likely_us: list[float], middle_us: float, reach_us: float) -> list[float]:
    """Steady traffic makes activity a poor guide, so a grid around the expected offset is tried as well."""
    steps = int(reach_us // _GRID_US)
    grid = (middle_us + _GRID_US * np.arange(-steps, steps + 1)).tolist()
    return [*likely_us, *(offset for offset in grid if all(abs(offset - other) > _GRID_US / 3 for other in likely_us))]


def likely_offsets(
    t_us: Array,
    activities: Array,
    events_before: Callable[[Array], Array],
    event_span_us: tuple[int, int],
    offset_range_us: tuple[float, float],
    count: int = 4,
) -> list[float]:
    """Event time minus frame time, likeliest first. `activities` lie between the frames at `t_us`."""
    step_us = max(_STEP_US, (offset_range_us[1] - offset_range_us[0]) / _MOST_STEPS)
    offsets_us = np.arange(offset_range_us[0], offset_range_us[1] + step_us, step_us)
    batches = np.array_split(offsets_us, len(offsets_us) // 2000 + 1)
    scores = np.concatenate([_scores(t_us, activities, events_before, event_span_us, batch) for batch in batches])
    from scipy import signal  # it takes most of a second, and every plan imports this module

    peaks = signal.find_peaks(np.pad(scores, 1, constant_values=-1), distance=max(80_000 / step_us, 1))[0] - 1
    return [float(offsets_us[peak]) for peak in peaks[np.argsort(-scores[peaks])][:count] if scores[peak] > 0]


def _scores(
    t_us: Array, activities: Array, events_before: Callable[[Array], Array], span_us: tuple[int, int], offsets_us: Array
) -> Array:
    times = t_us + np.rint(offsets_us).astype(np.int64)[:, None]
    valid = ((times[:, :-1] >= span_us[0]) & (times[:, 1:] <= span_us[1])).astype(np.float64)
    series = np.diff(events_before(times)) / np.diff(t_us), np.broadcast_to(activities / np.diff(t_us), valid.shape)
    total = np.zeros(len(offsets_us))
    # Slow swells say roughly where; quick ripples say exactly where, but repeat.
    for frames in (2, 10):
        support = ndimage.gaussian_filter1d(valid, frames, mode="constant") + 1e-9
        a, b = (valid * (s - ndimage.gaussian_filter1d(s * valid, frames, mode="constant") / support) for s in series)
        total += (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1) + 1e-30)
    most = min(len(activities), (span_us[1] - span_us[0]) / np.median(np.diff(t_us)))
    share = valid.sum(axis=1) / most
    return np.where(share >= 0.4, total / 2 * np.sqrt(share), -1)
