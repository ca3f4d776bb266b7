"""Turns the detections of one or both cameras into a sequence's boxes before review."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import map_boxes
from evmill.geometry.rig import Calibration
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.grid import to_grid
from evmill.labels.offline.candidates import Footage
from evmill.labels.offline.event_motion import event_velocity
from evmill.labels.placing import BoxPlacer
from evmill.labels.policy import Policy, Timeline, label_by_fusion, label_detections
from evmill.labels.table import BOX, FRAME_BOX, box_table, rows_by_frame
from evmill.labels.tracking.fusion import in_motion_mask

_DOUBTFUL_SHARE = 0.6
"""A detection with this share of the confidence threshold, or more, may be an object even if it becomes no label."""


@dataclass(frozen=True)
class DetectorRun:
    """One detector's boxes on the grid, and the samples that it examined."""

    detections: pd.DataFrame
    timeline: Timeline


@dataclass(frozen=True)
class SamplePictures:
    """Functions that give a view's pictures on the grid."""

    colour: Callable[[list[int]], Iterator[Array]]
    """Gives the BGR frames at some rows of the samples."""
    grey: Callable[[int], Array]
    """Gives the grey frame at one row."""
    fired_at: Callable[[int], Array] | None
    """Gives the mask of the pixels that fired around a time. It is None without an event camera."""
    threads: int = 1
    """The number of pictures that may be worked on at once."""


@dataclass(frozen=True)
class Proposals:
    """A sequence's boxes before review, from detectors or from a label file."""

    boxes: pd.DataFrame
    labelled: Array
    """For each sample, whether the boxes cover it."""
    seen_by: str = "frame"
    doubtful: pd.DataFrame = field(default_factory=box_table)
    """The detections that came near to being labels."""
    ignored: pd.DataFrame = field(default_factory=box_table)
    """The regions that a label file marks as neither object nor background."""
    best_score: float | None = None


def propose(
    on_frames: DetectorRun | None,
    on_events: DetectorRun | None,
    policy: Policy,
    placer: BoxPlacer,
    pictures: SamplePictures,
) -> Proposals:
    """Gives the labels of the one detector that ran, or fuses those of both. Without any, no sample is labelled."""
    run = on_frames or on_events
    if run is None:
        no_boxes = box_table().assign(stated_moving=np.nan)
        return Proposals(no_boxes, np.zeros(len(placer.samples["frame"]), bool))

    if on_frames is None:
        policy = replace(policy, confidence=policy.event_confidence)
    if on_frames and on_events:
        boxes = _fused(on_frames, on_events, policy, placer, pictures)
        labelled = on_frames.timeline.examined
    else:
        footage = _footage(run.timeline, placer.calibration, pictures)
        boxes, labelled = label_detections(run.detections, run.timeline, policy, footage)

    # A cluster of events has no class, and is there only while it moves.
    is_cluster = (boxes["label"] == CLASSLESS) & (on_events is not None)
    scores = run.detections["confidence"]
    return Proposals(
        boxes.assign(stated_moving=np.where(is_cluster, 1.0, np.nan)),
        labelled,
        seen_by="frame" if on_frames else "event",
        doubtful=run.detections[scores >= _DOUBTFUL_SHARE * policy.confidence],
        best_score=float(scores.max()) if len(scores) else None,
    )


def _footage(timeline: Timeline, calibration: Calibration, pictures: SamplePictures) -> Footage:
    """Gives the tracker what the view's cameras show: the objects' colours, and their velocity by the events."""
    velocity = None
    if pictures.fired_at:
        velocity = partial(event_velocity, lru_cache(8)(pictures.fired_at), timeline.step_us)
    if calibration.frame_camera is None:
        return Footage(velocity=velocity)

    def colour_pictures(frames: Array) -> Iterator[Array]:
        return pictures.colour(np.searchsorted(timeline.frames, frames).tolist())

    return Footage(colour_pictures, velocity, partial(map_boxes, calibration.grid_to_frame), pictures.threads)


def _fused(
    on_frames: DetectorRun, on_events: DetectorRun, policy: Policy, placer: BoxPlacer, pictures: SamplePictures
) -> pd.DataFrame:
    """Fuses the two cameras' boxes on the events. Those of the frames alone then go back, to be moved as tracks."""
    timeline = on_frames.timeline
    rgb = placer.on_events(on_frames.detections)
    rgb = rgb.assign(moving=_in_motion(rgb, timeline.frames, pictures))
    boxes = label_by_fusion(rgb, on_events.detections, timeline, policy)

    is_from_frames = boxes["frame_x"].notna()
    frame_boxes = boxes.loc[is_from_frames, FRAME_BOX].to_numpy()
    boxes.loc[is_from_frames, BOX] = to_grid(placer.calibration, "frame", frame_boxes)
    return boxes


def _in_motion(detections: pd.DataFrame, frames: Array, pictures: SamplePictures) -> Array:
    """Tells for each detection whether its frame differs there from the one before, or the first from the second."""
    grey_at = lru_cache(4)(pictures.grey)
    boxes = detections[BOX].to_numpy()
    is_moving = np.zeros(len(detections), bool)
    for frame, box_rows in rows_by_frame(detections).items():
        row = int(np.searchsorted(frames, frame))
        other_row = row - 1 if row else min(1, len(frames) - 1)
        is_moving[box_rows] = in_motion_mask(boxes[box_rows], grey_at(row), grey_at(other_row))
    return is_moving
