"""Turns detections into whole, smooth tracks: safe links first, then joins across gaps, then weak boxes."""

from functools import cache

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.labels.offline.box_smoothing import smoothed_boxes
from evmill.labels.offline.candidates import Candidates, Footage, Track, candidates_of, is_redundant
from evmill.labels.offline.extending import extended
from evmill.labels.offline.joining import VelocityOf, joined
from evmill.labels.offline.selection import has_confident_boxes, has_fair_mean_score, is_lasting, without_parts
from evmill.labels.offline.tracklets import tracklets
from evmill.labels.table import BOX, FRAME_BOX, join

_SEED_SHARE = 0.4
"""A box may start a track from this share of the confidence on. Weaker ones can only extend a track."""
_NEIGHBOUR_STEPS = 1.5
"""Boxes up to this many steps apart are in neighbouring frames. The half step allows for jitter."""
_JOIN_ROUNDS = ((0, 2), (0, 1.4), (0.25, 1.4), (0.5, 1.2))
"""Each early round of joins has its share of the longest gap, and its strictness. Short and sure joins go first, since
they give the longer tracks whose velocities bridge the wider gaps."""


def offline_tracks(
    detections: pd.DataFrame,
    frames: Array,
    times_us: Array,
    footage: Footage,
    *,
    step_s: float,
    confidence: float,
    confident_frames: int,
    max_gap_s: float,
) -> pd.DataFrame:
    """Gives the detections that belong to a track worth keeping, smoothed and with their track ids.

    `frames` and `times_us` are those that the detector examined, and `step_s` is the usual time between two of them.
    """
    is_usable = (detections["w"] > 0) & (detections["h"] > 0) & detections["frame"].isin(frames)
    detections = join([detections[is_usable]])
    found = candidates_of(detections, frames, times_us, footage)
    neighbour_gap_s = _NEIGHBOUR_STEPS * step_s
    longest_gap_s = max_gap_s + neighbour_gap_s

    is_seed = (found.scores >= _SEED_SHARE * confidence) & ~is_redundant(found)
    tracks = tracklets(found, is_seed)
    velocity_of = _velocity_from_events(found, footage)
    for gap_share, strictness in _JOIN_ROUNDS:
        gap_s = max(gap_share * longest_gap_s, neighbour_gap_s)
        tracks = joined(found, tracks, gap_s, strictness, velocity_of)

    # The briefest tracks go before the widest joins, which would string false boxes together.
    tracks = [track for track in tracks if is_lasting(found, track, step_s, share=0.5)]
    tracks = joined(found, tracks, longest_gap_s)
    tracks = [track for track in tracks if has_confident_boxes(found, track, confidence, confident_frames)]

    tracks = extended(found, tracks)
    tracks = joined(found, tracks, longest_gap_s)

    tracks = [track for track in tracks if has_fair_mean_score(found, track, confidence)]
    tracks = [track for track in tracks if is_lasting(found, track, step_s)]
    tracks = without_parts(found, tracks)
    return _as_labels(detections, found, tracks, footage)


def _velocity_from_events(found: Candidates, footage: Footage) -> VelocityOf | None:
    """Gives a function that measures a candidate's velocity, or None without events or with a camera that moves.

    One box has no velocity, and between slow frames its object may leave its own outline. Events see it go.
    """
    measure = footage.velocity
    if measure is None or not found.is_steady:
        return None

    @cache
    def velocity_of(row: int) -> Array | None:
        step = found.step[row]
        on_grid = found.boxes[row] + [*found.shifts_px[step], 0, 0]
        return measure(on_grid, int(found.times_us[step]))

    return velocity_of


def _as_labels(detections: pd.DataFrame, found: Candidates, tracks: list[Track], footage: Footage) -> pd.DataFrame:
    """Gives the tracks' detections with their ids, and with their boxes smoothed on the grid and in the raw frame."""
    rows = np.concatenate([np.empty(0, int), *tracks])
    track_ids = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
    labels = detections.iloc[rows].assign(track_id=track_ids)

    smoothed = [np.empty((0, 4))]
    for track in tracks:
        smoothed.append(smoothed_boxes(found.seconds(track), found.boxes[track], found.scores[track]))
    boxes = np.concatenate(smoothed)
    boxes[:, :2] += found.shifts_px[found.step[rows]]

    if footage.to_frame and len(rows):
        change_px = footage.to_frame(boxes) - footage.to_frame(labels[BOX].to_numpy())
        labels[FRAME_BOX] = labels[FRAME_BOX].to_numpy() + np.nan_to_num(change_px)
    labels[BOX] = boxes
    return join([labels])
