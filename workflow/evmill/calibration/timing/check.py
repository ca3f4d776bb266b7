"""Checks the frames' times against the events, and measures a rolling shutter.

A wrong clock can pass for a wrong mapping, since both move what moves. So each rival clock gets the mapping that suits
it best, and wins only if it then leaves clearly less unexplained. Simple faults are tried first: whole frames, then a
slip in mid-recording, then a part of a frame, and last a drift and a rolling shutter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.clocks.pulses import Clock
from evmill.calibration.evidence.lag import LEFTOVER_LAG_US
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.fitting import DRIFT_SPAN_US, Alignment
from evmill.calibration.mapping import Mapping
from evmill.calibration.timing.result import Slip, Timing
from evmill.calibration.timing.scan import MATCH, best_path, correlations, narrowed, offset_scores, whole_frames
from evmill.calibration.timing.trials import ClockTrial, Known, TrialFitter, best_of

_RIVAL_SHARE = 0.85
"""An offset is fitted in full if its coarse correlation reaches this share of the best one."""
_OTHER_POLARITY = 1.15
"""Negative correlations must be this many times the positive ones, to be taken for inverted polarity."""
_LATENCY_US = 2000, 5000
"""A sensor's own latency may be half a frame, within these limits. It is no fault of the clock."""
_DIP_SHARE = 0.7
"""A pair whose correlation falls to this share of the median may lie across a slip."""
_MOST_WALK_STEPS = 12
"""An offset is followed downhill for this many steps at most. Each costs a fit."""
_LEAST_READOUT_US = 4000
"""A shorter readout time is taken for a global shutter's."""
_MOST_READOUT_PERIODS = 1.1
"""No shutter takes longer than a frame period to read out. This allows for the error of the fit."""
_POSSIBLE_SHUTTER_GAIN = 1.02
"""A rolling shutter that gains more than this, but not clearly, is not applied, and stays as a rival."""


@dataclass(frozen=True)
class TimingCheck:
    """The timing that the events show, and the mapping that suits it."""

    timing: Timing
    mapping: Mapping
    rival: Mapping | None = None
    """The mapping of another timing, which fits a little better, but not clearly."""


def check_timing(
    t_us: Array, gather: Callable[[Array], Evidence], evidence: Evidence, start: Alignment, known: Known
) -> TimingCheck:
    """Finds the timing of frames at `t_us`. `evidence` is from all of them, and `gather` gives it for some rows."""
    unchecked = TimingCheck(Timing(readout_us=round(start.readout_us)), start.mapping)
    if len(evidence) < 2 or not evidence.shows_change:
        return unchecked

    # A fast camera's frames are tried several at a time, since an offset within the latency is no fault.
    period_us = round(float(np.median(np.diff(t_us))))
    latency_us = float(np.clip(period_us / 2, *_LATENCY_US))
    step_us = period_us * int(np.ceil(latency_us / period_us))
    offsets_us, table = whole_frames(evidence, start, step_us)

    scores = offset_scores(table)
    is_inverted = -scores.min() > _OTHER_POLARITY * scores.max()
    if is_inverted:
        evidence = evidence.inverted()
        table = -table

    # `chosen` is the simplest clock that fits, and `best` is the one that fits best.
    fitter = TrialFitter(evidence, start, known)
    chosen = _best_whole_frames(fitter, offsets_us, offset_scores(table))
    chosen = _with_slips(fitter, chosen, offsets_us[best_path(table)], step_us)
    if chosen.correlation < MATCH:
        return unchecked

    on_known_mapping = _with_known_mapping(fitter, chosen, period_us, latency_us)
    if on_known_mapping:
        chosen = best = on_known_mapping
    else:
        best = _walked_downhill(fitter, chosen, latency_us)
    best = _with_drift(fitter, best, latency_us)
    best, rival = _with_shutter(fitter, best, period_us)
    chosen = _simplest(fitter, chosen, best, period_us, latency_us)
    if rival is None and best.apart_us(chosen) > latency_us / 2:
        rival = best

    def gather_signed(rows: Array) -> Evidence:
        return gather(rows).inverted() if is_inverted else gather(rows)

    timing = Timing(
        clock=_clock_of(chosen, evidence),
        slips=_slips_of(chosen, evidence, t_us, gather_signed),
        readout_us=round(chosen.readout_us),
        error_us=round(np.hypot(best.apart_us(chosen), LEFTOVER_LAG_US)),
    )
    return TimingCheck(timing, chosen.alignment.mapping, rival.alignment.mapping if rival else None)


