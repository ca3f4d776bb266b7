"""Checks the frames' times against the events, and measures a rolling shutter.

A wrong clock can pass for a wrong mapping, since both move what moves. So each rival clock gets the mapping that suits
it best, and wins only if it then leaves clearly less unexplained. Simple faults are tried first: whole frames, then a
slip in mid-recording, then a part of a frame, and last a rolling shutter.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.fitting import Alignment
from evmill.calibration.pulses import Clock
from evmill.calibration.timing.result import Slip, Timing
from evmill.calibration.timing.scan import best_path, correlations, narrowed
from evmill.calibration.timing.trials import Judge, Known, Trial

REACH_FRAMES = 4
_FAR_REACH_US = 1_000_000
"""This far is searched if nothing within `REACH_FRAMES` matches."""
_MOST_FAR_OFFSETS = 60
_MATCH = 0.35
"""The least correlation at which two pictures show the same motion."""
_RIVAL_SHARE = 0.7
"""An offset is fitted in full if its correlation reaches this share of the best one."""
_LATENCY_US = 2000, 5000
"""A sensor's own latency may be half a frame, within these limits. It is no fault of the clock."""
_LEAST_READOUT_US = 4000
_LEAST_ERROR_US = 1000
"""What is left of the events' lag is the same everywhere, so no fit can see it."""


def check_timing(
    t_us: Array, gather: Callable[[Array], Evidence], evidence: Evidence, start: Alignment, known: Known
) -> Timing:
    """Finds the timing of frames at `t_us`. `evidence` is from all of them, and `gather` gives it for some rows."""
    unchecked = Timing(readout_us=round(start.readout_us))
    if len(evidence) < 2 or not evidence.shows_change:
        return unchecked
    period_us = round(float(np.median(np.diff(t_us))))
    latency_us = float(np.clip(period_us / 2, *_LATENCY_US))
    offsets_us, found = _scan(evidence, start, period_us, latency_us)
    is_inverted = -_means(found).min() > 1.15 * _means(found).max()
    if is_inverted:
        evidence, found = evidence.inverted(), -found
    judge = Judge(evidence, start, known)
    chosen = _whole_frames(judge, offsets_us, found)
    if judge.moves_the_mapping(chosen):
        found = correlations(evidence, chosen.alignment, offsets_us)
    chosen = _with_slips(judge, chosen, offsets_us, found)
    if chosen.correlation < _MATCH:
        return unchecked
    chosen, error_us = _finer(judge, chosen, period_us, latency_us)

    def signed(rows: Array) -> Evidence:
        return gather(rows).inverted() if is_inverted else gather(rows)

    slips = tuple(_slips(chosen, evidence, t_us, signed))
    error_us = np.hypot(error_us, _LEAST_ERROR_US)
    return Timing(_clock(chosen, evidence), slips, round(chosen.alignment.readout_us), round(error_us))


