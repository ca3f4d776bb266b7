"""Tries whole frames of clock offset on each pair of frames, and finds where in a recording the offset changes."""

from collections.abc import Callable

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.finishing import middle_sigma_px
from evmill.calibration.fitting import Alignment
from evmill.calibration.refine import Level
from evmill.calibration.search import coarse_sigma_px
from evmill.calibration.timing.result import Slip

REACH_FRAMES = 4
MATCH = 0.35
"""The least correlation at which two pictures show the same motion."""

_FAR_REACH_US = 1_000_000
"""This far is searched if nothing within `REACH_FRAMES` matches."""
_MOST_FAR_OFFSETS = 60
_NOISE_FLOOR = 0.03
"""The share of a picture that no offset explains. It keeps two near-perfect matches from seeming far apart."""
_SLIP_COST = 0.35
"""What a slip must gain, in the natural logarithm of the unexplained share, summed over pairs."""
_CLEAR_PREFERENCE = 0.1
"""What one pair must gain, in the same unit, to show on which side of a slip it lies."""


def whole_frames(evidence: Evidence, start: Alignment, step_us: int) -> tuple[Array, Array]:
    """Gives the offsets that are worth a closer look, 0 among them, and their coarse `correlations`."""
    sigma_px = max(coarse_sigma_px(evidence) / 2, middle_sigma_px(evidence, start.mapping))
    offsets_us = step_us * np.arange(-REACH_FRAMES, REACH_FRAMES + 1)
    found = correlations(evidence, start, offsets_us, sigma_px)
    if np.abs(means(found)).max() >= MATCH:
        return offsets_us, found
    far_step_us = step_us * int(np.ceil(2 * _FAR_REACH_US / _MOST_FAR_OFFSETS / step_us))
    far_us = far_step_us * np.arange(1, _FAR_REACH_US // far_step_us + 2)
    far_us = np.append(-far_us, far_us)
    far_means = means(correlations(evidence.subset(4), start, far_us, sigma_px))
    if far_means.max() < MATCH:
        return offsets_us, found
    offsets_us = np.union1d(far_us[far_means.argmax()] + offsets_us, [0])
    return offsets_us, correlations(evidence, start, offsets_us, sigma_px)


def means(found: Array) -> Array:
    """Gives each offset's mean correlation. One that few pairs have events for counts for less."""
    counts = np.isfinite(found).sum(axis=0)
    return np.nansum(found, axis=0) / np.maximum(counts, max(0.6 * len(found), 2))


def correlations(evidence: Evidence, alignment: Alignment, offsets_us: Array, sigma_px: float) -> Array:
    """Gives each pair's correlation at each further offset, as (pairs, offsets). It is NaN without events."""
    mapping = alignment.mapping
    level = Level(evidence, sigma_px, mapping.scale, False)
    own_us = alignment.offsets_us(evidence.phases)
    found = np.full((len(evidence), len(offsets_us)), np.nan)
    for column, offset_us in enumerate(offsets_us):
        is_covered = evidence.shifted(own_us + offset_us).is_covered
        if is_covered.any():
            sums = level.sums(mapping, own_us + offset_us, alignment.readout_us)
            found[is_covered, column] = level.pair_correlations(sums)[is_covered]
    return found


def best_path(found: Array) -> Array:
    """Gives each pair's column in a table of `correlations`. It changes only where that explains much more."""
    costs = _misfits(found)
    totals = costs[0]
    came_from = []
    for own in costs[1:]:
        stays = totals <= totals.min() + _SLIP_COST
        came_from.append(np.where(stays, np.arange(len(totals)), totals.argmin()))
        totals = np.minimum(totals, totals.min() + _SLIP_COST) + own
    path = [int(totals.argmin())]
    for origins in reversed(came_from):
        path.append(int(origins[path[-1]]))
    return np.array(path[::-1])


def narrowed(slip: Slip, t_us: Array, gather: Callable[[Array], Evidence], before: Alignment) -> Slip:
    """Looks at ever nearer pairs on both sides of a slip. `before` fits the frames that lie before it."""
    while True:
        evidence = gather(np.flatnonzero((t_us >= slip.last_us) & (t_us <= slip.first_us)))
        if not len(evidence):
            return slip
        sigma_px = middle_sigma_px(evidence, before.mapping)
        earlier, later = _misfits(correlations(evidence, before, np.array([0, slip.step_us]), sigma_px)).T
        gains = earlier - later
        split = int(np.argmin(np.append(0, np.cumsum(gains))))
        # A pair across the slip matches either way in part, so only a pair's far frame counts as known.
        lasts_us = evidence.spans_us[:split, 0][gains[:split] < -_CLEAR_PREFERENCE]
        firsts_us = evidence.spans_us[split:, 1][gains[split:] > _CLEAR_PREFERENCE]
        nearer = Slip(int(lasts_us.max(initial=slip.last_us)), int(firsts_us.min(initial=slip.first_us)), slip.step_us)
        if nearer == slip:
            return slip
        slip = nearer


def _misfits(found: Array) -> Array:
    """Gives the logarithm of each unexplained share. A pair without events at an offset counts as its usual one."""
    misfits = np.log(1 + _NOISE_FLOOR - np.maximum(found, 0) ** 2)
    best = np.fmin.reduce(misfits, axis=1, keepdims=True)
    return np.nan_to_num(np.where(np.isnan(misfits), best + _CLEAR_PREFERENCE, misfits))
