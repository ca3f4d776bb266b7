"""Rough clock offsets, from how the amount of change rises and falls in both cameras.

An offset is event time minus frame time.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from evmill.arrays import Array

_STEP_US = 2000
"""The step between the offsets that are scored."""
_MOST_STEPS = 200_000
"""Over a very wide range the step grows, so that about this many offsets are scored."""
_BATCH = 2000
"""At most this many offsets are scored at once, which bounds the memory."""
_APART_US = 80_000
"""The offsets to try lie about this far apart. The fit that follows finds what lies between."""
_NOISE_MEDIANS = 3
"""A pixel's change counts only beyond this many times the median of all, which is noise."""
_LEAST_OVERLAP = 0.4
"""An offset is scored only if the streams overlap for this share of the shorter one. Less may match by chance."""
_TREND_SIGMAS = 2, 10
"""The trends that are taken off both series before they are correlated, as Gaussian sigmas in frames. Slow swells say
roughly where the offset lies; quick ripples say exactly where, but repeat."""


def frame_activity(change: Array) -> float:
    """Gives the sum of one change of log intensity, in absolute values and above its noise."""
    magnitude = np.abs(change)
    noise = _NOISE_MEDIANS * np.median(magnitude)
    return float(np.maximum(magnitude - noise, 0).sum())


def offset_range(
    frame_span_us: tuple[int, int], event_span_us: tuple[int, int], expected_us: float, reach_us: float
) -> tuple[float, float] | None:
    """Gives the offsets within reach of the expected one, or None if under none of them the two streams overlap."""
    first_frame_us, last_frame_us = frame_span_us
    start_us, end_us = event_span_us
    if last_frame_us + expected_us + reach_us > start_us and first_frame_us + expected_us - reach_us < end_us:
        return expected_us - reach_us, expected_us + reach_us
    return None


def offsets_to_try(likely_us: list[float], middle_us: float, reach_us: float) -> list[float]:
    """Gives the likely offsets, then a grid around the expected one, since steady traffic makes activity mislead."""
    offsets_us = list(likely_us)
    steps = int(reach_us // _APART_US)
    grid_us = middle_us + _APART_US * np.arange(-steps, steps + 1)
    for offset_us in grid_us.tolist():
        if all(abs(offset_us - other_us) > _APART_US / 3 for other_us in likely_us):
            offsets_us.append(offset_us)
    return offsets_us


def likely_offsets(
    t_us: Array,
    activities: Array,
    events_before: Callable[[Array], Array],
    event_span_us: tuple[int, int],
    offset_range_us: tuple[float, float],
    count: int = 4,
) -> list[float]:
    """Gives up to `count` offsets at which the event rate follows the frames' activity, the likeliest first.

    `activities` lie between the frames at `t_us`. `events_before` gives the number of events before each time.
    """
    from scipy import signal  # it takes most of a second, and every plan imports this module

    least_us, most_us = offset_range_us
    step_us = max(_STEP_US, (most_us - least_us) / _MOST_STEPS)
    offsets_us = np.arange(least_us, most_us + step_us, step_us)
    batches = np.array_split(offsets_us, len(offsets_us) // _BATCH + 1)
    scores = np.concatenate([_scores(t_us, activities, events_before, event_span_us, batch) for batch in batches])

    padded = np.pad(scores, 1, constant_values=-1)  # so that a peak may lie at either end
    peaks = signal.find_peaks(padded, distance=max(_APART_US / step_us, 1))[0] - 1
    best = peaks[np.argsort(-scores[peaks])][:count]
    return offsets_us[best[scores[best] > 0]].tolist()


def _scores(
    t_us: Array, activities: Array, events_before: Callable[[Array], Array], span_us: tuple[int, int], offsets_us: Array
) -> Array:
    """Gives the correlation of the two cameras' activity at each offset, or -1 where they overlap too little."""
    start_us, end_us = span_us
    intervals_us = np.diff(t_us)
    times_us = t_us + np.rint(offsets_us).astype(np.int64)[:, None]
    has_events = (times_us[:, :-1] >= start_us) & (times_us[:, 1:] <= end_us)
    valid = has_events.astype(np.float64)
    event_rates = np.diff(events_before(times_us)) / intervals_us
    frame_rates = np.broadcast_to(activities / intervals_us, valid.shape)

    total = np.zeros(len(offsets_us))
    for sigma in _TREND_SIGMAS:
        support = _blurred(valid, sigma) + 1e-9
        events = valid * (event_rates - _blurred(event_rates * valid, sigma) / support)
        frames = valid * (frame_rates - _blurred(frame_rates * valid, sigma) / support)
        energies = (events * events).sum(axis=1) * (frames * frames).sum(axis=1)
        total += (events * frames).sum(axis=1) / np.sqrt(energies + 1e-30)

    most_intervals = min(len(activities), (end_us - start_us) / np.median(intervals_us))
    overlap = valid.sum(axis=1) / most_intervals
    return np.where(overlap >= _LEAST_OVERLAP, total / len(_TREND_SIGMAS) * np.sqrt(overlap), -1)


def _blurred(rows: Array, sigma: float) -> Array:
    return ndimage.gaussian_filter1d(rows, sigma, mode="constant")
