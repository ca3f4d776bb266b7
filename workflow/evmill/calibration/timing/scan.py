"""Tries whole frames of clock offset on each pair of frames, and finds where in a recording the offset changes.

A table of correlations has a row for each pair and a column for each offset. It is NaN where a pair has no events.
"""

from collections.abc import Callable

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.fitting import Alignment
from evmill.calibration.fit.level import DetailLevel, coarse_sigma_px, middle_sigma_px
from evmill.calibration.timing.result import Slip

REACH_FRAMES = 4
"""This many whole frames are tried to each side of the given times."""
MATCH = 0.35
"""The least correlation at which two pictures show the same motion."""
LEAST_COVERED_SHARE = 0.6
"""An offset at which a smaller share of the pairs have events has its mean scaled down, since few match by chance."""

_FAR_REACH_US = 1_000_000
"""This far is searched if nothing within `REACH_FRAMES` matches."""
_MOST_FAR_OFFSETS = 60
"""That search tries about this many offsets at most, so for a fast camera it skips frames."""
_FAR_PAIRS = 4
"""It uses only this many pairs, to stay cheap."""
_NOISE_FLOOR = 0.03
"""The share of a picture that no offset explains. It keeps two near-perfect matches from seeming far apart."""
_SLIP_COST = 0.35
"""The least gain of a slip, in the natural logarithm of the unexplained share, summed over pairs."""
_CLEAR_PREFERENCE = 0.1
"""The least gain of one pair, in the same unit, that shows on which side of a slip it lies."""


def whole_frames(evidence: Evidence, start: Alignment, step_us: int) -> tuple[Array, Array]:
    """Gives the offsets that are worth a closer look, 0 among them, and their table of coarse correlations."""
    sigma_px = max(coarse_sigma_px(evidence) / 2, middle_sigma_px(evidence, start.mapping))
    near_us = step_us * np.arange(-REACH_FRAMES, REACH_FRAMES + 1)
    table = correlations(evidence, start, near_us, sigma_px)
    if np.abs(offset_scores(table)).max() >= MATCH:
        return near_us, table

    far_step_us = step_us * int(np.ceil(2 * _FAR_REACH_US / _MOST_FAR_OFFSETS / step_us))
    far_us = far_step_us * np.arange(1, _FAR_REACH_US // far_step_us + 2)
    far_us = np.append(-far_us, far_us)
    far_scores = offset_scores(correlations(evidence.subset(_FAR_PAIRS), start, far_us, sigma_px))
    if far_scores.max() < MATCH:
        return near_us, table

    offsets_us = np.union1d(far_us[far_scores.argmax()] + near_us, [0])
    return offsets_us, correlations(evidence, start, offsets_us, sigma_px)


def offset_scores(table: Array) -> Array:
    """Gives each offset's mean correlation. One that few pairs have events for counts for less."""
    counts = np.isfinite(table).sum(axis=0)
    least_count = max(LEAST_COVERED_SHARE * len(table), 2)
    return np.nansum(table, axis=0) / np.maximum(counts, least_count)


def correlations(evidence: Evidence, alignment: Alignment, offsets_us: Array, sigma_px: float) -> Array:
    """Gives the table of correlations for offsets that are added to an alignment's own."""
    mapping = alignment.mapping
    level = DetailLevel(evidence, sigma_px, mapping.scale)
    own_us = alignment.offsets_us(evidence.phases)

    table = np.full((len(evidence), len(offsets_us)), np.nan)
    for column, offset_us in enumerate(offsets_us):
        is_covered = evidence.shifted(own_us + offset_us).is_covered
        if is_covered.any():
            by_pair = level.sums(mapping, own_us + offset_us, alignment.readout_us).pair_correlations()
            table[is_covered, column] = by_pair[is_covered]
    return table


def best_path(table: Array) -> Array:
    """Gives each pair's column in a table of correlations, by Viterbi. It changes only where that gains much."""
    costs = _costs(table)
    columns = np.arange(costs.shape[1])
    totals = costs[0]
    came_from = []
    for pair_costs in costs[1:]:
        after_slip = totals.min() + _SLIP_COST
        came_from.append(np.where(totals <= after_slip, columns, totals.argmin()))
        totals = np.minimum(totals, after_slip) + pair_costs

    path = [int(totals.argmin())]
    for origins in reversed(came_from):
        path.append(int(origins[path[-1]]))
    return np.array(path[::-1])


def narrowed(slip: Slip, t_us: Array, gather: Callable[[Array], Evidence], before: Alignment) -> Slip:
    """Narrows down where a slip lies, by ever nearer pairs on both of its sides.

    `gather` gives the evidence for some rows of `t_us`, and `before` fits the frames that lie before the slip.
    """
    while True:
        is_in_doubt = (t_us >= slip.last_us) & (t_us <= slip.first_us)
        evidence = gather(np.flatnonzero(is_in_doubt))
        if not len(evidence):
            return slip
        nearer = _narrowed_once(slip, evidence, before)
        if nearer == slip:
            return slip
        slip = nearer


def _narrowed_once(slip: Slip, evidence: Evidence, before: Alignment) -> Slip:
    """Splits the pairs into those that prefer the earlier clock and those that prefer the later one."""
    sigma_px = middle_sigma_px(evidence, before.mapping)
    table = correlations(evidence, before, np.array([0, slip.step_us]), sigma_px)
    earlier_costs, later_costs = _costs(table).T
    gains = earlier_costs - later_costs
    split = int(np.argmin(np.append(0, np.cumsum(gains))))

    # A pair across the slip matches either way in part, so only a pair's far frame counts as known.
    starts_us, ends_us = evidence.spans_us.T
    known_before_us = starts_us[:split][gains[:split] < -_CLEAR_PREFERENCE]
    known_after_us = ends_us[split:][gains[split:] > _CLEAR_PREFERENCE]
    return Slip(
        last_us=int(known_before_us.max(initial=slip.last_us)),
        first_us=int(known_after_us.min(initial=slip.first_us)),
        step_us=slip.step_us,
    )


def _costs(table: Array) -> Array:
    """Gives the logarithm of each unexplained share. A pair without events costs a little more than at its best."""
    costs = np.log(1 + _NOISE_FLOOR - np.maximum(table, 0) ** 2)
    best = np.fmin.reduce(costs, axis=1, keepdims=True)
    return np.nan_to_num(np.where(np.isnan(costs), best + _CLEAR_PREFERENCE, costs))
