"""Checks the frames' times against the events, and measures a rolling shutter.

A wrong clock can pass for a wrong mapping, since both move what moves. So each rival clock gets the mapping that suits
it best, and wins only if it then leaves clearly less unexplained. Simple faults are tried first: whole frames, then a
slip in mid-recording, then a part of a frame, and last a drift and a rolling shutter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.fitting import Alignment
from evmill.calibration.mapping import Mapping
from evmill.calibration.pulses import Clock
from evmill.calibration.timing.result import Slip, Timing
from evmill.calibration.timing.scan import MATCH, best_path, correlations, means, narrowed, whole_frames
from evmill.calibration.timing.trials import Judge, Known, Trial, best_of

_RIVAL_SHARE = 0.85
"""An offset is fitted in full if its coarse correlation reaches this share of the best one."""
_OTHER_POLARITY = 1.15
"""Negative correlations must be this many times the positive ones, to be taken for inverted polarity."""
_LATENCY_US = 2000, 5000
"""A sensor's own latency may be half a frame, within these limits. It is no fault of the clock."""
_DIP_SHARE = 0.7
_MOST_WALK_STEPS = 12
_DRIFT_SPAN_US = 10_000_000
_LEAST_READOUT_US = 4000
_LEAST_ERROR_US = 1000
"""What is left of the events' lag is the same everywhere, so no fit can see it."""


@dataclass(frozen=True)
class Checked:
    timing: Timing
    mapping: Mapping
    """The one that suits the timing."""
    rival: Mapping | None = None
    """That of another timing, which fits a little better, but not clearly."""


def check_timing(
    t_us: Array, gather: Callable[[Array], Evidence], evidence: Evidence, start: Alignment, known: Known
) -> Checked:
    """Finds the timing of frames at `t_us`. `evidence` is from all of them, and `gather` gives it for some rows."""
    unchecked = Checked(Timing(readout_us=round(start.readout_us)), start.mapping)
    if len(evidence) < 2 or not evidence.shows_change:
        return unchecked
    period_us = round(float(np.median(np.diff(t_us))))
    latency_us = float(np.clip(period_us / 2, *_LATENCY_US))
    step_us = period_us * int(np.ceil(latency_us / period_us))
    offsets_us, found = whole_frames(evidence, start, step_us)
    is_inverted = -means(found).min() > _OTHER_POLARITY * means(found).max()
    if is_inverted:
        evidence, found = evidence.inverted(), -found
    judge = Judge(evidence, start, known)
    chosen = _best_whole_frames(judge, offsets_us, means(found))
    chosen = _with_slips(judge, chosen, offsets_us[best_path(found)], step_us)
    if chosen.correlation < MATCH:
        return unchecked

    spared = _with_known_mapping(judge, chosen, period_us, latency_us)
    chosen = spared or chosen
    best = _with_drift(judge, spared or _walked(judge, chosen, latency_us), latency_us)
    best, rolling = _with_shutter(judge, best, period_us)
    chosen = _simplest(judge, chosen, best, period_us, latency_us)

    def signed(rows: Array) -> Evidence:
        return gather(rows).inverted() if is_inverted else gather(rows)

    error_us = np.hypot(_apart_us(best, chosen), _LEAST_ERROR_US)
    slips = tuple(_slips(chosen, evidence, t_us, signed))
    timing = Timing(_clock(chosen, evidence), slips, round(chosen.alignment.readout_us), round(error_us))
    rival = rolling or (best if _apart_us(best, chosen) > latency_us / 2 else None)
    return Checked(timing, chosen.alignment.mapping, rival.alignment.mapping if rival else None)


def _best_whole_frames(judge: Judge, offsets_us: Array, scores: Array) -> Trial:
    """Keeps the given times unless others are clearly better. `scores` are those of the mapping as it stands."""
    given = judge.fit(judge.start)
    starts = [replace(judge.start, offset_us=offset_us) for offset_us in offsets_us.tolist()]
    if not judge.known.mapping or judge.moves_the_mapping(given):
        scores, starts = _followed(judge, starts, scores)
        given = best_of(given, judge.fit(starts[int(np.abs(offsets_us).argmin())]))
    likeliest = [column for column in np.argsort(-scores).tolist() if offsets_us[column]][:2]
    rivals = [judge.fit(starts[column]) for column in likeliest if scores[column] >= _RIVAL_SHARE * scores.max()]
    winners = [rival for rival in rivals if judge.beats(rival, given) or judge.spares_the_mapping(rival, given)]
    return best_of(*winners) if winners else given


