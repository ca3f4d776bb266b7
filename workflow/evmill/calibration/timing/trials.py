"""Trials of a clock: each gets the mapping that suits it best, so that they can be compared fairly.

Trials are compared by their odds: the ratio of what they leave unexplained of the events' picture to what they explain.
"""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.finishing import UNMAPPED_PX, TargetlessResult, finish
from evmill.calibration.fit.cells import CellEvidence, unexplained_share
from evmill.calibration.fit.fitting import READOUT, Alignment, FreeTerms, Lenses, refine, solve_step
from evmill.calibration.fit.level import DetailLevel, coarse_sigma_px, finest_sigma_px, middle_sigma_px
from evmill.calibration.timing.scan import LEAST_COVERED_SHARE

_CLEAR_GAIN = 1.15
"""A trial beats another if the other's odds are this many times its own."""
_GAIN_WITHOUT_MAPPING = 1.08
"""The same where the mapping is yet to be fitted, since it would then be fitted to the clock's error."""
_NOISE_FLOOR = 0.02
"""Added to the odds, so that two near-perfect fits do not seem far apart."""
_MOST_SIGMAS_ACROSS = 320
"""Trials are blurred by at least the image's longer side over this, which bounds their time on a large sensor."""
_SAME_MAPPING_PX = 0.5
"""A trial keeps the mapping if it moves the events' picture by less than this on average."""
_OTHER_MAPPING_PX = 1.0
"""It changes the mapping if it moves it by more than this. Between the two, neither is claimed."""
_ROUNDS = 5
"""The most steps of a fit on each level."""


@dataclass(frozen=True)
class Known:
    """The facts that are known of a rig before its clock is checked."""

    mapping: bool
    """The mapping was stated, or measured on other recordings."""
    readout: bool = False
    """The shutter's readout time was stated."""
    lenses: Lenses = ()
    """The lenses that are yet to be fitted."""
    may_have_parallax: bool = False
    has_baseline: bool = False
    """The cameras are known to stand apart."""


@dataclass(frozen=True)
class ClockTrial:
    """One clock, with the mapping that suits it and what that leaves unexplained."""

    steps_us: Array
    """The time that slips add to each pair's times, beyond the alignment's own offset. It is 0 for the first."""
    alignment: Alignment
    cells: CellEvidence
    unexplained: Array
    """Each pair's share of the events' picture that the frames do not account for. It is NaN without events."""

    @property
    def offset_us(self) -> float:
        return self.alignment.offset_us

    @property
    def drift_us(self) -> float:
        return self.alignment.drift_us

    @property
    def readout_us(self) -> float:
        return self.alignment.readout_us

    @property
    def correlation(self) -> float:
        """Gives the correlation that would leave as much unexplained as the pairs do on average."""
        return float(np.sqrt(1 / (1 + _odds(self.unexplained))))

    def gain_over(self, other: "ClockTrial") -> float:
        """Gives how many times less this trial leaves unexplained, on the pairs that have events in both."""
        shared = np.isfinite(self.unexplained + other.unexplained)
        return _odds(other.unexplained[shared]) / _odds(self.unexplained[shared])

    def apart_us(self, other: "ClockTrial") -> float:
        """Gives how far the two clocks lie apart at the worse end of the recording."""
        return abs(self.offset_us - other.offset_us) + abs(self.drift_us - other.drift_us)


def best_of(*trials: ClockTrial) -> ClockTrial:
    """Gives the trial that leaves least unexplained, and the first of equal ones."""
    best = trials[0]
    for trial in trials[1:]:
        if trial.gain_over(best) > 1:
            best = trial
    return best


