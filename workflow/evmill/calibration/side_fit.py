"""Calibrates one event camera and one frame camera on their recordings, without a target, or refuses.

It fits a first mapping, checks each recording's clock against that, and fits again if a clock had to be mended.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from evmill.calibration.clocks.frame_tables import FrameTable
from evmill.calibration.clusters import matching
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.evidence.pooling import pooled
from evmill.calibration.finishing import TargetlessResult
from evmill.calibration.fit.fitting import Alignment
from evmill.calibration.recording import PairedRecording
from evmill.calibration.targetless import TargetlessOptions, best_match, calibrate, match_scores, refit
from evmill.calibration.timing.check import TimingCheck
from evmill.calibration.timing.result import Timing
from evmill.calibration.timing.scan import REACH_FRAMES
from evmill.calibration.timing.trials import Known
from evmill.errors import EvmillError

_PAIRS = 40
"""The number of pairs that a mapping is fitted to, shared among the recordings. Time and memory grow with it."""
_LEAST_PAIRS_EACH = 8
"""Each of many recordings still gives this many."""
_TIMING_PAIRS = 20
"""The number of pairs on which each recording's clock is checked."""


class CalibrationRefused(EvmillError):
    """The recordings cannot carry a calibration. The message is a clause that gives the cause."""


@dataclass(frozen=True)
class SideFit:
    """A pair of cameras' mapping, and what was found of their clocks on the way."""

    result: TargetlessResult
    timings: list[Timing]
    """One for each recording."""
    readout_us: int
    """The median of their readout times."""


@dataclass(frozen=True)
class SideFitter:
    """Fits one mapping to one or more recordings of the same two cameras."""

    options: TargetlessOptions
    readout_us: int | None
    """The frame camera's readout time, if it is stated."""
    offsets_us: list[float] | None
    """The clock offsets to try, if the clock is only roughly known."""
    read_instants: Callable[[FrameTable, Evidence], list[matching.Instant]] | None
    """Gives the first recording's instants for the method of `clusters`. With None, the correlation method is used."""

    def fit(self, recordings: list[PairedRecording], progress: Callable[[float], None]) -> SideFit:
        """Gives a fit that its verdict has no objection to, or raises `CalibrationRefused`."""
        first = self._fit_first(recordings)
        progress(0.5)
        if self.offsets_us:
            if not first.verdict.clock_is_unique:
                raise CalibrationRefused(first.verdict.objection(self.options.max_error_px))
            recordings = [recording.shifted(round(first.alignment.offset_us)) for recording in recordings]

        checks = self._check_clocks(recordings, first)
        timings = [check.timing for check in checks]
        readout_us = round(float(np.median([timing.readout_us for timing in timings])))

        result = first
        is_retimed = any(timing.changes_times for timing in timings) or first.alignment.offset_us
        if is_retimed or readout_us or checks[0].rival:
            recordings = [recording.retimed(timing) for recording, timing in zip(recordings, timings, strict=True)]
            result = self._fit_again(recordings, checks[0], readout_us, first.verdict.polarity_is_inverted)

        objection = result.verdict.objection(self.options.max_error_px)
        if objection:
            raise CalibrationRefused(objection)
        return SideFit(result, timings, readout_us)

    def _fit_first(self, recordings: list[PairedRecording]) -> TargetlessResult:
        """Finds a mapping before the clock is checked. If the given times fit none, other whole frames are tried."""
        if self.offsets_us and self.read_instants:
            raise CalibrationRefused("`method: clusters` needs a known clock, but it has `sync: estimate`")
        evidence, first_evidence = _gather_all(recordings)
        if self.read_instants:
            return self._fit_by_clusters(evidence, self.read_instants(recordings[0].table, first_evidence))

        result = calibrate(evidence, self.offsets_us, self.options)
        if self.offsets_us or result.verdict.shows_same_scene:
            return result

        period_us = np.median(np.diff(recordings[0].table["t_us"]))
        whole_frames_us = period_us * np.arange(-REACH_FRAMES, REACH_FRAMES + 1)
        shifted = calibrate(evidence, whole_frames_us.tolist(), self.options)
        return shifted if shifted.verdict.shows_same_scene else result

    def _check_clocks(self, recordings: list[PairedRecording], first: TargetlessResult) -> list[TimingCheck]:
        start = Alignment(first.alignment.mapping, readout_us=self.readout_us or 0)
        known = Known(
            mapping=False,
            readout=self.readout_us is not None,
            lenses=self.options.lenses,
            may_have_parallax=True,
        )
        return [recording.check_timing(recording.evidence(_TIMING_PAIRS), start, known) for recording in recordings]

    def _fit_again(
        self, recordings: list[PairedRecording], check: TimingCheck, readout_us: int, is_inverted: bool
    ) -> TargetlessResult:
        """Fits the mapping to mended times, from the one that the first recording's check ended with."""
        evidence, first_evidence = _gather_all(recordings)
        evidence = evidence.rolled(readout_us, check.mapping)
        if self.read_instants:
            return self._fit_by_clusters(evidence, self.read_instants(recordings[0].table, first_evidence))
        return refit(evidence, check.mapping, is_inverted, replace(self.options, rival=check.rival))

    def _fit_by_clusters(self, evidence: Evidence, instants: list[matching.Instant]) -> TargetlessResult:
        candidates = matching.candidates(instants, evidence.frame_size, partial(match_scores, evidence))
        if not candidates:
            raise CalibrationRefused("no clusters of moving edges match")
        return best_match(evidence, candidates, self.options)


def _gather_all(recordings: list[PairedRecording]) -> tuple[Evidence, Evidence]:
    """Gives the pooled evidence of all recordings, and that of the first alone."""
    count = max(_PAIRS // len(recordings), _LEAST_PAIRS_EACH)
    parts = [recording.evidence(count) for recording in recordings]
    evidence = pooled(parts)
    if len(evidence) < 2:
        raise CalibrationRefused("fewer than two pairs of frames have events between them")
    return evidence, parts[0]