def _best_whole_frames(fitter: TrialFitter, offsets_us: Array, scores: Array) -> ClockTrial:
    """Keeps the given times unless others are clearly better. `scores` are those of the mapping as it stands."""
    given = fitter.fit(fitter.start)
    starts = [replace(fitter.start, offset_us=offset_us) for offset_us in offsets_us.tolist()]
    if not fitter.known.mapping or fitter.moves_the_mapping(given):
        scores, starts = _fit_each_roughly(fitter, starts, first=int(scores.argmax()))
        unshifted = starts[int(np.abs(offsets_us).argmin())]
        given = best_of(given, fitter.fit(unshifted))

    by_score = np.argsort(-scores)
    shifted = by_score[offsets_us[by_score] != 0]
    winners = []
    for column in shifted[:2]:
        if scores[column] >= _RIVAL_SHARE * scores.max():
            rival = fitter.fit(starts[column])
            if fitter.beats(rival, given) or fitter.spares_the_mapping(rival, given):
                winners.append(rival)
    return best_of(*winners) if winners else given


def _fit_each_roughly(fitter: TrialFitter, starts: list[Alignment], first: int) -> tuple[Array, list[Alignment]]:
    """Gives each offset's score and rough mapping. Each starts from its neighbour's, outwards from the `first`."""
    scores = np.zeros(len(starts))
    fitted = list(starts)
    scores[first], fitted[first] = fitter.fit_roughly(starts[first])

    later = range(first + 1, len(starts))
    earlier = range(first - 1, -1, -1)
    for columns in (later, earlier):
        mapping = fitted[first].mapping
        for column in columns:
            scores[column], fitted[column] = fitter.fit_roughly(replace(starts[column], mapping=mapping))
            mapping = fitted[column].mapping
    return scores, fitted


def _with_slips(fitter: TrialFitter, chosen: ClockTrial, coarse_path_us: Array, step_us: int) -> ClockTrial:
    """Gives a trial with slips if that is clearly better, or one with a drift if that is better still."""
    trials = []
    for path_us in [coarse_path_us, *_nearby_paths(fitter, chosen, step_us)]:
        if np.ptp(path_us):
            trials.append(fitter.fit(replace(chosen.alignment, offset_us=path_us[0]), path_us - path_us[0]))
    if not trials:
        return chosen
    slipped = _walked_downhill(fitter, best_of(*trials), step_us / 8)
    path_us = slipped.offset_us + slipped.steps_us

    # It must win on the pairs whose times it changes, and must beat the best single offset too.
    is_moved = np.abs(path_us - chosen.offset_us) > step_us / 4
    on_moved_pairs = replace(slipped, unexplained=np.where(is_moved, slipped.unexplained, np.nan))
    if not fitter.beats(on_moved_pairs, chosen):
        return chosen
    if _walked_downhill(fitter, chosen, step_us / 8).gain_over(slipped) >= 1:
        return chosen

    if np.ptp(fitter.evidence.spans_us) > DRIFT_SPAN_US:
        drift_us, offset_us = np.polyfit(fitter.evidence.phases, path_us, 1)
        straight = replace(slipped.alignment, offset_us=offset_us, drift_us=drift_us)
        drifting = fitter.fit_drift(fitter.fit(straight))
        if drifting.gain_over(slipped) > 1:
            return drifting
    return fitter.retimed(slipped, offset_us=step_us * round(slipped.offset_us / step_us))


