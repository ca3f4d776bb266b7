"""Calibration without a target: search, refine from coarse to fine, choose the model, and judge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.refine import Level, changed, corrections, vote
from evmill.calibration.search import TURNED_OR_MIRRORED, UPRIGHT, coarse_sigma_px, search
from evmill.calibration.verdict import Verdict, judge, uncertainties
from evmill.geometry.transforms import centre, local_scale, map_points, similarity

_COARSE_PAIRS = 16
_DRIFT_SPAN_US = 20_000_000
_MODEL_UNCERTAINTY_PX = 1.0
_SAME_CLOCK_US = 20_000


@dataclass(frozen=True)
class Alignment:
    event_H_frame: Array
    offset_us: float = 0.0
    """To add to the evidence's times, in the middle of the recording."""
    drift_us: float = 0.0
    """More to add at its end, and less at its start."""


@dataclass(frozen=True)
class Result:
    alignment: Alignment
    verdict: Verdict
    points: Array
    weights: Array
    """Where events fall, and how many."""

    def distance_px(self, event_H_frame: Array) -> float:
        """From another homography, averaged where events fall."""
        moved = map_points(event_H_frame @ np.linalg.inv(self.alignment.event_H_frame), self.points)
        distances = np.nan_to_num(np.linalg.norm(moved - self.points, axis=1), nan=1e4)
        return float(np.average(distances, weights=self.weights + 1e-12))


def calibrate(evidence: Evidence, offsets_us: Sequence[float] | None = None, thorough: bool = True) -> Result:
    """The best alignment found; its verdict says whether to believe it.

    With `offsets_us`, the clock is unknown too, and these are the offsets to try. A thorough search goes on
    to mirrored and turned cameras.
    """
    with_time, results = offsets_us is not None, []
    for mountings in (UPRIGHT, TURNED_OR_MIRRORED):
        starts = search(evidence, offsets_us or [0], mountings, 5 if with_time else 3)
        rough = [_rough(evidence, Alignment(s.event_H_frame, s.offset_us), "similarity", with_time) for s in starts]
        results.append(_finish(evidence, rough, None, with_time))
        if results[-1].verdict.agreement > 0.7 or not thorough:
            break
    return max(results, key=lambda result: result.verdict.agreement)


def realign(evidence: Evidence, event_H_frame: Array) -> Result:
    """The alignment nearest to a given one, to check that one against."""
    return _finish(evidence, [_rough(evidence, Alignment(event_H_frame), "similarity", False)], None, False)


def align_clock(evidence: Evidence, event_H_frame: Array, offsets_us: Sequence[float]) -> Result:
    """The clock alone, with the homography known."""
    level = Level(evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence), event_H_frame, False)
    starts = sorted((Alignment(event_H_frame, offset_us) for offset_us in offsets_us), key=lambda a: -_score(level, a))
    return _finish(evidence, [_rough(evidence, start, "fixed", True) for start in starts[:3]], "fixed", True)


def match_scores(evidence: Evidence, homographies: Sequence[Array]) -> list[float]:
    """Coarse correlation of the two cameras under each homography, from -1 to 1."""
    few, sigma_px = evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence)
    return [_score(Level(few, sigma_px, H, False), Alignment(H)) if _is_plausible(H, few) else -1 for H in homographies]


def _finish(evidence: Evidence, rough: list[tuple[float, Alignment]], model: str | None, with_time: bool) -> Result:
    """Refines the best rough alignment. Steady traffic fits a wrong clock with a shifted image, so rivals are noted."""
    best_score, best = max(rough, key=lambda entry: entry[0])
    results = [_fine(evidence, best, model, with_time)]
    if not with_time:
        return results[0]

    def is_new(other: Alignment) -> bool:
        return all(abs(other.offset_us - result.alignment.offset_us) > _SAME_CLOCK_US for result in results)

    if results[0].verdict.shows_same_scene:
        beside = [replace(best, offset_us=best.offset_us + step_us) for step_us in (-50_000, 50_000)]
        for score, other in rough + [_rough(evidence, start, model or "similarity", True) for start in beside]:
            if (
                score > 0.85 * best_score
                and is_new(other)
                and is_new((rival := _fine(evidence, other, model, True)).alignment)
            ):
                results.append(rival)
    most = max(result.verdict.agreement for result in results)
    winner, *rivals = sorted(
        (r for r in results if r.verdict.agreement > most - 0.1), key=lambda r: r.verdict.held_out_error_px
    )
    is_unique = most >= 0.75 and all(r.verdict.held_out_error_px > 2 * winner.verdict.held_out_error_px for r in rivals)
    return replace(winner, verdict=replace(winner.verdict, clock_is_unique=is_unique))