def _followed(judge: Judge, starts: list[Alignment], scores: Array) -> tuple[Array, list[Alignment]]:
    """Fits the mapping roughly for each offset, from that of its neighbour, outwards from the best one."""
    first = int(scores.argmax())
    fits = {first: judge.roughly(starts[first])}
    for way in (range(first + 1, len(starts)), range(first - 1, -1, -1)):
        last = fits[first][1]
        for column in way:
            fits[column] = judge.roughly(replace(starts[column], mapping=last.mapping))
            last = fits[column][1]
    ordered = [fits[column] for column in range(len(starts))]
    return np.array([score for score, _ in ordered]), [alignment for _, alignment in ordered]


def _with_slips(judge: Judge, chosen: Trial, coarse_us: Array, step_us: int) -> Trial:
    """Tries the offsets that each pair prefers, coarsely and finely. A mapping for two clocks may lie between them."""
    near_us = step_us * np.array([-1, -0.5, 0, 0.5, 1])
    found = correlations(judge.evidence, chosen.alignment, near_us, judge.sigma_px)
    paths_us = [coarse_us]
    for columns in (slice(0, None, 2), slice(1, None, 2)):
        paths_us.append(chosen.offset_us + near_us[columns][best_path(found[:, columns])])
    if not judge.known.mapping:
        paths_us += [chosen.offset_us + path_us for path_us in _paths_at_dip(found[:, 2], step_us)]
    trials = []
    for path_us in paths_us:
        if np.ptp(path_us):
            trials.append(judge.fit(replace(chosen.alignment, offset_us=path_us[0]), path_us - path_us[0]))
    if not trials:
        return chosen
    slipped = _walked(judge, best_of(*trials), step_us / 8)
    is_moved = np.abs(slipped.offset_us + slipped.steps_us - chosen.offset_us) > step_us / 4
    where_it_matters = replace(slipped, unexplained=np.where(is_moved, slipped.unexplained, np.nan))
    if not judge.beats(where_it_matters, chosen) or _walked(judge, chosen, step_us / 8).gain_over(slipped) >= 1:
        return chosen
    if np.ptp(judge.evidence.spans_us) > _DRIFT_SPAN_US:
        drift_us, offset_us = np.polyfit(judge.evidence.phases, slipped.offset_us + slipped.steps_us, 1)
        drifting = judge.freed(judge.fit(replace(slipped.alignment, offset_us=offset_us, drift_us=drift_us)), 2, False)
        if drifting.gain_over(slipped) > 1:
            return drifting
    return judge.retimed(slipped, offset_us=step_us * round(slipped.offset_us / step_us))


def _paths_at_dip(found: Array, step_us: int) -> list[Array]:
    """Gives the slips that may lie in a pair which matches far worse than the rest, as one across a slip does."""
    dip = int(np.nan_to_num(found, nan=1).argmin())
    if not 1 < dip < len(found) - 2 or found[dip] > _DIP_SHARE * np.nanmedian(found):
        return []
    is_after = np.arange(len(found)) >= dip
    return [sign * step_us * part for sign in (-1, 1) for part in (is_after, ~is_after)]


def _with_known_mapping(judge: Judge, chosen: Trial, period_us: int, latency_us: float) -> Trial | None:
    """Gives the timing under which a known mapping needs no change, if there is one.

    In steady motion a rolling shutter looks like a shear, and a part of a frame like a shift. The second also looks
    like parallax, so it is taken only where there can be none.
    """
    if not judge.known.mapping or judge.known.has_baseline or not judge.moves_the_mapping(chosen):
        return None
    held = judge.held(chosen)
    readout_us = held.readout_us if _can_roll(held.readout_us, period_us) else judge.start.readout_us
    is_latency = abs(held.offset_us - chosen.offset_us) <= latency_us
    if judge.known.may_have_parallax and not is_latency:
        return None
    trial = judge.retimed(replace(chosen, alignment=held), readout_us=readout_us)
    if not judge.spares_the_mapping(trial, chosen):
        return None
    return judge.retimed(trial, offset_us=chosen.offset_us) if is_latency else trial