def _scan(evidence: Evidence, start: Alignment, period_us: int, latency_us: float) -> tuple[Array, Array]:
    """Gives offsets of whole frames, and their `correlations`."""
    step_us = period_us * int(np.ceil(latency_us / period_us))
    offsets_us = step_us * np.arange(-REACH_FRAMES, REACH_FRAMES + 1)
    found = correlations(evidence, start, offsets_us)
    if np.abs(_means(found)).max() >= _MATCH:
        return offsets_us, found
    far_step_us = period_us * int(np.ceil(2 * _FAR_REACH_US / _MOST_FAR_OFFSETS / period_us))
    far_us = far_step_us * np.arange(1, _FAR_REACH_US // far_step_us + 2)
    far_us = np.append(-far_us, far_us)
    far_means = _means(correlations(evidence.subset(4), start, far_us))
    if far_means.max() < _MATCH / 2:
        return offsets_us, found
    offsets_us = np.union1d(far_us[far_means.argmax()] + offsets_us, [0])
    return offsets_us, correlations(evidence, start, offsets_us)


def _means(found: Array) -> Array:
    """Gives each offset's mean correlation. One that few pairs have events for counts for less."""
    counts = np.isfinite(found).sum(axis=0)
    return np.nansum(found, axis=0) / np.maximum(counts, max(0.6 * len(found), 2))


def _whole_frames(judge: Judge, offsets_us: Array, found: Array) -> Trial:
    given = judge.fit(0)
    means = _means(found)
    likeliest = [column for column in np.argsort(-means).tolist() if offsets_us[column]][:2]
    tried = {
        column: judge.fit(offsets_us[column]) for column in likeliest if means[column] >= _RIVAL_SHARE * means.max()
    }
    tried[int(np.flatnonzero(offsets_us == 0)[0])] = given
    while True:
        best = min(tried, key=lambda column: tried[column].misfit)
        # A wrong mapping misleads the scan, so then the way leads on from the best fit to its neighbours.
        beside = {best - 1, best + 1} & set(range(len(offsets_us))) - set(tried)
        if not beside or (judge.known.mapping and not judge.moves_the_mapping(tried[best])):
            break
        tried |= {column: judge.fit(offsets_us[column]) for column in sorted(beside)}
    winners = [own for own in tried.values() if judge.beats(own, given) or judge.spares_the_mapping(own, given)]
    return min(winners, key=lambda trial: trial.misfit, default=given)


def _with_slips(judge: Judge, chosen: Trial, offsets_us: Array, found: Array) -> Trial:
    steps_us = offsets_us[best_path(found)]
    if not np.ptp(steps_us):
        return chosen
    slipped = judge.fit(steps_us)
    if not judge.beats(slipped, chosen, slipped.steps_us != chosen.steps_us):
        return chosen
    if judge.may_drift:
        drift_us, offset_us = np.polyfit(judge.phases, steps_us, 1)
        drifting = judge.freed(judge.fit(0, offset_us, drift_us), with_readout=False)
        if drifting.misfit < slipped.misfit:
            return drifting
    return slipped


def _finer(judge: Judge, chosen: Trial, period_us: int, latency_us: float) -> tuple[Trial, float]:
    """Tries a part of a frame and a rolling shutter. Also gives the offset that is left, as latency or in doubt."""
    offset_us, readout_us = judge.wishes(chosen)
    may_roll = not judge.known.readout and abs(readout_us) > _LEAST_READOUT_US / 2
    if abs(offset_us) < latency_us / 2 and not may_roll:
        return chosen, abs(offset_us)
    free = judge.freed(chosen, with_readout=False)
    best = min(free, chosen, key=lambda trial: trial.misfit)
    if not judge.known.readout:
        rolling = judge.freed(best, with_readout=True)
        is_possible = _LEAST_READOUT_US < abs(rolling.alignment.readout_us) < 1.1 * period_us
        if is_possible and (judge.surely_beats(rolling, best) or judge.spares_the_mapping(rolling, best)):
            best = rolling
            chosen = judge.retimed(rolling, chosen.alignment.offset_us, chosen.alignment.drift_us)
    left_us = best.alignment.offset_us - chosen.alignment.offset_us
    drift_us = abs(best.alignment.drift_us - chosen.alignment.drift_us)
    if abs(left_us) + drift_us <= latency_us or not judge.surely_beats(best, chosen):
        return chosen, abs(left_us) + drift_us
    whole_us = period_us * round(best.alignment.offset_us / period_us)
    latency_is_all = abs(best.alignment.offset_us - whole_us) + abs(best.alignment.drift_us) <= latency_us
    if latency_is_all:
        return judge.retimed(best, whole_us, 0), abs(best.alignment.offset_us - whole_us)
    if abs(best.alignment.drift_us) <= latency_us:
        return judge.retimed(best, best.alignment.offset_us, 0), abs(best.alignment.drift_us)
    return best, 0


def _clock(chosen: Trial, evidence: Evidence) -> Clock:
    middles_us = evidence.spans_us.mean(axis=1)
    drift_ppm = 2e6 * chosen.alignment.drift_us / max(np.ptp(middles_us), 1)
    offset_us = chosen.steps_us[0] + chosen.alignment.offset_us - chosen.alignment.drift_us
    return Clock(round(float(offset_us)), round(float(drift_ppm), 2), round(middles_us[0]))


def _slips(chosen: Trial, evidence: Evidence, t_us: Array, gather: Callable[[Array], Evidence]) -> list[Slip]:
    slips = []
    for pair in np.flatnonzero(np.diff(chosen.steps_us)).tolist():
        before_us, after_us = chosen.steps_us[pair : pair + 2].tolist()
        rough = Slip(int(evidence.spans_us[pair, 0]), int(evidence.spans_us[pair + 1, 1]), round(after_us - before_us))
        before = replace(chosen.alignment, offset_us=chosen.alignment.offset_us + before_us, drift_us=0)
        slips.append(narrowed(rough, t_us, gather, before))
    return slips