def _nearby_paths(fitter: TrialFitter, chosen: ClockTrial, step_us: int) -> list[Array]:
    """Gives paths to try, each an offset for every pair, within one step of a trial's offset.

    A mapping that was fitted across a slip may suit a clock halfway between the two, so half steps are tried too.
    """
    near_us = step_us * np.array([-1, -0.5, 0, 0.5, 1])
    table = correlations(fitter.evidence, chosen.alignment, near_us, fitter.sigma_px)
    whole_steps = slice(0, None, 2)
    half_steps = slice(1, None, 2)

    paths_us = []
    for columns in (whole_steps, half_steps):
        paths_us.append(near_us[columns][best_path(table[:, columns])])
    if not fitter.known.mapping:
        paths_us += _paths_at_dip(table[:, 2], step_us)
    return [chosen.offset_us + path_us for path_us in paths_us]


def _paths_at_dip(by_pair: Array, step_us: int) -> list[Array]:
    """Gives the slips that may lie in a pair which correlates far worse than the rest, as one across a slip does."""
    dip = int(np.nan_to_num(by_pair, nan=1).argmin())
    is_inside = 1 < dip < len(by_pair) - 2
    if not is_inside or by_pair[dip] > _DIP_SHARE * np.nanmedian(by_pair):
        return []

    is_after = np.arange(len(by_pair)) >= dip
    paths_us = []
    for shift_us in (-step_us, step_us):
        paths_us.append(np.where(is_after, shift_us, 0))
        paths_us.append(np.where(is_after, 0, shift_us))
    return paths_us


def _with_known_mapping(
    fitter: TrialFitter, chosen: ClockTrial, period_us: int, latency_us: float
) -> ClockTrial | None:
    """Gives the timing under which a known mapping needs no change, if there is one.

    In steady motion a rolling shutter looks like a shear, and a part of a frame like a shift. The second also looks
    like parallax, so it is taken only where there can be none.
    """
    if not fitter.known.mapping or fitter.known.has_baseline or not fitter.moves_the_mapping(chosen):
        return None
    alignment = fitter.fit_clock_alone(chosen)
    is_latency = abs(alignment.offset_us - chosen.offset_us) <= latency_us
    if fitter.known.may_have_parallax and not is_latency:
        return None

    readout_us = alignment.readout_us
    if not _is_rolling(readout_us, period_us):
        readout_us = fitter.start.readout_us
    trial = fitter.retimed(replace(chosen, alignment=alignment), readout_us=readout_us)
    if not fitter.spares_the_mapping(trial, chosen):
        return None
    return fitter.retimed(trial, offset_us=chosen.offset_us) if is_latency else trial


def _is_rolling(readout_us: float, period_us: int) -> bool:
    """Tells whether a fitted readout time could be a real rolling shutter's."""
    return _LEAST_READOUT_US < abs(readout_us) < _MOST_READOUT_PERIODS * period_us


def _walked_downhill(fitter: TrialFitter, start: ClockTrial, step_us: float) -> ClockTrial:
    """Follows the offset downhill in steps, and ends at the lowest point of a parabola through the last three."""
    earlier = fitter.retimed(start, offset_us=start.offset_us - step_us)
    middle = start
    later = fitter.retimed(start, offset_us=start.offset_us + step_us)
    for _ in range(_MOST_WALK_STEPS):
        if later.gain_over(middle) > max(earlier.gain_over(middle), 1):
            earlier = middle
            middle = later
            later = fitter.retimed(middle, offset_us=middle.offset_us + step_us)
        elif earlier.gain_over(middle) > 1:
            later = middle
            middle = earlier
            earlier = fitter.retimed(middle, offset_us=middle.offset_us - step_us)
        else:
            break

    rise_before = np.log(middle.gain_over(earlier))
    rise_after = np.log(middle.gain_over(later))
    fraction = (rise_before - rise_after) / 2 / max(rise_before + rise_after, 1e-9)
    offset_us = middle.offset_us + np.clip(fraction, -0.5, 0.5) * step_us
    return replace(middle, alignment=replace(middle.alignment, offset_us=offset_us))


