"""Calibration without a target: search, refine from coarse to fine, settle rival clocks, and finish."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.finishing import Result, finish, middle_sigma_px
from evmill.calibration.fitting import Alignment, Freedom, Lenses, Model, is_plausible, settle
from evmill.calibration.mapping import Mapping
from evmill.calibration.refine import CellEvidence, Level
from evmill.calibration.search import TURNED_OR_MIRRORED, UPRIGHT, coarse_sigma_px, search
from evmill.calibration.verdict import Fit, judge

_COARSE_PAIRS = 16
_MIDDLE_PAIRS = 24
_DRIFT_SPAN_US = 10_000_000
_SAME_CLOCK_US = 20_000
_RIVAL_SCORE = 0.85
_GOOD_MISFIT = 0.45
"""Two real cameras may agree no better than this at a middle scale, and far worse at the finest."""
_RIVAL_MISFIT = 1.2
"""A rival clock is beaten if it leaves this much more unexplained."""


@dataclass(frozen=True)
class TargetlessOptions:
    lenses: Lenses = ("frame", "event")
    """Those that may be fitted. The second is kept only if the first cannot stand for both."""
    with_parallax: bool = True
    max_error_px: float = 1.5
    rival: Mapping | None = None
    """The mapping of another clock that may be the true one. The bound covers it."""


@dataclass(frozen=True)
class _Candidate:
    score: float
    alignment: Alignment
    is_inverted: bool = False


def calibrate(
    evidence: Evidence,
    offsets_us: Sequence[float] | None = None,
    thorough: bool = True,
    options: TargetlessOptions | None = None,
) -> Result:
    """The best alignment found; its verdict says whether to believe it.

    With `offsets_us`, the clock is unknown too, and these are the offsets to try. A thorough search goes on
    to mirrored and turned cameras.
    """
    options, with_time, results = options or TargetlessOptions(), offsets_us is not None, []
    for mountings in (UPRIGHT, TURNED_OR_MIRRORED):
        candidates = []
        for start in search(evidence, offsets_us or [0], mountings, 5 if with_time else 3):
            mapping = _mapping(evidence, start.event_H_frame)
            candidate = _Candidate(start.score, Alignment(mapping, start.offset_us), start.is_inverted)
            candidates.append(_rough(evidence, candidate, "similarity", with_time))
        results.append(_best_of(evidence, candidates, "homography", with_time, options))
        if results[-1].verdict.agreement > 0.7 or not thorough:
            break
    return max(results, key=lambda result: result.verdict.agreement)


def refit(evidence: Evidence, mapping: Mapping, is_inverted: bool, options: TargetlessOptions) -> Result:
    """Finishes a mapping that is right to a pixel or two."""
    return _best_of(evidence, [_Candidate(1, Alignment(mapping), is_inverted)], "homography", False, options)


def realign(evidence: Evidence, event_H_frame: Array, options: TargetlessOptions | None = None) -> Result:
    """The homography nearest to a given one, to check that one against."""
    start = Alignment(_mapping(evidence, event_H_frame))
    candidates = [_rough(evidence, c, "homography", False) for c in _likeliest(evidence, [start], 1)]
    return _best_of(evidence, candidates, "homography", False, replace(options or TargetlessOptions(), lenses=()))


def align_clock(
    evidence: Evidence, event_H_frame: Array, offsets_us: Sequence[float], may_shift: bool = False
) -> Result:
    """The clock, with the homography known. With `may_shift`, parallax is not mistaken for a clock offset."""
    starts = [Alignment(_mapping(evidence, event_H_frame), offset_us) for offset_us in offsets_us]
    model: Model = "homography" if may_shift else "fixed"
    candidates = [_rough(evidence, candidate, model, True) for candidate in _likeliest(evidence, starts, 3)]
    return _best_of(evidence, candidates, model, True, TargetlessOptions((), with_parallax=may_shift))


def best_match(evidence: Evidence, homographies: Sequence[Array], options: TargetlessOptions) -> Result:
    """Of homographies that another method found, the one that best explains the recording, with its verdict."""
    event_H_frame = homographies[int(np.argmax(match_scores(evidence, homographies)))]
    start = _Candidate(0, Alignment(_mapping(evidence, event_H_frame)))
    refined = _best_of(evidence, [_rough(evidence, start, "similarity", False)], "homography", False, options)
    error_px = refined.distance_px(event_H_frame) + refined.verdict.held_out_error_px
    kept = Fit(start.alignment, Freedom("homography"), refined.general.cells, refined.general.centroids, error_px)
    verdict = judge(kept, refined.general, len(evidence), options.max_error_px)
    parallax = {key: getattr(refined.verdict, key) for key in ("parallax_px", "parallax_direction")}
    return Result(start.alignment, replace(verdict, **parallax), refined.general)


def match_scores(evidence: Evidence, homographies: Sequence[Array]) -> list[float]:
    """Coarse correlation of the two cameras under each homography, from -1 to 1."""
    few, sigma_px = evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence)
    return [
        _score(Alignment(mapping).cells(Level(few, sigma_px, mapping.scale, False))) if is_plausible(mapping) else -1
        for mapping in (_mapping(evidence, event_H_frame) for event_H_frame in homographies)
    ]


def _mapping(evidence: Evidence, event_H_frame: Array) -> Mapping:
    return Mapping.of(event_H_frame, evidence.frame_size, evidence.event_size)


def _likeliest(evidence: Evidence, starts: list[Alignment], count: int) -> list[_Candidate]:
    """The best starts, and the best for inverted polarity if that is better still."""
    level = Level(evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence), starts[0].mapping.scale, False)
    ranked = sorted((_Candidate(_score(start.cells(level)), start) for start in starts), key=lambda c: -c.score)
    worst = ranked[-1]
    if -worst.score > ranked[0].score:
        return [*ranked[:count], _Candidate(-worst.score, worst.alignment, True)]
    return ranked[:count]


def _best_of(
    evidence: Evidence, candidates: list[_Candidate], model: Model, with_time: bool, options: TargetlessOptions
) -> Result:
    """Steady traffic fits a wrong clock with a shifted image, but only roughly: so rivals are refined and compared."""
    best = max(candidates, key=lambda candidate: candidate.score)
    signed = evidence.inverted() if best.is_inverted else evidence
    has_drift = np.ptp(evidence.spans_us) > _DRIFT_SPAN_US
    freedom = Freedom(model, 1 + int(has_drift) if with_time else 0, options.lenses)
    fits = [_middle(signed, best.alignment, freedom)]

    def is_new(other: Alignment) -> bool:
        return all(abs(other.offset_us - known.offset_us) > _SAME_CLOCK_US for _, known in fits)

    if with_time and fits[0][0] < 0.8:
        for step_us in (-50_000, 50_000):
            beside = replace(best, alignment=replace(best.alignment, offset_us=best.alignment.offset_us + step_us))
            candidates = [*candidates, _rough(evidence, beside, model, True)]
        for rival in candidates:
            is_close = rival.is_inverted == best.is_inverted and rival.score > _RIVAL_SCORE * best.score
            if is_close and is_new(rival.alignment):
                fits.append(_middle(signed, rival.alignment, freedom))
    least, winner = min(fits, key=lambda fit: fit[0])
    result = finish(signed.prompt(), winner, freedom, options.max_error_px, options.with_parallax, options.rival)
    rivals = [misfit for misfit, other in fits if abs(other.offset_us - winner.offset_us) > _SAME_CLOCK_US]
    matches = result.verdict.agreement >= 0.75 or least < _GOOD_MISFIT
    is_clear = matches and all(misfit > _RIVAL_MISFIT * least for misfit in rivals)
    verdict = replace(result.verdict, clock_is_unique=is_clear or not with_time, polarity_is_inverted=best.is_inverted)
    return replace(result, verdict=verdict)


def _rough(evidence: Evidence, candidate: _Candidate, model: Model, with_time: bool) -> _Candidate:
    few, sigma_px, alignment = evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence), candidate.alignment
    few = few.inverted() if candidate.is_inverted else few
    models: tuple[Model, Model] = model, "affine" if model == "similarity" else model
    for share, fitted in zip((1, 0.5), models, strict=True):
        level = Level(few, share * sigma_px, alignment.mapping.scale, with_time)
        alignment = settle(level, alignment, Freedom(fitted, int(with_time)), 8)
    return replace(candidate, score=_score(alignment.cells(level)), alignment=alignment)


def _middle(evidence: Evidence, alignment: Alignment, freedom: Freedom) -> tuple[float, Alignment]:
    """The share that is left unexplained, and the alignment. A strong lens is taken up from the middle outwards."""
    few, sigma_px = evidence.subset(_MIDDLE_PAIRS), middle_sigma_px(evidence, alignment.mapping)
    for scale in (2, 1) if freedom.lenses else (1,):
        level = Level(few, scale * sigma_px, alignment.mapping.scale, freedom.has_time)
        alignment = settle(level, alignment, freedom, 10)
    cells = alignment.cells(level)
    return 1 - (1 - cells.unexplained) * _overlap(cells), alignment


def _score(cells: CellEvidence) -> float:
    return float(np.average(cells.correlation, weights=np.sqrt(cells.energy) + 1e-12)) * _overlap(cells)


def _overlap(cells: CellEvidence) -> float:
    """Keeps a sliver of the image from scoring well."""
    return min(4 * float(cells.overlap.mean()), 1)
