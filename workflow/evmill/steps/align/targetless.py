"""Calibrates one pair of cameras on their recordings, or refuses."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Synced
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.calibration.evidence import FRAME_SIDE, Evidence
from evmill.calibration.targetless import calibrate, match_scores, realign
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.representations import counts
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import resizing
from evmill.geometry.warp import grey, shrink
from evmill.steps.align.evidence import gather, pooled, undistorter
from evmill.steps.align.rig_inputs import Footage, RigSettings

_PAIRS = 40
_CLUSTER_INSTANTS = 12
_ADVICE = (
    "Record ten seconds or more in which things move through much of both cameras' view, and check `sync`. "
    "Or name a better sequence of the rig under `calibration.rigs` in params.yaml, or supply a calibration file."
)


def calibrate_side(footage: list[Footage], side: Calibration, settings: RigSettings, task: Task) -> Calibration:
    sources = [(part.events, part.frames, part.sync) for part in footage if part.events and part.frames and part.sync]
    if len(sources) < len(footage):
        raise EvmillError(f"The sequences that calibrate the rig {task.name} must all have events and frames.")
    offsets_us = [sync.info.read().get("offsets_to_try_us") for _, _, sync in sources]
    if any(offsets_us) and len(sources) > 1:
        task.notes.warn(f"With `sync: estimate`, only the first named sequence, {settings.sources[0]}, is used.")
        sources = sources[:1]
    count = max(_PAIRS // len(sources), 8)
    parts = [gather(events, frames, side, sync.frames.read(), count) for events, frames, sync in sources]
    if len({(part.frame_size, part.event_size) for part in parts}) > 1:
        raise EvmillError(
            f"The sequences that calibrate the rig {task.name} differ in size. Give each size its own rig."
        )
    evidence, limit_px = pooled(parts), settings.max_error_px
    refusal = f"The rig {task.name} cannot be calibrated on {', '.join(settings.sources)}"
    if len(evidence) < 2:
        raise EvmillError(f"{refusal}: fewer than two pairs of frames have events between them. {_ADVICE}")
    task.progress(0.3)
    if settings.algorithm == "clusters":
        if offsets_us[0]:
            raise EvmillError(f"{refusal}: `method: clusters` needs a known clock, but it has `sync: estimate`.")
        candidates = list(_cluster_matches(sources[0], side, parts[0], settings, task))
        if not candidates:
            raise EvmillError(f"{refusal}: no clusters of moving edges match. {_ADVICE}")
        # The paper picks its frame by eye. Here the frame whose result best explains the whole recording wins.
        event_H_frame = candidates[int(np.argmax(match_scores(evidence, candidates)))]
        result = realign(evidence, event_H_frame)
        error_px = round(result.distance_px(event_H_frame) + result.verdict.held_out_error_px, 3)
        verdict = replace(result.verdict, model="affine", held_out_error_px=error_px)
    else:
        result = calibrate(evidence, offsets_us[0])
        event_H_frame, verdict = result.alignment.event_H_frame, result.verdict
    if objection := verdict.objection(limit_px):
        more = f" The limit is `calibration.max_error_px`, {limit_px:g}." if "held-out" in objection else ""
        raise EvmillError(f"{refusal}: {objection}.{more} {_ADVICE}")
    if verdict.supported_share < 0.3:
        task.notes.warn(f"Motion covers {verdict.supported_share:.0%} of the image; elsewhere the fit is extrapolated.")
    summary = {"source": settings.algorithm, "sequences": settings.sources[: len(sources)], **asdict(verdict)}
    return replace(side, event_H_frame=event_H_frame, event_T_frame=None, verdict=summary)


def _cluster_matches(
    source: tuple[FilteredEvents, RawFrames, Synced],
    side: Calibration,
    evidence: Evidence,
    settings: RigSettings,
    task: Task,
) -> Iterator[Array]:
    from evmill.calibration import clusters

    store, reader, timed = source[0].open(), source[1].open(), source[2].frames.read()
    network = None
    assert side.frame_camera and side.event_camera
    undistort_frame, undistort_events = undistorter(side.frame_camera), undistorter(side.event_camera)
    if settings.weights:
        from evmill.labels.yolo import Network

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
        for event_H_small in clusters.match_clusters(clusters.event_edges(fired), edges):
            yield event_H_small @ resizing(side.frame_camera.size, edges.shape[::-1])
