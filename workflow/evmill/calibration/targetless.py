"""Calibration without a target: search, refine from coarse to fine, compare rival clocks, and finish."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.finishing import TargetlessResult, finish
from evmill.calibration.fit.cells import CellEvidence
from evmill.calibration.fit.fitting import DRIFT_SPAN_US, Alignment, FreeTerms, Lenses, Model, is_plausible, refine
from evmill.calibration.fit.level import DetailLevel, coarse_sigma_px, middle_sigma_px
from evmill.calibration.fit.search import TURNED_OR_MIRRORED, UPRIGHT, search
from evmill.calibration.fit.verdict import judge
from evmill.calibration.mapping import Mapping

_COARSE_PAIRS = 16
"""The number of pairs on the coarse level, where many candidates are fitted and each must be cheap."""
_MIDDLE_PAIRS = 24
"""The number of pairs on the middle level. Only the finest level takes them all."""
_UPRIGHT_AGREEMENT = 0.7
"""Turned and mirrored cameras are not searched for if upright ones reach a better agreement than this."""
_FULL_OVERLAP = 0.25
"""A score is scaled down where the frame covers less than this share of the cells, so that no sliver scores well."""
_SAME_CLOCK_US = 20_000
"""Two fits whose offsets lie no further apart have found the same clock."""
_BESIDE_US = 50_000
"""The clocks this far to each side of the best one are tried as rivals too."""
_RIVAL_SCORE = 0.85
"""A rival clock is refined only if its coarse score exceeds this share of the best one."""
_RIVAL_MISFIT = 1.2
"""A rival clock is beaten if it leaves this many times as much unexplained."""
_HOPELESS_MISFIT = 0.8
"""If the best fit leaves this share unexplained or more, nothing matches, and no rivals are tried."""
_CLOCK_AGREEMENT = 0.75
"""A clock is believed from this agreement on."""
_GOOD_MISFIT = 0.45
"""It is also believed if less than this share is unexplained on the middle level. Two real cameras may agree no better
than that there, and far worse on the finest."""


@dataclass(frozen=True)
class TargetlessOptions:
    """The parts that a calibration without a target may fit, and the error that it may have."""

    lenses: Lenses = ("frame", "event")
    """The lenses that may be fitted. The second is kept only if the first cannot stand for both."""
    with_parallax: bool = True
    max_error_px: float = 1.5
    """The mapping is trusted where its error is known to be within this."""
    rival: Mapping | None = None
    """The mapping of another clock that may be the true one. The bound covers it."""


@dataclass(frozen=True)
class _Candidate:
    """An alignment on the coarse level, with its correlation."""

    score: float
    alignment: Alignment
    is_inverted: bool = False


@dataclass(frozen=True)
class _MiddleFit:
    """An alignment on the middle level, with the share of the events' picture that it leaves unexplained."""

    misfit: float
    alignment: Alignment

    def has_other_clock(self, other: Alignment) -> bool:
        return abs(other.offset_us - self.alignment.offset_us) > _SAME_CLOCK_US


def calibrate(
    evidence: Evidence, offsets_us: Sequence[float] | None = None, options: TargetlessOptions | None = None
) -> TargetlessResult:
    """Gives the best alignment that it can find from nothing. Its verdict says whether to believe it.

    With `offsets_us`, the clock is unknown too, and these are the offsets to try.
    """
    options = options or TargetlessOptions()
    with_time = offsets_us is not None
    start_count = 5 if with_time else 3

    results = []
    for mountings in (UPRIGHT, TURNED_OR_MIRRORED):
        candidates = []
        for start in search(evidence, offsets_us or [0], mountings, start_count):
            alignment = Alignment(evidence.mapping_of(start.event_H_frame), start.offset_us)
            candidate = _Candidate(start.score, alignment, start.is_inverted)
            candidates.append(_fit_coarsely(evidence, candidate, "similarity", with_time))

        result = _finish_best(evidence, candidates, "homography", with_time, options)
        results.append(result)
        if result.verdict.agreement > _UPRIGHT_AGREEMENT:
            break
    return max(results, key=lambda result: result.verdict.agreement)


def refit(evidence: Evidence, mapping: Mapping, is_inverted: bool, options: TargetlessOptions) -> TargetlessResult:
    """Finishes a mapping that is right to a pixel or two."""
    candidate = _Candidate(1, Alignment(mapping), is_inverted)
    return _finish_best(evidence, [candidate], "homography", with_time=False, options=options)


