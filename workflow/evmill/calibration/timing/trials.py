"""Fits the mapping for a clock on trial, and judges one trial against another."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.finishing import finish, middle_sigma_px
from evmill.calibration.fitting import OFFSET, READOUT, Alignment, Freedom, Lenses, settle, vote
from evmill.calibration.mapping import Mapping
from evmill.calibration.refine import Cells, Level
from evmill.calibration.search import coarse_sigma_px

_CLEAR_GAIN = 1.25
"""A trial beats another if the other's ratio of unexplained to explained is this many times its own."""
_EQUAL_GAIN = 1.05
_NOISE_FLOOR = 0.02
"""Added to that ratio, so that two near-perfect fits do not seem far apart."""
_DRIFT_SPAN_US = 10_000_000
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
    """Whole frames that are added to each pair's times, before the alignment's own offset."""
    alignment: Alignment
    cells: Cells
    unexplained: Array
    """Each pair's share of the events' picture that the frames do not account for. It is NaN without events."""

    @property
    def misfit(self) -> float:
        return _odds(self.unexplained)

    @property
    def correlation(self) -> float:
        return float(np.sqrt(1 / (1 + self.misfit)))


class Judge:
    def __init__(self, evidence: Evidence, start: Alignment, known: Known) -> None:
        self._evidence = evidence
        self._start = start
        self._sigma_px = middle_sigma_px(evidence, start.mapping)
        self.known = known
        self.phases = evidence.phases
        self.may_drift = np.ptp(evidence.spans_us) > _DRIFT_SPAN_US

    def fit(self, steps_us: Array | int, offset_us: float = 0, drift_us: float = 0) -> Trial:
        """Fits the mapping, from coarse to fine, to a clock that is given."""
        steps_us = np.broadcast_to(steps_us, len(self._evidence))
        alignment = replace(self._start, offset_us=offset_us, drift_us=drift_us)
        if not self.known.mapping:  # a lens may have been fitted to the clock's error
            mapping = alignment.mapping
            plain = Mapping.of(mapping.event_H_frame, mapping.frame_size, mapping.event_size)
            alignment = replace(alignment, mapping=plain)
        evidence = self._evidence.shifted(steps_us)
        for share in (1, 0.5):
            level = Level(evidence, share * coarse_sigma_px(evidence), alignment.mapping.scale, False)
            alignment = settle(level, alignment, Freedom("homography"), 6)
        return self._settled(steps_us, alignment, Freedom("homography", 0, self.known.lenses))

    def freed(self, trial: Trial, with_readout: bool) -> Trial:
        """Fits the clock together with the mapping."""
        freedom = Freedom("homography", 2 if self.may_drift else 1, self.known.lenses, with_readout)
        return self._settled(trial.steps_us, trial.alignment, freedom)

    def retimed(self, trial: Trial, offset_us: float, drift_us: float) -> Trial:
        """Fits the mapping again for another clock nearby."""
        alignment = replace(trial.alignment, offset_us=offset_us, drift_us=drift_us)
        return self._settled(trial.steps_us, alignment, Freedom("homography", 0, self.known.lenses))

    def wishes(self, trial: Trial) -> tuple[float, float]:
        """Gives the changes of offset and of readout, in µs, that one step of a fit would make."""
        level = self._level(trial.steps_us, self._sigma_px, True)
        freedom = Freedom("homography", 2 if self.may_drift else 1, self.known.lenses, not self.known.readout)
        step_us = 1000 * vote(trial.alignment.cells(level), trial.alignment.mapping, freedom, level.sigma_px).step
        return float(np.abs(step_us[OFFSET:READOUT]).sum()), float(step_us[READOUT])

    @staticmethod
    def beats(trial: Trial, other: Trial, pairs: Array | bool = True, gain: float = _CLEAR_GAIN) -> bool:
        """Tells whether a trial explains clearly more than another, on the pairs that have events in both."""
        shared = np.isfinite(trial.unexplained + other.unexplained) & pairs
        return bool(shared.any()) and _odds(other.unexplained[shared]) > gain * _odds(trial.unexplained[shared])

    def surely_beats(self, trial: Trial, other: Trial) -> bool:
        """Tells whether a trial beats another also once parallax is taken out, which can pass for a small offset."""
        if not self.beats(trial, other) or not self.known.may_have_parallax:
            return self.beats(trial, other)
        return self._without_parallax(other) > _EQUAL_GAIN * self._without_parallax(trial)

    def spares_the_mapping(self, trial: Trial, other: Trial) -> bool:
        """Tells whether a trial fits as well as another and keeps the known mapping, which the other must change.

        Steady motion cannot tell a delay from a shift, but a shift of just a whole frame's motion is no accident.
        """
        if not self.known.mapping or self.known.has_baseline or self.beats(other, trial, gain=_EQUAL_GAIN**2):
            return False
        return self._moved_px(trial) < _SAME_MAPPING_PX and self.moves_the_mapping(other)

    def moves_the_mapping(self, trial: Trial) -> bool:
        """Tells whether a trial has changed the mapping that it started from."""
        return self._moved_px(trial) > _OTHER_MAPPING_PX

    def _moved_px(self, trial: Trial) -> float:
        points = trial.cells.points
        moved = self._start.mapping.to_event(trial.alignment.mapping.to_frame(points))
        distances_px = np.nan_to_num(np.linalg.norm(moved - points, axis=1), nan=1e4)
        return float(np.average(distances_px, weights=trial.cells.energy + 1e-12))

    def _without_parallax(self, trial: Trial) -> float:
        evidence = self._evidence.shifted(trial.steps_us).prompt()
        result = finish(evidence, trial.alignment, Freedom("homography", 0, self.known.lenses), np.inf, True)
        return _odds(np.array([result.general.cells.unexplained]))

    def _settled(self, steps_us: Array, alignment: Alignment, freedom: Freedom) -> Trial:
        for scale in (2, 1) if freedom.lenses or freedom.has_time else (1,):
            level = self._level(steps_us, scale * self._sigma_px, freedom.has_time)
            alignment = settle(level, alignment, freedom, 6)
        sums = alignment.sums(level)
        unexplained = 1 - np.maximum(level.pair_correlations(sums), 0) ** 2
        is_covered = self._evidence.shifted(steps_us + alignment.offsets_us(self.phases)).is_covered
        return Trial(steps_us, alignment, level.cells(sums), np.where(is_covered, unexplained, np.nan))

    def _level(self, steps_us: Array, sigma_px: float, with_time: bool) -> Level:
        return Level(self._evidence.shifted(steps_us).prompt(), sigma_px, self._start.mapping.scale, with_time)


def _odds(unexplained: Array) -> float:
    """Gives the ratio of what is unexplained to what is explained, over all pairs that have events."""
    known = unexplained[np.isfinite(unexplained)]
    share = float(known.mean()) if len(known) else 1.0
    return share / max(1 - share, 1e-6) + _NOISE_FLOOR