class TrialFitter:
    """Makes and compares trials on one recording's evidence. `start` is the alignment that is being checked."""

    def __init__(self, evidence: Evidence, start: Alignment, known: Known) -> None:
        self.evidence = evidence
        self.known = known
        self.start = start
        self.sigma_px = max(finest_sigma_px(evidence, start.mapping), max(evidence.event_size) / _MOST_SIGMAS_ACROSS)
        self._mapping_only = FreeTerms("homography", lenses=known.lenses)

    def fit_roughly(self, alignment: Alignment, steps_us: Array | int = 0) -> tuple[float, Alignment]:
        """Fits a homography that may be some pixels off. Gives its coarse correlation and its alignment."""
        scale = alignment.mapping.scale
        alignment = replace(alignment, mapping=alignment.mapping.without_lenses())
        evidence = self.evidence.shifted(np.asarray(steps_us))
        coarse_px = coarse_sigma_px(evidence)
        for sigma_px in (coarse_px, coarse_px / 2):
            level = DetailLevel(evidence, sigma_px, scale)
            alignment = refine(level, alignment, FreeTerms("homography"), _ROUNDS)

        is_covered = evidence.shifted(alignment.offsets_us(evidence.phases)).is_covered
        by_pair = alignment.sums(level).pair_correlations()[is_covered]
        count = max(len(by_pair), LEAST_COVERED_SHARE * len(evidence))
        return float(by_pair.sum() / count), alignment

    def fit(self, alignment: Alignment, steps_us: Array | int = 0) -> ClockTrial:
        """Fits the mapping to the clock of an alignment, from a mapping that may be some pixels off."""
        _, rough = self.fit_roughly(alignment, steps_us)
        return self._trial(rough, steps_us, self._mapping_only, starts_far=bool(self.known.lenses))

    def retimed(self, trial: ClockTrial, **times_us: float) -> ClockTrial:
        """Fits the mapping again for a clock nearby. `times_us` replace those of the trial's alignment."""
        alignment = replace(trial.alignment, **times_us)  # type: ignore[arg-type]
        return self._trial(alignment, trial.steps_us, self._mapping_only)

    def fit_drift(self, trial: ClockTrial) -> ClockTrial:
        """Fits the offset and the drift together with the mapping."""
        return self._trial(trial.alignment, trial.steps_us, replace(self._mapping_only, clock_terms=2))

    def fit_readout(self, trial: ClockTrial) -> ClockTrial:
        """Fits the offset and a rolling shutter together with the mapping."""
        return self._trial(trial.alignment, trial.steps_us, self._with_readout)

    def fit_clock_alone(self, trial: ClockTrial) -> Alignment:
        """Fits the offset, and the readout unless it is known, to the mapping that the check started from."""
        alignment = replace(trial.alignment, mapping=self.start.mapping)
        free = FreeTerms("fixed", clock_terms=1, readout=not self.known.readout)
        middle_px = middle_sigma_px(self.evidence, alignment.mapping)
        for sigma_px in (2 * middle_px, middle_px):
            level = self._level(trial.steps_us, sigma_px, with_time=True)
            alignment = refine(level, alignment, free, _ROUNDS)
        return alignment

    def readout_step_us(self, trial: ClockTrial) -> float:
        """Gives the change of the readout that one step of a fit would make."""
        level = self._level(trial.steps_us, self.sigma_px, with_time=True)
        solved = solve_step(trial.alignment.cells(level), trial.alignment.mapping, self._with_readout, self.sigma_px)
        return 1000 * float(solved.step[READOUT])

    def beats(self, trial: ClockTrial, other: ClockTrial) -> bool:
        """Tells whether a trial leaves clearly less unexplained than another."""
        least_gain = _CLEAR_GAIN if self.known.mapping else _GAIN_WITHOUT_MAPPING
        return trial.gain_over(other) > least_gain

    def surely_beats(self, trial: ClockTrial, other: ClockTrial) -> bool:
        """Tells whether a trial beats another also once parallax is taken out, which can pass for a small offset."""
        if not self.beats(trial, other):
            return False
        if not self.known.may_have_parallax:
            return True

        own = self._finished_with_parallax(trial)
        if own.verdict.parallax_direction is None:
            return True
        return _finished_odds(self._finished_with_parallax(other)) > _CLEAR_GAIN * _finished_odds(own)

    def spares_the_mapping(self, trial: ClockTrial, other: ClockTrial) -> bool:
        """Tells whether a trial fits as well as another and keeps the known mapping, which the other must change.

        Steady motion cannot tell a delay from a shift, but a shift of just a whole frame's motion is no accident.
        """
        if not self.known.mapping or self.known.has_baseline or other.gain_over(trial) > _CLEAR_GAIN:
            return False
        return self._moved_px(trial) < _SAME_MAPPING_PX and self.moves_the_mapping(other)

    def moves_the_mapping(self, trial: ClockTrial) -> bool:
        """Tells whether a trial has changed the mapping that the check started from."""
        return self._moved_px(trial) > _OTHER_MAPPING_PX

    @property
    def _with_readout(self) -> FreeTerms:
        return replace(self._mapping_only, clock_terms=1, readout=True)

    def _moved_px(self, trial: ClockTrial) -> float:
        """Gives the mean distance between a trial's mapping and the one that the check started from."""
        points = trial.cells.points
        moved = self.start.mapping.to_event(trial.alignment.mapping.to_frame(points))
        distances_px = np.nan_to_num(np.linalg.norm(moved - points, axis=1), nan=UNMAPPED_PX)
        return float(np.average(distances_px, weights=trial.cells.energy + 1e-12))

    def _finished_with_parallax(self, trial: ClockTrial) -> TargetlessResult:
        evidence = self.evidence.shifted(trial.steps_us).prompt()
        return finish(evidence, trial.alignment, self._mapping_only, limit_px=np.inf, with_parallax=True)

    def _trial(
        self, alignment: Alignment, steps_us: Array | int, free: FreeTerms, starts_far: bool = False
    ) -> ClockTrial:
        """Refines an alignment from the middle level down. One that `starts_far` off begins at twice that blur."""
        steps_us = np.broadcast_to(steps_us, len(self.evidence))
        middle_px = middle_sigma_px(self.evidence, alignment.mapping)
        sigmas_px = [middle_px, self.sigma_px]
        if starts_far:
            sigmas_px.insert(0, 2 * middle_px)
        for sigma_px in sigmas_px:
            level = self._level(steps_us, sigma_px, free.has_time)
            alignment = refine(level, alignment, free, _ROUNDS)

        sums = alignment.sums(level)
        offsets_us = steps_us + alignment.offsets_us(self.evidence.phases)
        is_covered = self.evidence.shifted(offsets_us).is_covered
        unexplained = np.where(is_covered, unexplained_share(sums.pair_correlations()), np.nan)
        return ClockTrial(steps_us, alignment, sums.cells(), unexplained)

    def _level(self, steps_us: Array, sigma_px: float, with_time: bool) -> DetailLevel:
        evidence = self.evidence.shifted(steps_us).prompt()
        return DetailLevel(evidence, sigma_px, self.start.mapping.scale, with_time)


def _odds(unexplained: Array) -> float:
    """Gives the ratio of what is unexplained to what is explained, over all pairs that have events."""
    known = unexplained[np.isfinite(unexplained)]
    share = float(known.mean()) if len(known) else 1.0
    return share / max(1 - share, 1e-6) + _NOISE_FLOOR


def _finished_odds(result: TargetlessResult) -> float:
    return _odds(np.array([result.general.cells.unexplained]))