def realign(evidence: Evidence, event_H_frame: Array, options: TargetlessOptions | None = None) -> TargetlessResult:
    """Fits the homography that lies nearest to a given one, to check that one against."""
    start = Alignment(evidence.mapping_of(event_H_frame))
    candidates = []
    for candidate in _likeliest(evidence, [start], count=1):
        candidates.append(_fit_coarsely(evidence, candidate, "homography", with_time=False))

    without_lenses = replace(options or TargetlessOptions(), lenses=())
    return _finish_best(evidence, candidates, "homography", with_time=False, options=without_lenses)


def align_clock(
    evidence: Evidence, event_H_frame: Array, offsets_us: Sequence[float], may_shift: bool = False
) -> TargetlessResult:
    """Finds the clock from some offsets to try, with the homography known.

    With `may_shift` the homography is fitted too, so that parallax is not mistaken for a clock offset.
    """
    mapping = evidence.mapping_of(event_H_frame)
    starts = [Alignment(mapping, offset_us) for offset_us in offsets_us]
    model: Model = "homography" if may_shift else "fixed"
    candidates = []
    for candidate in _likeliest(evidence, starts, count=3):
        candidates.append(_fit_coarsely(evidence, candidate, model, with_time=True))

    options = TargetlessOptions(lenses=(), with_parallax=may_shift)
    return _finish_best(evidence, candidates, model, with_time=True, options=options)


def best_match(evidence: Evidence, homographies: Sequence[Array], options: TargetlessOptions) -> TargetlessResult:
    """Picks the homography that best explains the recording, from some that another method found, and judges it.

    The homography stays as it is. Its error is its distance from a refined copy, plus the error of that copy.
    """
    event_H_frame = homographies[int(np.argmax(match_scores(evidence, homographies)))]
    alignment = Alignment(evidence.mapping_of(event_H_frame))
    candidate = _fit_coarsely(evidence, _Candidate(0, alignment), "similarity", with_time=False)
    refined = _finish_best(evidence, [candidate], "homography", with_time=False, options=options)

    error_px = refined.distance_px(event_H_frame) + refined.verdict.held_out_error_px
    kept = replace(refined.general, alignment=alignment, free=FreeTerms("homography"), held_out_error_px=error_px)
    verdict = replace(
        judge(kept, refined.general, len(evidence), options.max_error_px),
        parallax_px=refined.verdict.parallax_px,
        parallax_direction=refined.verdict.parallax_direction,
    )
    return TargetlessResult(alignment, verdict, refined.general)


def match_scores(evidence: Evidence, homographies: Sequence[Array]) -> list[float]:
    """Gives the coarse correlation of the two cameras under each homography, from -1 to 1."""
    few = evidence.subset(_COARSE_PAIRS)
    scores = []
    for event_H_frame in homographies:
        mapping = evidence.mapping_of(event_H_frame)
        if is_plausible(mapping):
            level = DetailLevel(few, coarse_sigma_px(evidence), mapping.scale)
            scores.append(_score(Alignment(mapping).cells(level)))
        else:
            scores.append(-1)
    return scores


def _likeliest(evidence: Evidence, starts: list[Alignment], count: int) -> list[_Candidate]:
    """Gives the `count` best starts, and the best for inverted polarity if that is better still."""
    level = DetailLevel(evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence), starts[0].mapping.scale)
    ranked = [_Candidate(_score(start.cells(level)), start) for start in starts]
    ranked.sort(key=lambda candidate: -candidate.score)

    likeliest = ranked[:count]
    worst = ranked[-1]
    if -worst.score > ranked[0].score:
        likeliest.append(_Candidate(-worst.score, worst.alignment, is_inverted=True))
    return likeliest