def _can_roll(readout_us: float, period_us: int) -> bool:
    return _LEAST_READOUT_US < abs(readout_us) < 1.1 * period_us


def _walked(judge: Judge, start: Trial, step_us: float) -> Trial:
    """Follows the offset downhill in steps, and ends at the lowest point of a parabola through the last three."""
    earlier, later = (judge.retimed(start, offset_us=start.offset_us + sign * step_us) for sign in (-1, 1))
    middle = start
    for _ in range(_MOST_WALK_STEPS):
        if later.gain_over(middle) > max(earlier.gain_over(middle), 1):
            earlier, middle, later = middle, later, judge.retimed(later, offset_us=later.offset_us + step_us)
        elif earlier.gain_over(middle) > 1:
            earlier, middle, later = judge.retimed(earlier, offset_us=earlier.offset_us - step_us), earlier, middle
        else:
            break
    before, after = (np.log(middle.gain_over(beside)) for beside in (earlier, later))
    between = np.clip((before - after) / 2 / max(before + after, 1e-9), -0.5, 0.5)
    return replace(middle, alignment=replace(middle.alignment, offset_us=middle.offset_us + between * step_us))


def _with_drift(judge: Judge, best: Trial, latency_us: float) -> Trial:
    if np.ptp(judge.evidence.spans_us) <= _DRIFT_SPAN_US or best.steps_us.any():
        return best
    halves = [judge.retimed(best, drift_us=best.alignment.drift_us + sign * 2 * latency_us) for sign in (-1, 1)]
    return best if best_of(best, *halves) is best else best_of(best, judge.freed(best_of(*halves), 2, False))


def _with_shutter(judge: Judge, best: Trial, period_us: int) -> tuple[Trial, Trial | None]:
    """Gives the trial with a rolling shutter if that is clearly better. If it is a little better, it comes second."""
    if judge.known.readout or abs(judge.wished_readout_us(best)) < _LEAST_READOUT_US / 2:
        return best, None
    rolling = judge.freed(best, 1, True)
    if not _can_roll(rolling.alignment.readout_us, period_us):
        return best, None
    if judge.surely_beats(rolling, best):
        return rolling, None
    return best, rolling if rolling.gain_over(best) > 1.02 else None


def _simplest(judge: Judge, chosen: Trial, best: Trial, period_us: int, latency_us: float) -> Trial:
    """Keeps whole frames where the rest is a latency, or is not clear, and leaves out a drift that is as small."""
    if best.alignment.readout_us != chosen.alignment.readout_us:
        chosen = judge.retimed(best, offset_us=chosen.offset_us, drift_us=chosen.alignment.drift_us)
    if _apart_us(best, chosen) <= latency_us or not judge.surely_beats(best, chosen):
        return chosen
    if abs(best.alignment.drift_us) > latency_us:
        return best
    whole_us = period_us * round(best.offset_us / period_us)
    is_whole = abs(best.offset_us - whole_us) <= latency_us
    return judge.retimed(best, offset_us=whole_us if is_whole else best.offset_us, drift_us=0)


def _apart_us(trial: Trial, other: Trial) -> float:
    return abs(trial.offset_us - other.offset_us) + abs(trial.alignment.drift_us - other.alignment.drift_us)


def _clock(chosen: Trial, evidence: Evidence) -> Clock:
    middles_us = evidence.spans_us.mean(axis=1)
    drift_ppm = 2e6 * chosen.alignment.drift_us / max(np.ptp(middles_us), 1)
    offset_us = chosen.offset_us - chosen.alignment.drift_us
    return Clock(round(float(offset_us)), round(float(drift_ppm), 2), round(middles_us[0]))


def _slips(chosen: Trial, evidence: Evidence, t_us: Array, gather: Callable[[Array], Evidence]) -> list[Slip]:
    slips = []
    for pair in np.flatnonzero(np.diff(chosen.steps_us)).tolist():
        before_us, after_us = chosen.steps_us[pair : pair + 2].tolist()
        rough = Slip(int(evidence.spans_us[pair, 0]), int(evidence.spans_us[pair + 1, 1]), round(after_us - before_us))
        before = replace(chosen.alignment, offset_us=chosen.offset_us + before_us, drift_us=0)
        slips.append(narrowed(rough, t_us, gather, before))
    return slips
