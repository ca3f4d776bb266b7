"""Calibrates one pair of cameras on their recordings, or refuses."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.calibration import clusters
from evmill.calibration.evidence import FRAME_SIDE, Evidence
from evmill.calibration.finishing import Result
from evmill.calibration.fitting import Alignment, Lenses
from evmill.calibration.targetless import TargetlessOptions, best_match, calibrate, match_scores, refit
from evmill.calibration.timing.check import Checked
from evmill.calibration.timing.estimate import FIRST_SPAN_US, middle_rows
from evmill.calibration.timing.result import Timing
from evmill.calibration.timing.scan import REACH_FRAMES
from evmill.calibration.timing.trials import Known
from evmill.calibration.verdict import CalibrationVerdict
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.representations import counts
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import Undistorter, grey, resized_mask, shrink
from evmill.steps.align.evidence import CameraStreams, covered, gather, pooled, timing_of, with_timing
from evmill.steps.align.rig_inputs import RigFootage, RigSettings, StatedMounting

Table = dict[str, Array]

_PAIRS = 40
_TIMING_PAIRS = 20
_CLUSTER_INSTANTS = 12
_ADVICE = (
    "Record ten seconds or more in which things move through much of both cameras' view, and check `sync`. "
    "Or name a better sequence of the rig under `calibration.rigs` in params.yaml, or supply a calibration file."
)


def calibrate_side(
    footage: list[RigFootage], side: Calibration, mounting: StatedMounting, settings: RigSettings, task: Task
) -> tuple[Calibration, list[Timing]]:
    """Gives the calibration, and the timing of each sequence whose clock is not being estimated."""
    if not all(part.streams and part.sync for part in footage):
        raise EvmillError(f"The sequences that calibrate the rig {task.name} must all have events and frames.")
    rough = [part.sync.info.read().get("offsets_to_try_us") for part in footage if part.sync]
    if any(rough) and len(footage) > 1:
        task.notes.omitted(f"With `sync: estimate`, only the first named sequence, {settings.sources[0]}, is used.")
        footage = footage[:1]
    fitter = _Fitter([part.streams for part in footage if part.streams], side, settings, task)
    tables = [_usable(part, rough[0] is not None) for part in footage]
    first = fitter.first(tables, rough[0])
    task.progress(0.5)
    if not first.verdict.clock_is_unique and rough[0]:
        raise fitter.refusal(first.verdict.objection(settings.max_error_px))
    if rough[0]:
        tables = [table | {"t_us": table["t_us"] + round(first.alignment.offset_us)} for table in tables]

    start = Alignment(first.alignment.mapping, readout_us=mounting.readout_us or 0)
    known = Known(False, mounting.readout_us is not None, fitter.options.lenses, may_have_parallax=True)
    checks = fitter.checks(tables, start, known)
    timings = [check.timing for check in checks]
    readout_us = round(float(np.median([timing.readout_us for timing in timings])))
    result = first
    is_retimed = any(timing.changes_times for timing in timings) or first.alignment.offset_us
    if is_retimed or readout_us or checks[0].rival:
        tables = [with_timing(table, timing) for table, timing in zip(tables, timings, strict=True)]
        result = fitter.again(tables, checks[0], readout_us, first.verdict.polarity_is_inverted)
    if objection := result.verdict.objection(settings.max_error_px):
        raise fitter.refusal(objection)

    _report(result.verdict, settings, task)
    fitted = result.applied_to(side)
    verdict = {"source": settings.algorithm, "sequences": settings.sources[: len(footage)]} | fitted.verdict
    if readout_us and mounting.readout_us is None:
        verdict["readout_us"] = readout_us
    return replace(fitted, verdict=verdict), [] if rough[0] else timings


class _Fitter:
    """Fits one side's mapping to the frames that a table of each sequence lists."""

    def __init__(self, streams: list[CameraStreams], side: Calibration, settings: RigSettings, task: Task) -> None:
        self._streams = streams
        self._side = side
        self._settings = settings
        self._task = task
        self.options = _options(side, settings)

    def refusal(self, cause: str | None) -> EvmillError:
        sources = ", ".join(self._settings.sources)
        return EvmillError(f"The rig {self._task.name} cannot be calibrated on {sources}: {cause}. {_ADVICE}")

    def first(self, tables: list[Table], offsets_us: list[float] | None) -> Result:
        """Finds a mapping before the clock is checked. If the given times fit none, other whole frames are tried."""
        if offsets_us and self._settings.algorithm == "clusters":
            raise self.refusal("`method: clusters` needs a known clock, but it has `sync: estimate`")
        evidence, own = self._evidence(tables)
        if self._settings.algorithm == "clusters":
            return self._by_clusters(tables, evidence, own)
        result = calibrate(evidence, offsets_us, options=self.options)
        if offsets_us or result.verdict.shows_same_scene:
            return result
        period_us = np.median(np.diff(tables[0]["t_us"]))
        offsets_us = (period_us * np.arange(-REACH_FRAMES, REACH_FRAMES + 1)).tolist()
        other = calibrate(evidence, offsets_us, options=self.options)
        return other if other.verdict.shows_same_scene else result

    def checks(self, tables: list[Table], start: Alignment, known: Known) -> list[Checked]:
        return [
            timing_of(streams, self._side, table, gather(streams, self._side, table, _TIMING_PAIRS), start, known)
            for streams, table in zip(self._streams, tables, strict=True)
        ]

    def again(self, tables: list[Table], checked: Checked, readout_us: int, is_inverted: bool) -> Result:
        """Fits the mapping to mended times."""
        evidence, own = self._evidence(tables)
        evidence = evidence.rolled(readout_us, checked.mapping)
        if self._settings.algorithm == "clusters":
            return self._by_clusters(tables, evidence, own)
        return refit(evidence, checked.mapping, is_inverted, replace(self.options, rival=checked.rival))

    def _by_clusters(self, tables: list[Table], evidence: Evidence, own: Evidence) -> Result:
        instants = list(self._instants(tables[0], own))
        candidates = clusters.candidates(instants, evidence.frame_size, partial(match_scores, evidence))
        if not candidates:
            raise self.refusal("no clusters of moving edges match")
        return best_match(evidence, candidates, self.options)

    def _evidence(self, tables: list[Table]) -> tuple[Evidence, Evidence]:
        """Gives that of all sequences, and that of the first."""
        count = max(_PAIRS // len(tables), 8)
        parts = [gather(own, self._side, table, count) for own, table in zip(self._streams, tables, strict=True)]
        if len({(own.frames.size, own.events.stored.size) for own in self._streams}) > 1:
            raise EvmillError(
                f"The sequences that calibrate the rig {self._task.name} differ in size. Give each size its own rig."
            )
        evidence = pooled(parts)
        if len(evidence) < 2:
            raise self.refusal("fewer than two pairs of frames have events between them")
        return evidence, parts[0]

    def _instants(self, table: Table, evidence: Evidence) -> Iterator[clusters.Instant]:
        store = self._streams[0].events.open()
        reader = self._streams[0].frames.open()
        undistort_frame = Undistorter(evidence.frame_camera)
        network = None
        if self._settings.weights:
            from evmill.labels.detectors.yolo import Network

            network = Network(self._settings.weights[0], ("segment",), self._task.threads)
        for t_us in evidence.subset(_CLUSTER_INSTANTS).spans_us[:, 1].tolist():
            last = int(np.searchsorted(table["t_us"], t_us))
            wanted = table["frame"][max(last - 11, 0) : last + 1]
            frames = [undistort_frame(shrink(frame, FRAME_SIDE)) for frame in reader.read(wanted)]
            if len(frames) < 3:
                continue
            fired = evidence.events.undistort(cv2.add(*counts(store.window(t_us - 5000, t_us), store.size))) > 0
            instances = network.instances(frames[-1])[1] if network else []
            edges = clusters.frame_edges([grey(frame) for frame in frames], instances)
            edges &= resized_mask(evidence.frame_visible, edges.shape[::-1])
            yield clusters.Instant(fired, edges)


def _usable(source: RigFootage, clock_is_rough: bool) -> Table:
    """Lists the frames to calibrate on. An unknown clock may drift, so then only a short stretch is used."""
    assert source.streams
    if not clock_is_rough:
        return source.timed()
    table = covered(source.streams, source.timed())
    rows = middle_rows(table["t_us"], 2 * FIRST_SPAN_US)
    return {name: column[rows] for name, column in table.items()}


def _options(side: Calibration, settings: RigSettings) -> TargetlessOptions:
    """Frees each lens that the user has not stated."""
    assert side.frame_camera and side.event_camera
    lenses: Lenses = ()
    if settings.fits_lens and side.frame_camera.K is None:
        lenses += ("frame",)
    if settings.fits_lens and side.event_camera.K is None:
        lenses += ("event",)
    return TargetlessOptions(lenses, settings.allows_parallax, settings.max_error_px)


def _report(verdict: CalibrationVerdict, settings: RigSettings, task: Task) -> None:
    if verdict.trusted_share < 0.995:
        say = task.notes.omitted if verdict.trusted_share < 0.9 else task.notes.remark
        say(
            f"Motion covers {verdict.supported_share:.0%} of the image, which holds the calibration to "
            f"{settings.max_error_px:g} px in {verdict.trusted_share:.0%} of it. The mask leaves out the rest; for "
            "more, calibrate on a sequence in which things move there too."
        )
    if verdict.parallax_direction:
        task.notes.remark(f"The cameras stand side by side: things lie up to {verdict.parallax_px:.1f} px apart.")