def _finish_best(
    evidence: Evidence, candidates: list[_Candidate], model: Model, with_time: bool, options: TargetlessOptions
) -> TargetlessResult:
    """Takes the best candidate through the middle level to a verdict.

    Steady traffic fits a wrong clock with a shifted image, but only roughly. So where the clock is unknown, rivals are
    refined too, and the verdict says whether the winner is clearly better.
    """
    best = max(candidates, key=lambda candidate: candidate.score)
    signed = evidence.inverted() if best.is_inverted else evidence
    clock_terms = 0
    if with_time:
        clock_terms = 2 if np.ptp(evidence.spans_us) > DRIFT_SPAN_US else 1
    free = FreeTerms(model, clock_terms, options.lenses)

    fits = [_fit_on_middle_level(signed, best.alignment, free)]
    if with_time and fits[0].misfit < _HOPELESS_MISFIT:
        for rival in _rival_clocks(evidence, best, candidates, model):
            if all(fit.has_other_clock(rival) for fit in fits):
                fits.append(_fit_on_middle_level(signed, rival, free))

    winner = min(fits, key=lambda fit: fit.misfit)
    result = finish(signed.prompt(), winner.alignment, free, options.max_error_px, options.with_parallax, options.rival)
    is_unique = not with_time or _wins_clearly(winner, fits, result.verdict.agreement)
    verdict = replace(result.verdict, clock_is_unique=is_unique, polarity_is_inverted=best.is_inverted)
    return replace(result, verdict=verdict)


def _rival_clocks(evidence: Evidence, best: _Candidate, candidates: list[_Candidate], model: Model) -> list[Alignment]:
    """Gives the alignments that score nearly as well as the best, among the candidates and the clocks beside it."""
    candidates = list(candidates)
    for step_us in (-_BESIDE_US, _BESIDE_US):
        beside = replace(best.alignment, offset_us=best.alignment.offset_us + step_us)
        candidates.append(_fit_coarsely(evidence, replace(best, alignment=beside), model, with_time=True))

    rivals = []
    for candidate in candidates:
        if candidate.is_inverted == best.is_inverted and candidate.score > _RIVAL_SCORE * best.score:
            rivals.append(candidate.alignment)
    return rivals


def _wins_clearly(winner: _MiddleFit, fits: list[_MiddleFit], agreement: float) -> bool:
    """Tells whether the winner matches the events, and every fit with another clock is clearly worse."""
    matches = agreement >= _CLOCK_AGREEMENT or winner.misfit < _GOOD_MISFIT
    rivals = [fit for fit in fits if fit.has_other_clock(winner.alignment)]
    return matches and all(rival.misfit > _RIVAL_MISFIT * winner.misfit for rival in rivals)


def _fit_coarsely(evidence: Evidence, candidate: _Candidate, model: Model, with_time: bool) -> _Candidate:
    """Refines a candidate on the coarse level, and then at half of its blur, where a similarity may also shear."""
    few = evidence.subset(_COARSE_PAIRS)
    if candidate.is_inverted:
        few = few.inverted()
    sigma_px = coarse_sigma_px(evidence)
    finer_model: Model = "affine" if model == "similarity" else model
    clock_terms = 1 if with_time else 0

    level = DetailLevel(few, sigma_px, candidate.alignment.mapping.scale, with_time)
    alignment = refine(level, candidate.alignment, FreeTerms(model, clock_terms), rounds=8)

    level = DetailLevel(few, sigma_px / 2, alignment.mapping.scale, with_time)
    alignment = refine(level, alignment, FreeTerms(finer_model, clock_terms), rounds=8)
    return replace(candidate, score=_score(alignment.cells(level)), alignment=alignment)


def _fit_on_middle_level(evidence: Evidence, alignment: Alignment, free: FreeTerms) -> _MiddleFit:
    """Refines an alignment on the middle level.

    A strong lens leaves the corners far off, so with free lenses it starts at twice the blur.
    """
    few = evidence.subset(_MIDDLE_PAIRS)
    middle_px = middle_sigma_px(evidence, alignment.mapping)
    sigmas_px = [2 * middle_px, middle_px] if free.lenses else [middle_px]
    for sigma_px in sigmas_px:
        level = DetailLevel(few, sigma_px, alignment.mapping.scale, free.has_time)
        alignment = refine(level, alignment, free, rounds=10)

    cells = alignment.cells(level)
    explained = (1 - cells.unexplained) * _overlap_factor(cells)
    return _MiddleFit(1 - explained, alignment)


def _score(cells: CellEvidence) -> float:
    """Gives the cells' mean correlation, less where the cameras share little of their view."""
    return cells.mean(cells.correlation) * _overlap_factor(cells)


def _overlap_factor(cells: CellEvidence) -> float:
    return min(float(cells.overlap.mean()) / _FULL_OVERLAP, 1)
