"""Finishes an alignment that is right to a pixel or two: parallax, the choice of model, the verdict."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.fitting import Alignment, FreeTerms, refine, with_fewer_lenses
from evmill.calibration.fit.level import DetailLevel, finest_sigma_px, middle_sigma_px
from evmill.calibration.fit.verdict import CalibrationVerdict, MeasuredFit, agreeing, judge, with_mapped_outlines
from evmill.calibration.mapping import Mapping
from evmill.calibration.parallax.epipole import find_epipole
from evmill.calibration.parallax.survey import ParallaxSurvey, match_pairs, survey
from evmill.geometry.rig import Calibration

UNMAPPED_PX = 1e4
"""The distance that stands for a point which one of two mappings cannot map."""

_SURVEY_PAIRS = 10
"""The number of pairs on which parallax is looked for. Each costs a dense match."""
_MOST_UNEXPLAINED = 0.75
"""Parallax is not looked for if more of the events is unexplained, since sliding would find matches by chance."""
_LENS_GAIN = 0.9
"""A further lens must bring the held-out error down to this share. Any further terms lower it a little."""
_LENS_GAIN_PX = 0.01
"""It must lower the error by this much more, so that it is not kept for a share of next to nothing."""


@dataclass(frozen=True)
class TargetlessResult:
    """An alignment that was found without a target, and the verdict on it."""

    alignment: Alignment
    verdict: CalibrationVerdict
    general: MeasuredFit
    """The fit with every lens that was free, whether or not the alignment keeps them."""

    def distance_px(self, event_H_frame: Array, normal: Array | None = None) -> float:
        """Gives the mean distance from a homography where events match, only along `normal` if that is given."""
        apart = self._apart(event_H_frame)
        distances_px = np.linalg.norm(apart, axis=1) if normal is None else np.abs(apart @ normal)
        return float(np.average(np.nan_to_num(distances_px, nan=UNMAPPED_PX), weights=self._weights))

    def main_direction(self, event_H_frame: Array) -> Array:
        """Gives the unit vector along which it differs most from a homography, where events match."""
        apart = np.nan_to_num(self._apart(event_H_frame))
        _, axes = np.linalg.eigh((apart.T * self._weights) @ apart)
        return np.asarray(axes[:, -1])

    def applied_to(self, side: Calibration) -> Calibration:
        """Gives the cameras that the evidence came from this mapping and its verdict."""
        mapping = self.alignment.mapping
        fitted = mapping.applied_to(side)
        verdict = {key: value for key, value in asdict(self.verdict).items() if value is not None}
        if mapping.event_lens.is_distorted:
            verdict = with_mapped_outlines(verdict, fitted.event_to_grid)
        return replace(fitted, verdict=verdict)

    @property
    def _weights(self) -> Array:
        """Gives each cell's weight. Where events do not match, the mapping is only extrapolated, and does not count."""
        cells = self.general.cells
        return cells.energy * agreeing(cells) + 1e-12

    def _apart(self, event_H_frame: Array) -> Array:
        """Gives the vector from each cell to where a homography puts the same part of the frame."""
        own = self.alignment.mapping
        other = Mapping.of(event_H_frame, own.frame_size, own.event_size)
        points = self.general.cells.points
        return other.to_event(own.to_frame(points)) - points


def finish(
    evidence: Evidence,
    alignment: Alignment,
    free: FreeTerms,
    limit_px: float,
    with_parallax: bool,
    rival: Mapping | None = None,
) -> TargetlessResult:
    """Refines an alignment on the finest level, takes out parallax, keeps only the lenses it needs, and judges it.

    `limit_px` and `rival` are those of `judge`.
    """
    mapping = alignment.mapping
    level = DetailLevel(evidence, finest_sigma_px(evidence, mapping), mapping.scale, free.has_time)
    alignment = refine(level, alignment, free, rounds=6)
    parallax = _find_parallax(evidence.subset(_SURVEY_PAIRS), alignment) if with_parallax else None

    def fit(start: Alignment, free: FreeTerms) -> MeasuredFit:
        if parallax:
            fields = match_pairs(start.timed(evidence), start.mapping, parallax.epipole)
            level.remove_parallax([field.moves() for field in fields], parallax.epipole[:2])
        return MeasuredFit.of(level, refine(level, start, free, rounds=3), free)

    if parallax:  # the direction shows better once the mapping no longer bends towards the parallax
        alignment = fit(alignment, free).alignment
        parallax = _find_parallax(evidence.subset(2 * _SURVEY_PAIRS), alignment) or parallax

    general = fit(alignment, free)
    kept = _with_fewest_lenses(general, fit)
    verdict = judge(kept, general, len(evidence), limit_px, rival)

    if parallax:  # its size depends on the mapping that is kept
        parallax = _find_parallax(evidence.subset(_SURVEY_PAIRS), kept.alignment, parallax.epipole) or parallax
        direction = parallax.epipole[:2].round(3).tolist()
        verdict = replace(verdict, parallax_px=parallax.most_px, parallax_direction=direction)
    return TargetlessResult(kept.alignment, verdict, general)


def _with_fewest_lenses(general: MeasuredFit, fit: Callable[[Alignment, FreeTerms], MeasuredFit]) -> MeasuredFit:
    """Gives the fit with the fewest lenses that the general one does not clearly beat on held-out frames."""
    for count in range(len(general.free.lenses)):
        lenses = general.free.lenses[:count]
        start = with_fewer_lenses(general.alignment, general.cells, lenses)
        simpler = fit(start, replace(general.free, lenses=lenses))
        if general.held_out_error_px > _LENS_GAIN * simpler.held_out_error_px - _LENS_GAIN_PX:
            return simpler
    return general


def _find_parallax(evidence: Evidence, alignment: Alignment, epipole: Array | None = None) -> ParallaxSurvey | None:
    """Measures the parallax that an alignment leaves. Gives None if there is none, or if the pictures hardly match."""
    timed = alignment.timed(evidence)
    mapping = alignment.mapping
    level = DetailLevel(timed, middle_sigma_px(evidence, mapping), mapping.scale)
    if Alignment(mapping).cells(level).unexplained > _MOST_UNEXPLAINED:
        return None

    if epipole is None:
        epipole = find_epipole(level, mapping)
    parallax = survey(match_pairs(timed, mapping, epipole), epipole)
    return parallax if parallax.shows_parallax else None
