"""Calibrates one pair of cameras on their recordings, or refuses."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.calibration import clusters
from evmill.calibration.evidence import FRAME_SIDE, Evidence
from evmill.calibration.targetless import calibrate, match_scores, realign
from evmill.errors import EvmillError
from evmill.events.representations import counts
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import resizing
from evmill.geometry.warp import grey, shrink
from evmill.steps._evidence import gather, pooled, undistorter
from evmill.steps._frames import frame_reader
from evmill.steps._inputs import filtered_events
from evmill.steps.job import Job
from evmill.storage.json_files import read_json
from evmill.storage.tables import read_table

_PAIRS = 40
_CLUSTER_INSTANTS = 12
_ADVICE = (
    "Record ten seconds or more in which things move through much of both cameras' view, and check `sync`. "
    "Or name a better sequence of the rig under `calibration.rigs` in params.yaml, or supply a calibration file."
)


def calibrate_side(job: Job, side: Calibration, name: str) -> Calibration:
    sources = [job.part(f"{number}{name}.") for number in range(len(job.params["sources"]))]
    offsets_us = [read_json(source.inputs["sync"] / "info.json").get("offsets_to_try_us") for source in sources]
    if any(offsets_us) and len(sources) > 1:
        job.notes.warn(f"With `sync: estimate`, only the first named sequence, {job.params['sources'][0]}, is used.")
        sources = sources[:1]
    parts = [gather(source, side, _timed(source), max(_PAIRS // len(sources), 8)) for source in sources]
    if len({(part.frame_size, part.event_size) for part in parts}) > 1:
        raise EvmillError(
            f"The sequences that calibrate the rig {job.name} differ in size. Give each size its own rig."
        )
    evidence, limit_px = pooled(parts), job.params["max_error_px"]
    refusal = f"The rig {job.name} cannot be calibrated on {', '.join(job.params['sources'])}"
    if len(evidence) < 2:
        raise EvmillError(f"{refusal}: fewer than two pairs of frames have events between them. {_ADVICE}")
    job.progress(0.3)
    if job.params["algorithm"] == "clusters":
        if offsets_us[0]:
            raise EvmillError(f"{refusal}: `method: clusters` needs a known clock, but it has `sync: estimate`.")
        candidates = list(_cluster_matches(sources[0], side, parts[0], job))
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
        job.notes.warn(f"Motion covers {verdict.supported_share:.0%} of the image; elsewhere the fit is extrapolated.")
    summary = {"source": job.params["algorithm"], "sequences": job.params["sources"][: len(sources)], **asdict(verdict)}
    return replace(side, event_H_frame=event_H_frame, event_T_frame=None, verdict=summary)


def _timed(source: Job) -> dict[str, Array]:
    return read_table(source.inputs["sync"] / "frames.parquet")


def _cluster_matches(source: Job, side: Calibration, evidence: Evidence, job: Job) -> Iterator[Array]:
    store, reader = filtered_events(source), frame_reader(source)
    timed, network = _timed(source), None
    assert side.frame_camera and side.event_camera
    undistort_frame, undistort_events = undistorter(side.frame_camera), undistorter(side.event_camera)
    if "weights" in job.files:
        from evmill.labels.yolo import Network

        network = Network(job.files["weights"], ("segment",), job.threads)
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
