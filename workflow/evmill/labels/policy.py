"""Turns detections into labels, by the settings of params.yaml."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.config.labels import LabelSection
from evmill.labels.offline.candidates import Footage
from evmill.labels.offline.labeller import offline_tracks
from evmill.labels.table import join
from evmill.labels.tracking.fusion import simple_late_fusion, trustworthy
from evmill.labels.tracking.tracks import (
    between_boxes,
    confident_tracks,
    with_track_ids,
    with_voted_classes,
    without_doubles,
)

_HIGH_SCORE = 0.5
"""EMOT's tracker matches the boxes above this score first, unless the policy's confidence is lower."""
_LEAST_PATIENCE_US = 500_000
"""A tracker waits at least this long for a lost object, also where gaps that long are not filled."""
_NEIGHBOUR_STEPS = 1.5
"""Examined frames up to this many usual steps apart are neighbours. The half step allows for jitter."""
_FAR_US = 2**61
"""This time is later than any frame's, and twice it still fits into 64 bits."""


@dataclass(frozen=True)
class Policy:
    """The settings under `labels` that turn detections into labels."""

    confidence: float
    policy: str
    tracker: str
    confident_frames: int
    weak_confidence: float
    max_gap_ms: float
    event_confidence: float
    fusion: str
    fusion_confidence: float
    fusion_distance_px: float
    fusion_event_weight: float
    fusion_trust: float

    @staticmethod
    def of(settings: LabelSection) -> "Policy":
        """Takes the settings of the same names from the section `labels`."""
        values = {field.name: getattr(settings, field.name) for field in fields(Policy)}
        return Policy(**values)


@dataclass(frozen=True)
class Timeline:
    """The frames of a sequence, and which of them the detector examined."""

    frames: Array
    t_us: Array
    examined: Array
    """It is True for each frame that the detector saw."""
    stride: int | None = None
    """How many frames the detector stepped at a time, if it went back for some between."""

    @property
    def examined_frames(self) -> Array:
        return self.frames[self.examined]

    @property
    def step_us(self) -> float:
        """The usual time from one examined frame to the next."""
        times_us = self.t_us if self.stride else self.t_us[self.examined]
        if len(times_us) < 2:
            return 1.0
        return float(np.median(np.diff(times_us))) * (self.stride or 1)


def label_detections(
    detections: pd.DataFrame, timeline: Timeline, policy: Policy, footage: Footage | None = None
) -> tuple[pd.DataFrame, Array]:
    """Gives the labels from one detector's boxes, and for each frame whether it counts as labelled."""
    if policy.policy == "threshold":
        confident = _at_least(detections, policy.confidence)
        return _tracked(confident, timeline, policy, policy.tracker), timeline.examined

    detections = _at_least(detections, min(policy.weak_confidence, policy.confidence))
    accepted = _accepted_tracks(detections, timeline, policy, footage or Footage())
    accepted = with_voted_classes(accepted)

    max_gap_us = max(policy.max_gap_ms * 1000, 0) + _NEIGHBOUR_STEPS * timeline.step_us
    filled = between_boxes(accepted, timeline.frames, timeline.t_us, max_gap_us)
    is_labelled = _is_labelled(timeline)
    filled = filled[filled["frame"].isin(timeline.frames[is_labelled])]
    return join([accepted, filled]), is_labelled


def label_by_fusion(rgb: pd.DataFrame, event: pd.DataFrame, timeline: Timeline, policy: Policy) -> pd.DataFrame:
    """Gives the labels from the late fusion of two detectors' boxes, tracked with SORT as in TUMTraf Event.

    `rgb` has its `moving` column set from the motion mask.
    """
    rgb = _at_least(rgb, policy.fusion_confidence)
    event = event[event["frame"].isin(timeline.examined_frames)]
    event = _at_least(event, policy.event_confidence)

    fused = simple_late_fusion(rgb, event, policy.fusion_distance_px, policy.fusion_event_weight)
    tracked = _tracked(fused, timeline, policy, "sort")
    if policy.fusion == "stlf":
        tracked = trustworthy(tracked, policy.fusion_trust)
    return tracked.drop(columns="seen_by_events")


def _at_least(detections: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """Gives the detections that reach a confidence, with one box for each object."""
    return without_doubles(detections[detections["confidence"] >= confidence])


def _accepted_tracks(detections: pd.DataFrame, timeline: Timeline, policy: Policy, footage: Footage) -> pd.DataFrame:
    """Gives the detections of the tracks that are confident enough as a whole, with their track ids."""
    confident_frames = min(policy.confident_frames, max(timeline.examined.sum(), 1))
    if policy.tracker != "offline":
        tracked = _tracked(detections, timeline, policy, policy.tracker)
        return confident_tracks(tracked, policy.confidence, confident_frames)
    return offline_tracks(
        detections,
        timeline.examined_frames,
        timeline.t_us[timeline.examined],
        footage,
        step_s=timeline.step_us / 1e6,
        confidence=policy.confidence,
        confident_frames=confident_frames,
        max_gap_s=policy.max_gap_ms / 1000,
    )


def _is_labelled(timeline: Timeline) -> Array:
    """Tells for each frame whether it was examined, or lies between two examined neighbours whose tracks label it."""
    examined_us = np.concatenate([[-_FAR_US], timeline.t_us[timeline.examined], [_FAR_US]])
    after = np.searchsorted(examined_us, timeline.t_us)
    gaps_us = examined_us[after] - examined_us[after - 1]
    return np.asarray(timeline.examined | (gaps_us <= _NEIGHBOUR_STEPS * timeline.step_us))


def _tracked(detections: pd.DataFrame, timeline: Timeline, policy: Policy, tracker: str) -> pd.DataFrame:
    """Gives every detection a track id, by a tracker that goes through the frames once."""
    patience_us = max(policy.max_gap_ms * 1000, _LEAST_PATIENCE_US)
    patience = max(round(patience_us / timeline.step_us), 1)
    high_score = min(_HIGH_SCORE, 0.99 * policy.confidence)  # a box at exactly the confidence is still above it
    return with_track_ids(detections, timeline.examined_frames, tracker, patience, high_score)
