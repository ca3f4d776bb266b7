"""A sequence's boxes before review, from its detections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.images import GridFrames
from evmill.artifacts.labels import Detections, EventDetections
from evmill.geometry.boxes import map_boxes
from evmill.inputs.frames.images import decode
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.fusion import in_motion_mask
from evmill.labels.grid import to_grid
from evmill.labels.offline.candidates import Footage
from evmill.labels.offline.event_motion import event_velocity
from evmill.labels.policy import Policy, Timeline, label_by_fusion, label_detections
from evmill.labels.table import BOX, FRAME_BOX, box_table, rows_by_frame
from evmill.steps.labels.placing import Placing
from evmill.steps.labels.sources import LabelSources

_DOUBTFUL_SHARE = 0.6  # of the confidence threshold


@dataclass(frozen=True)
class Proposals:
    boxes: pd.DataFrame
    labelled: Array
    """For each sample, whether they cover it."""
    seen_by: str = "frame"
    doubtful: pd.DataFrame = field(default_factory=box_table)
    """The detections that came near to being labels."""
    ignored: pd.DataFrame = field(default_factory=box_table)
    best_score: float | None = None


def proposals_of(
    found: list[Detections],
    sources: LabelSources,
    policy: Policy,
    placing: Placing,
    pictures: GridFrames,
    fired_at: Callable[[int], Array] | None,
) -> Proposals:
    frames, t_us = sources.samples["frame"], sources.samples["t_us"]
    if not found:
        return Proposals(box_table().assign(stated_moving=np.nan), np.zeros(len(frames), bool))
    detections, examined = sources.detected(found[0])
    timeline = Timeline(frames, t_us, examined, found[0].info.read().get("stride"))
    by_events = isinstance(found[0], EventDetections)
    if by_events:
        policy = replace(policy, confidence=policy.event_confidence)
    if len(found) == 2:
        boxes, labelled = (
            _fused(detections, sources.detected(found[1])[0], timeline, policy, placing, pictures),
            examined,
        )
    else:
        footage = _footage(sources, timeline, pictures, fired_at)
        boxes, labelled = label_detections(detections, timeline, policy, footage)
    # A cluster of events has no class, and is there only while it moves.
    is_cluster = (boxes["label"] == CLASSLESS) & (by_events or len(found) == 2)
    return Proposals(
        boxes.assign(stated_moving=np.where(is_cluster, 1.0, np.nan)),
        labelled,
        "event" if by_events else "frame",
        doubtful=detections[detections["confidence"] >= _DOUBTFUL_SHARE * policy.confidence],
        best_score=float(detections["confidence"].max()) if len(detections) else None,
    )


def _footage(
    sources: LabelSources, timeline: Timeline, pictures: GridFrames, fired_at: Callable[[int], Array] | None
) -> Footage:
    def colour_pictures(frames: Array) -> Iterator[Array]:
        rows = np.searchsorted(timeline.frames, frames).tolist()
        return (np.asarray(decode(data)) for data in pictures.table.cells("rgb", rows))

    velocity = partial(event_velocity, lru_cache(8)(fired_at), timeline.step_us) if fired_at else None
    if sources.calibration.frame_camera is None:
        return Footage(velocity=velocity)
    return Footage(colour_pictures, velocity, partial(map_boxes, sources.calibration.grid_to_frame))


def _fused(
    rgb: pd.DataFrame, event: pd.DataFrame, timeline: Timeline, policy: Policy, placing: Placing, pictures: GridFrames
) -> pd.DataFrame:
    """The two cameras' boxes meet on the events. Those of the frames alone then go back, to be moved as tracks."""
    rgb = placing.on_events(rgb)
    boxes = label_by_fusion(rgb.assign(moving=_in_motion(rgb, timeline.frames, pictures)), event, timeline, policy)
    is_alone = boxes["frame_x"].notna()
    boxes.loc[is_alone, BOX] = to_grid(placing.calibration, "frame", boxes.loc[is_alone, FRAME_BOX].to_numpy())
    return boxes


def _in_motion(detections: pd.DataFrame, frames: Array, pictures: GridFrames) -> Array:
    moving, boxes, grey_at = np.zeros(len(detections), bool), detections[BOX].to_numpy(), lru_cache(4)(pictures.grey)
    for frame, rows in rows_by_frame(detections).items():
        row = int(np.searchsorted(frames, frame))
        other = row - 1 if row else min(1, len(frames) - 1)
        moving[rows] = in_motion_mask(boxes[rows], grey_at(row), grey_at(other))
    return moving
