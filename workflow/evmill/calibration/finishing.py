"""Finishes an alignment that is right to a pixel or two: parallax, the choice of model, the verdict."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.fitting import Alignment, Freedom, settle, simplified
from evmill.calibration.mapping import Mapping
from evmill.calibration.parallax.survey import ParallaxSurvey, find_epipole, match_pairs, survey
from evmill.calibration.refine import Level
from evmill.calibration.search import coarse_sigma_px
from evmill.calibration.verdict import CalibrationVerdict, Fit, agreeing, judge
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import subdivided

_SURVEY_PAIRS = 10
_MOST_UNEXPLAINED = 0.75
_LENS_GAIN = 0.9
_LENS_GAIN_PX = 0.01


@dataclass(frozen=True)
class Result:
    alignment: Alignment
    verdict: CalibrationVerdict
    general: Fit

    def distance_px(self, event_H_frame: Array, normal: Array | None = None) -> float:
        """Gives the mean distance from a homography where events match, only along `normal` if that is given."""
        apart = self._apart(event_H_frame)
        distances = np.linalg.norm(apart, axis=1) if normal is None else np.abs(apart @ normal)
        return float(np.average(np.nan_to_num(distances, nan=1e4), weights=self._weights))

    def main_direction(self, event_H_frame: Array) -> Array:
        """Gives the unit vector along which it differs most from a homography, where events match."""
        apart = np.nan_to_num(self._apart(event_H_frame))
        return np.asarray(np.linalg.eigh((apart.T * self._weights) @ apart)[1][:, -1])

    @property
    def _weights(self) -> Array:
        """Each cell's say. Where events do not match, the mapping is only carried on from elsewhere."""
        cells = self.general.cells
        return cells.energy * agreeing(cells) + 1e-12

    def _apart(self, event_H_frame: Array) -> Array:
        own, points = self.alignment.mapping, self.general.cells.points
        return Mapping.of(event_H_frame, own.frame_size, own.event_size).to_event(own.to_frame(points)) - points

    def applied_to(self, side: Calibration) -> Calibration:
        """The cameras that the evidence came from, with this mapping and its verdict."""
        mapping, verdict = self.alignment.mapping, asdict(self.verdict)
        fitted = mapping.applied_to(side)
        if mapping.event_lens.is_distorted:
            for key in ("supported_outline", "trusted_outline"):
                if verdict[key]:
                    points = fitted.event_to_grid(subdivided(np.array(verdict[key])))
                    verdict[key] = points[np.isfinite(points).all(axis=1)].round(1).tolist()
        return replace(fitted, verdict={key: value for key, value in verdict.items() if value is not None})


def finest_sigma_px(evidence: Evidence, mapping: Mapping) -> float:
    frame_pixel_px = mapping.scale * evidence.frame_size[0] / evidence.changes[0].shape[1]
    return max(1.2, frame_pixel_px, 1.2 * max(evidence.event_size) / 640)


def middle_sigma_px(evidence: Evidence, mapping: Mapping) -> float:
    return max(coarse_sigma_px(evidence) / 4, 2 * finest_sigma_px(evidence, mapping))


def finish(
    evidence: Evidence,
    alignment: Alignment,
    freedom: Freedom,
    limit_px: float,
    with_parallax: bool,
    rival: Mapping | None = None,
) -> Result:
    with_time, mapping = freedom.has_time, alignment.mapping
    level = Level(evidence, finest_sigma_px(evidence, mapping), mapping.scale, with_time)
    alignment = settle(level, alignment, freedom, 6)
    found = _parallax(evidence.subset(_SURVEY_PAIRS), alignment) if with_parallax else None

    def fitted(start: Alignment, freedom: Freedom) -> Fit:
        if found:
            fields = match_pairs(start.timed(evidence), start.mapping, found.epipole)
            level.remove_parallax([field.moves() for field in fields], found.epipole[:2])
        return Fit.measured(level, settle(level, start, freedom, 3), freedom)

    if found:  # the direction shows better once the mapping no longer bends towards the parallax
        alignment = fitted(alignment, freedom).alignment
        found = _parallax(evidence.subset(2 * _SURVEY_PAIRS), alignment) or found
    general = fitted(alignment, freedom)
    kept = _simplest(general, fitted)
    verdict = judge(kept, general, len(evidence), limit_px, rival)
    if found:
        found = _parallax(evidence.subset(_SURVEY_PAIRS), kept.alignment, found.epipole) or found
        verdict = replace(verdict, parallax_px=found.most_px, parallax_direction=found.epipole[:2].round(3).tolist())
    return Result(kept.alignment, verdict, general)


def _simplest(general: Fit, fitted: Callable[[Alignment, Freedom], Fit]) -> Fit:
    """A lens is kept only if it clearly lowers the error on held-out frames."""
    for count in range(len(general.freedom.lenses)):
        freedom = replace(general.freedom, lenses=general.freedom.lenses[:count])
        simpler = fitted(simplified(general.alignment, general.cells, freedom.lenses), freedom)
        if general.held_out_error_px > _LENS_GAIN * simpler.held_out_error_px - _LENS_GAIN_PX:
            return simpler
    return general


def _parallax(evidence: Evidence, alignment: Alignment, epipole: Array | None = None) -> ParallaxSurvey | None:
    """None also if the pictures hardly match, since sliding them about would find matches by chance."""
    timed, mapping = alignment.timed(evidence), alignment.mapping
    level = Level(timed, middle_sigma_px(evidence, mapping), mapping.scale, False)
    if Alignment(mapping).cells(level).unexplained > _MOST_UNEXPLAINED:
        return None
    if epipole is None:
        epipole = find_epipole(level, mapping)
    found = survey(match_pairs(timed, mapping, epipole), epipole)
    return found if found.shows_parallax else None
