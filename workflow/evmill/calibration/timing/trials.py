"""Fits the mapping for a clock on trial, and judges one trial against another."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.finishing import finest_sigma_px, finish, middle_sigma_px
from evmill.calibration.fitting import READOUT, Alignment, Freedom, Lenses, settle, vote
from evmill.calibration.mapping import Mapping
from evmill.calibration.refine import CellEvidence, Level
from evmill.calibration.search import coarse_sigma_px

_CLEAR_GAIN = 1.15
"""A trial beats another if the other's ratio of unexplained to explained is this many times its own."""
_GAIN_WITHOUT_MAPPING = 1.08
"""The same where the mapping is yet to be fitted, since it would then be fitted to the clock's error."""
_EQUAL_GAIN = 1.04
_NOISE_FLOOR = 0.02
"""Added to that ratio, so that two near-perfect fits do not seem far apart."""
_MOST_SIGMAS_ACROSS = 320
_SAME_MAPPING_PX = 0.5
_OTHER_MAPPING_PX = 1.0


@dataclass(frozen=True)
class Known:
    """What is known of a rig before its clock is checked."""

    mapping: bool
    """The mapping was stated, or measured on other recordings."""
    readout: bool = False
    lenses: Lenses = ()
    """Those that are yet to be fitted."""
    may_have_parallax: bool = False
    has_baseline: bool = False


@dataclass(frozen=True)
class Trial:
    steps_us: Array
    """What slips add to each pair's times, beyond the alignment's own offset. It is 0 for the first."""
    alignment: Alignment
    cells: CellEvidence
    unexplained: Array
    """Each pair's share of the events' picture that the frames do not account for. It is NaN without events."""

    @property
    def offset_us(self) -> float:
        return self.alignment.offset_us

    @property
    def correlation(self) -> float:
        return float(np.sqrt(1 / (1 + _odds(self.unexplained))))

    def gain_over(self, other: "Trial") -> float:
        """Gives how many times less this trial leaves unexplained, on the pairs that have events in both."""
        shared = np.isfinite(self.unexplained + other.unexplained)
        return _odds(other.unexplained[shared]) / _odds(self.unexplained[shared])


def best_of(*trials: Trial) -> Trial:
    best = trials[0]
    for trial in trials[1:]:
        best = trial if trial.gain_over(best) > 1 else best
    return best