def _with_drift(fitter: TrialFitter, best: ClockTrial, latency_us: float) -> ClockTrial:
    """Fits a drift to a long recording without slips, if a small one either way already fits better."""
    if np.ptp(fitter.evidence.spans_us) <= DRIFT_SPAN_US or best.steps_us.any():
        return best
    slower = fitter.retimed(best, drift_us=best.drift_us - 2 * latency_us)
    faster = fitter.retimed(best, drift_us=best.drift_us + 2 * latency_us)
    if best_of(best, slower, faster) is best:
        return best
    return best_of(best, fitter.fit_drift(best_of(slower, faster)))


def _with_shutter(fitter: TrialFitter, best: ClockTrial, period_us: int) -> tuple[ClockTrial, ClockTrial | None]:
    """Gives the trial with a rolling shutter if that is clearly better. If it is a little better, it comes second."""
    if fitter.known.readout or abs(fitter.readout_step_us(best)) < _LEAST_READOUT_US / 2:
        return best, None
    rolling = fitter.fit_readout(best)
    if not _is_rolling(rolling.readout_us, period_us):
        return best, None
    if fitter.surely_beats(rolling, best):
        return rolling, None
    if rolling.gain_over(best) > _POSSIBLE_SHUTTER_GAIN:
        return best, rolling
    return best, None


def _simplest(
    fitter: TrialFitter, chosen: ClockTrial, best: ClockTrial, period_us: int, latency_us: float
) -> ClockTrial:
    """Keeps whole frames where the rest is a latency, or is not clear, and leaves out a drift that is as small."""
    if best.readout_us != chosen.readout_us:
        chosen = fitter.retimed(best, offset_us=chosen.offset_us, drift_us=chosen.drift_us)
    if best.apart_us(chosen) <= latency_us or not fitter.surely_beats(best, chosen):
        return chosen
    if abs(best.drift_us) > latency_us:
        return best

    whole_us = period_us * round(best.offset_us / period_us)
    is_whole = abs(best.offset_us - whole_us) <= latency_us
    return fitter.retimed(best, offset_us=whole_us if is_whole else best.offset_us, drift_us=0)


def _clock_of(chosen: ClockTrial, evidence: Evidence) -> Clock:
    """Gives a trial's offset and drift as a clock that starts at the first pair."""
    middles_us = evidence.middles_us
    drift_ppm = 2e6 * chosen.drift_us / max(np.ptp(middles_us), 1)
    offset_us = chosen.offset_us - chosen.drift_us
    return Clock(round(float(offset_us)), round(float(drift_ppm), 2), round(middles_us[0]))


def _slips_of(
    chosen: ClockTrial, evidence: Evidence, t_us: Array, gather: Callable[[Array], Evidence]
) -> tuple[Slip, ...]:
    """Gives a slip for each two pairs between which a trial's offset changes, narrowed down to a few frames."""
    slips = []
    for pair in np.flatnonzero(np.diff(chosen.steps_us)).tolist():
        before_us, after_us = chosen.steps_us[pair : pair + 2].tolist()
        rough = Slip(
            last_us=int(evidence.spans_us[pair, 0]),
            first_us=int(evidence.spans_us[pair + 1, 1]),
            step_us=round(after_us - before_us),
        )
        before = replace(chosen.alignment, offset_us=chosen.offset_us + before_us, drift_us=0)
        slips.append(narrowed(rough, t_us, gather, before))
    return tuple(slips)
