"""From detections to labels, by the settings of params.yaml."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.config.labels import LabelSection
from evmill.labels.fusion import simple_late_fusion, trustworthy
from evmill.labels.offline.candidates import Footage
from evmill.labels.offline.labeller import offline_tracks
from evmill.labels.table import join
from evmill.labels.tracks import between_boxes, confident_tracks, with_track_ids, with_voted_classes, without_doubles

_HIGH_SCORE = 0.5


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
        return Policy(**{field.name: getattr(settings, field.name) for field in fields(Policy)})


@dataclass(frozen=True)
class Timeline:
    frames: Array
    t_us: Array
    examined: Array
    """For each frame, whether the detector saw it."""
    stride: int | None = None
    """How many frames the detector stepped at a time, if it went back for some between."""

    @property
    def step_us(self) -> float:
        """The usual time from one examined frame to the next."""
        times_us = self.t_us if self.stride else self.t_us[self.examined]
        return float(np.median(np.diff(times_us))) * (self.stride or 1) if len(times_us) > 1 else 1.0


def label_detections(
    detections: pd.DataFrame, timeline: Timeline, policy: Policy, footage: Footage | None = None
) -> tuple[pd.DataFrame, Array]:
    """The labels of one detector, and for each frame whether it counts as labelled."""
    least = policy.confidence if policy.policy == "threshold" else min(policy.weak_confidence, policy.confidence)
    detections = without_doubles(detections[detections["confidence"] >= least])
    if policy.policy == "threshold":
        return _tracked(detections, timeline, policy, policy.tracker), timeline.examined
    confident_frames = min(policy.confident_frames, max(timeline.examined.sum(), 1))
    if policy.tracker == "offline":
        accepted = offline_tracks(
            detections,
            timeline.frames[timeline.examined],
            timeline.t_us[timeline.examined],
            footage or Footage(),
            step_s=timeline.step_us / 1e6,
            confidence=policy.confidence,
            confident_frames=confident_frames,
            max_gap_s=policy.max_gap_ms / 1000,
        )
    else:
        tracked = _tracked(detections, timeline, policy, policy.tracker)
        accepted = confident_tracks(tracked, policy.confidence, confident_frames)
    accepted = with_voted_classes(accepted)
    reach_us = max(policy.max_gap_ms * 1000, 0) + 1.5 * timeline.step_us
    filled = between_boxes(accepted, timeline.frames, timeline.t_us, reach_us)
    # A frame that a stride skipped is labelled by the tracks that pass through it.
    seen_us = np.concatenate([[-(2**61)], timeline.t_us[timeline.examined], [2**61]])
    after = np.searchsorted(seen_us, timeline.t_us)
    labelled = timeline.examined | (seen_us[after] - seen_us[after - 1] <= 1.5 * timeline.step_us)
    return join([accepted, filled[filled["frame"].isin(timeline.frames[labelled])]]), labelled


def label_by_fusion(rgb: pd.DataFrame, event: pd.DataFrame, timeline: Timeline, policy: Policy) -> pd.DataFrame:
    """`rgb` has its `moving` column set from the motion mask. The paper tracks with SORT."""
    rgb = without_doubles(rgb[rgb["confidence"] >= policy.fusion_confidence])
    event = event[
        (event["confidence"] >= policy.event_confidence) & event["frame"].isin(timeline.frames[timeline.examined])
    ]
    fused = simple_late_fusion(rgb, without_doubles(event), policy.fusion_distance_px, policy.fusion_event_weight)
    tracked = _tracked(fused, timeline, policy, "sort")
    return (trustworthy(tracked, policy.fusion_trust) if policy.fusion == "stlf" else tracked).drop(
        columns="seen_by_events"
    )


def _tracked(detections: pd.DataFrame, timeline: Timeline, policy: Policy, tracker: str) -> pd.DataFrame:
    patience = max(round(max(policy.max_gap_ms * 1000, 500_000) / timeline.step_us), 1)
    high = min(_HIGH_SCORE, 0.99 * policy.confidence)
    return with_track_ids(detections, timeline.frames[timeline.examined], tracker, patience, high)