class Judge:
    def __init__(self, evidence: Evidence, start: Alignment, known: Known) -> None:
        self.evidence = evidence
        self.known = known
        self.start = start
        self.sigma_px = max(finest_sigma_px(evidence, start.mapping), max(evidence.event_size) / _MOST_SIGMAS_ACROSS)
        self._geometry = Freedom("homography", 0, known.lenses)

    def roughly(self, alignment: Alignment, steps_us: Array | int = 0) -> tuple[float, Alignment]:
        """Fits a homography that may be some pixels off. Gives its coarse correlation and its alignment."""
        mapping = alignment.mapping
        alignment = replace(
            alignment, mapping=Mapping.of(mapping.event_H_frame, mapping.frame_size, mapping.event_size)
        )
        evidence = self.evidence.shifted(np.asarray(steps_us))
        for share in (1, 0.5):
            level = Level(evidence, share * coarse_sigma_px(evidence), mapping.scale, False)
            alignment = settle(level, alignment, Freedom("homography"), 5)
        is_covered = evidence.shifted(alignment.offsets_us(evidence.phases)).is_covered
        found = level.pair_correlations(alignment.sums(level))[is_covered]
        return float(found.sum() / max(len(found), 0.6 * len(evidence))), alignment

    def fit(self, alignment: Alignment, steps_us: Array | int = 0) -> Trial:
        """Fits the mapping to the clock of an alignment, from a mapping that may be some pixels off."""
        return self._settled(self.roughly(alignment, steps_us)[1], steps_us, self._geometry, is_far=True)

    def retimed(self, trial: Trial, **times_us: float) -> Trial:
        """Fits the mapping again for a clock nearby."""
        return self._settled(replace(trial.alignment, **times_us), trial.steps_us, self._geometry)  # type: ignore[arg-type]

    def freed(self, trial: Trial, clock_terms: int, readout: bool) -> Trial:
        """Fits parts of the clock together with the mapping."""
        freedom = replace(self._geometry, clock_terms=clock_terms, readout=readout)
        return self._settled(trial.alignment, trial.steps_us, freedom)

    def held(self, trial: Trial) -> Alignment:
        """Fits the offset, and the readout unless it is known, to the mapping that the check started from."""
        alignment = replace(trial.alignment, mapping=self.start.mapping)
        middle_px = middle_sigma_px(self.evidence, alignment.mapping)
        for sigma_px in (2 * middle_px, middle_px):
            level = self._level(trial.steps_us, sigma_px, True)
            alignment = settle(level, alignment, Freedom("fixed", 1, (), not self.known.readout), 5)
        return alignment

    def wished_readout_us(self, trial: Trial) -> float:
        """Gives the change of the readout that one step of a fit would make."""
        level = self._level(trial.steps_us, self.sigma_px, True)
        freedom = replace(self._geometry, clock_terms=1, readout=True)
        return 1000 * float(
            vote(trial.alignment.cells(level), trial.alignment.mapping, freedom, level.sigma_px).step[READOUT]
        )

    def beats(self, trial: Trial, other: Trial) -> bool:
        return trial.gain_over(other) > (_CLEAR_GAIN if self.known.mapping else _GAIN_WITHOUT_MAPPING)

    def surely_beats(self, trial: Trial, other: Trial) -> bool:
        """Tells whether a trial beats another also once parallax is taken out, which can pass for a small offset."""
        if not self.beats(trial, other) or not self.known.may_have_parallax:
            return self.beats(trial, other)
        misfit, has_parallax = self._without_parallax(trial)
        return not has_parallax or self._without_parallax(other)[0] > _CLEAR_GAIN * misfit

    def spares_the_mapping(self, trial: Trial, other: Trial) -> bool:
        """Tells whether a trial fits as well as another and keeps the known mapping, which the other must change.

        Steady motion cannot tell a delay from a shift, but a shift of just a whole frame's motion is no accident.
        """
        if not self.known.mapping or self.known.has_baseline or other.gain_over(trial) > _CLEAR_GAIN:
            return False
        return self._moved_px(trial) < _SAME_MAPPING_PX and self.moves_the_mapping(other)

    def moves_the_mapping(self, trial: Trial) -> bool:
        """Tells whether a trial has changed the mapping that the check started from."""
        return self._moved_px(trial) > _OTHER_MAPPING_PX

    def _moved_px(self, trial: Trial) -> float:
        points = trial.cells.points
        moved = self.start.mapping.to_event(trial.alignment.mapping.to_frame(points))
        distances_px = np.nan_to_num(np.linalg.norm(moved - points, axis=1), nan=1e4)
        return float(np.average(distances_px, weights=trial.cells.energy + 1e-12))

    def _without_parallax(self, trial: Trial) -> tuple[float, bool]:
        evidence = self.evidence.shifted(trial.steps_us).prompt()
        result = finish(evidence, trial.alignment, self._geometry, np.inf, True)
        return _odds(np.array([result.general.cells.unexplained])), result.verdict.parallax_direction is not None

    def _settled(self, alignment: Alignment, steps_us: Array | int, freedom: Freedom, is_far: bool = False) -> Trial:
        steps_us = np.broadcast_to(steps_us, len(self.evidence))
        middle_px = middle_sigma_px(self.evidence, alignment.mapping)
        for sigma_px in (2 * middle_px, middle_px, self.sigma_px)[0 if is_far and freedom.lenses else 1 :]:
            level = self._level(steps_us, sigma_px, freedom.has_time)
            alignment = settle(level, alignment, freedom, 5)
        sums = alignment.sums(level)
        unexplained = 1 - np.maximum(level.pair_correlations(sums), 0) ** 2
        is_covered = self.evidence.shifted(steps_us + alignment.offsets_us(self.evidence.phases)).is_covered
        return Trial(steps_us, alignment, level.cells(sums), np.where(is_covered, unexplained, np.nan))

    def _level(self, steps_us: Array, sigma_px: float, with_time: bool) -> Level:
        return Level(self.evidence.shifted(steps_us).prompt(), sigma_px, self.start.mapping.scale, with_time)


def _odds(unexplained: Array) -> float:
    """Gives the ratio of what is unexplained to what is explained, over all pairs that have events."""
    known = unexplained[np.isfinite(unexplained)]
    share = float(known.mean()) if len(known) else 1.0
    return share / max(1 - share, 1e-6) + _NOISE_FLOOR