def _rough(evidence: Evidence, alignment: Alignment, model: str, with_time: bool) -> tuple[float, Alignment]:
    few, sigma_px = evidence.subset(_COARSE_PAIRS), coarse_sigma_px(evidence)
    for share, fitted in ((1, model), (0.5, "affine" if model == "similarity" else model)):
        level = Level(few, share * sigma_px, alignment.event_H_frame, with_time)
        alignment = _settle(level, alignment, fitted, int(with_time), 8, evidence)
    return _score(level, alignment), alignment


def _fine(evidence: Evidence, alignment: Alignment, model: str | None, with_time: bool) -> Result:
    clock_terms = with_time * (1 + int(np.ptp(evidence.spans_us) > _DRIFT_SPAN_US))
    scale = local_scale(alignment.event_H_frame, centre(evidence.frame_size))
    frame_pixel_px = scale * evidence.frame_size[0] / evidence.changes[0].shape[1]
    finest_px = max(1.2, frame_pixel_px, 1.2 * max(evidence.event_size) / 640)
    level = Level(evidence, max(coarse_sigma_px(evidence) / 4, 2 * finest_px), alignment.event_H_frame, with_time)
    alignment = _settle(level, alignment, model or "affine", clock_terms, 4, evidence)
    if model is None:
        model = _choose_model(level, alignment, clock_terms)
        if model == "similarity":
            alignment = _nearest_similarity(level, alignment)
        alignment = _settle(level, alignment, model, clock_terms, 6, evidence)
    level = Level(evidence, finest_px, alignment.event_H_frame, with_time)
    alignment = _settle(level, alignment, model, clock_terms, 5, evidence)
    sums = _sums(level, alignment)
    cells = level.cells(sums)
    event_H_frame = alignment.event_H_frame / abs(alignment.event_H_frame[2, 2])
    alignment = Alignment(event_H_frame, alignment.offset_us, alignment.drift_us)
    return Result(alignment, judge(level, sums, model, clock_terms), cells.points, cells.energy)


def _choose_model(level: Level, alignment: Alignment, clock_terms: int) -> str:
    """The most general model that the moving things pin down over the whole common view."""
    cells = level.cells(_sums(level, alignment))
    for model in ("homography", "affine"):
        if uncertainties(cells, level.size, model, clock_terms)[1] < _MODEL_UNCERTAINTY_PX:
            return model
    return "similarity"


def _nearest_similarity(level: Level, alignment: Alignment) -> Alignment:
    cells, event_H_frame = level.cells(_sums(level, alignment)), alignment.event_H_frame
    anchor = np.average(cells.points, axis=0, weights=cells.energy + 1e-12)
    u, stretches, vt = np.linalg.svd(event_H_frame[:2, :2] / event_H_frame[2, 2])
    turned = np.eye(3)
    turned[:2, :2] = u @ vt
    source = map_points(turned @ np.linalg.inv(event_H_frame), anchor)
    return Alignment(similarity(stretches.mean(), 0, source, anchor) @ turned, alignment.offset_us, alignment.drift_us)


def _settle(level: Level, alignment: Alignment, model: str, terms: int, rounds: int, evidence: Evidence) -> Alignment:
    for _ in range(rounds):
        cells = level.cells(_sums(level, alignment))
        change = vote(cells, level.size, model, terms, level.sigma_px)
        moves = corrections(cells.points, level.size, change)
        step_px = float(np.average(np.linalg.norm(moves[:, :2], axis=1), weights=cells.energy + 1e-12))
        # The regression holds for about one sigma, in space or in the few milliseconds that it takes to cross it.
        reach = max(step_px, np.abs(change[8:]).sum() / 8) / level.sigma_px
        change /= max(reach, 1)
        moved = changed(alignment.event_H_frame, level.size, change)
        if not _is_plausible(moved, evidence):
            break
        alignment = Alignment(moved, alignment.offset_us + 1000 * change[8], alignment.drift_us + 1000 * change[9])
        if reach < 0.015:
            break
    return alignment


def _is_plausible(event_H_frame: Array, evidence: Evidence) -> bool:
    """A fit to noise may collapse the frame, or tip it over the horizon."""
    corners = centre(evidence.frame_size) * np.array([[0, 0], [2, 0], [2, 2], [0, 2]])
    sides = np.linalg.norm(np.diff(map_points(event_H_frame, corners[[0, 1, 2, 3, 0]]), axis=0), axis=1)
    return bool(((sides > 0.1 * min(evidence.event_size)) & (sides < 10 * max(evidence.event_size))).all())


def _sums(level: Level, alignment: Alignment) -> Array:
    return level.sums(alignment.event_H_frame, alignment.offset_us + alignment.drift_us * level.phases)


def _score(level: Level, alignment: Alignment) -> float:
    cells = level.cells(_sums(level, alignment))
    weights = np.sqrt(cells.energy)
    return float((cells.correlation * weights).sum() / (weights.sum() + 1e-12) * min(4 * cells.overlap.mean(), 1))
