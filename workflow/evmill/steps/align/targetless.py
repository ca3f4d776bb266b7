"""Calibrates one pair of cameras on their recordings, or refuses."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from evmill.calibration import clusters
from evmill.calibration.clocks import FIRST_SPAN_US, middle_rows
from evmill.calibration.evidence import FRAME_SIDE, Evidence
from evmill.calibration.fitting import Lenses
from evmill.calibration.targetless import Options, best_match, calibrate, match_scores
from evmill.calibration.verdict import Verdict
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.representations import counts
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import grey, resized_mask, shrink
from evmill.steps.align.evidence import covered, gather, pooled, undistorter
from evmill.steps.align.rig_inputs import Footage, RigSettings

_PAIRS = 40
_CLUSTER_INSTANTS = 12
_ADVICE = (
    "Record ten seconds or more in which things move through much of both cameras' view, and check `sync`. "
    "Or name a better sequence of the rig under `calibration.rigs` in params.yaml, or supply a calibration file."
)


def calibrate_side(footage: list[Footage], side: Calibration, settings: RigSettings, task: Task) -> Calibration:
    if not all(part.streams and part.sync for part in footage):
        raise EvmillError(f"The sequences that calibrate the rig {task.name} must all have events and frames.")
    rough = [part.sync.info.read().get("offsets_to_try_us") for part in footage if part.sync]
    if any(rough) and len(footage) > 1:
        task.notes.omitted(f"With `sync: estimate`, only the first named sequence, {settings.sources[0]}, is used.")
        footage = footage[:1]
    offsets_us = rough[0]
    parts = [_evidence(part, side, max(_PAIRS // len(footage), 8), offsets_us is not None) for part in footage]
    if len({(part.frame_size, part.event_size) for part in parts}) > 1:
        raise EvmillError(
            f"The sequences that calibrate the rig {task.name} differ in size. Give each size its own rig."
        )
    evidence, options = pooled(parts), _options(side, settings)
    refusal = f"The rig {task.name} cannot be calibrated on {', '.join(settings.sources)}"
    if len(evidence) < 2:
        raise EvmillError(f"{refusal}: fewer than two pairs of frames have events between them. {_ADVICE}")
    task.progress(0.3)
    if settings.algorithm == "clusters":
        if offsets_us:
            raise EvmillError(f"{refusal}: `method: clusters` needs a known clock, but it has `sync: estimate`.")
        instants = list(_instants(footage[0], side, parts[0], settings, task))
        candidates = clusters.candidates(instants, evidence.frame_size, partial(match_scores, evidence))
        if not candidates:
            raise EvmillError(f"{refusal}: no clusters of moving edges match. {_ADVICE}")
        result = best_match(evidence, candidates, options)
    else:
        result = calibrate(evidence, offsets_us, options=options)
    if objection := result.verdict.objection(settings.max_error_px):
        raise EvmillError(f"{refusal}: {objection}. {_ADVICE}")
    _report(result.verdict, settings, task)
    fitted = result.applied_to(side)
    origin = {"source": settings.algorithm, "sequences": settings.sources[: len(footage)]}
    return replace(fitted, verdict=origin | fitted.verdict)


def _evidence(source: Footage, side: Calibration, count: int, clock_is_rough: bool) -> Evidence:
    """An unknown clock may drift, so then only a short stretch is used."""
    assert source.streams
    timed = source.timed()
    if clock_is_rough:
        timed = covered(source.streams, timed)
        rows = middle_rows(timed["t_us"], 2 * FIRST_SPAN_US)
        timed = {name: column[rows] for name, column in timed.items()}
    return gather(source.streams, side, timed, count)


def _options(side: Calibration, settings: RigSettings) -> Options:
    """A lens that the user stated is kept as it is."""
    assert side.frame_camera and side.event_camera
    lenses: Lenses = ()
    if settings.fits_lens and side.frame_camera.K is None:
        lenses += ("frame",)
    if settings.fits_lens and side.event_camera.K is None:
        lenses += ("event",)
    return Options(lenses, settings.allows_parallax, settings.max_error_px)


def _report(verdict: Verdict, settings: RigSettings, task: Task) -> None:
    if verdict.trusted_share < 0.995:
        say = task.notes.omitted if verdict.trusted_share < 0.9 else task.notes.remark
        say(
            f"Motion covers {verdict.supported_share:.0%} of the image, which holds the calibration to "
            f"{settings.max_error_px:g} px in {verdict.trusted_share:.0%} of it. The mask leaves out the rest; for "
            "more, calibrate on a sequence in which things move there too."
        )
    if verdict.parallax_direction:
        task.notes.remark(f"The cameras stand side by side: things lie up to {verdict.parallax_px:.1f} px apart.")


def _instants(
    source: Footage, side: Calibration, evidence: Evidence, settings: RigSettings, task: Task
) -> Iterator[clusters.Instant]:
    assert source.streams
    store, reader, timed = source.streams.events.open(), source.streams.frames.open(), source.timed()
    network = None
    assert side.frame_camera and side.event_camera
    undistort_frame, undistort_events = undistorter(side.frame_camera), undistorter(side.event_camera)
    if settings.weights:
        from evmill.labels.detectors.yolo import Network

        network = Network(settings.weights[0], ("segment",), task.threads)
    for t_us in evidence.subset(_CLUSTER_INSTANTS).spans_us[:, 1].tolist():
        last = int(np.searchsorted(timed["t_us"], t_us))
        wanted = timed["frame"][max(last - 11, 0) : last + 1]
        frames = [undistort_frame(shrink(frame, FRAME_SIDE)) for frame in reader.read(wanted)]
        if len(frames) < 3:
            continue
        fired = undistort_events(cv2.add(*counts(store.window(t_us - 5000, t_us), store.size))) > 0
        instances = network.instance_masks(frames[-1]) if network else []
        edges = clusters.frame_edges([grey(frame) for frame in frames], instances)
        edges &= resized_mask(evidence.frame_visible, edges.shape[::-1])
        yield clusters.Instant(fired, edges)
