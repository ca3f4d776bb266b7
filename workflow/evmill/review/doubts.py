"""Says of each track how likely it is to be wrong, why, and where to look."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres
from evmill.labels.table import BOX

_SHORT_S = 0.6
"""A track that lasts fewer seconds than this, in mid-recording, is often a false detection or a piece of another."""
_SHORT_DOUBT = 0.4
"""The doubt that a short track adds. It is as much as a mean score of 0.6 adds."""
_LONG_GAP_US = 125_000
"""Boxes that fill a gap of at most this many microseconds lie in frames that the detector skipped on purpose."""
_LEAST_JOLT = 0.3
"""A box whose step between frames changes by more than this many of its sizes may have jumped to another object."""
_MOST_JOLT = 0.6
"""A larger jolt, in box sizes, adds no more doubt, so that one jump does not outweigh all else."""


class _Doubt(NamedTuple):
    """One reason to look at a track. A track's doubt is the sum of its reasons' weights."""

    weight: float
    reason: str
    row: int
    """The row of the box that shows it best."""


def described_tracks(boxes: pd.DataFrame, times_us: Mapping[int, int]) -> list[dict[str, Any]]:
    """Describes the tracks of these boxes, the most doubtful first. Boxes that a person has checked raise no doubt.

    `times_us` has the time of every sample of the sequence, by frame.
    """
    boxes = boxes.sort_values(["track_id", "frame"])
    judge = _TrackJudge(boxes, times_us)
    described = [judge.describe(rows) for rows in boxes.groupby("track_id").indices.values()]
    return sorted(described, key=lambda track: -track["doubt"])


class _TrackJudge:
    """Finds the doubts about each track of a table of boxes, which is sorted by track and frame."""

    def __init__(self, boxes: pd.DataFrame, times_us: Mapping[int, int]) -> None:
        self._times_us = times_us
        self._first_sample = min(times_us)
        self._last_sample = max(times_us)
        self._track_ids = boxes["track_id"].to_numpy()
        self._frames = boxes["frame"].to_numpy()
        self._labels = boxes["label"].to_numpy()
        self._scores = boxes["confidence"].to_numpy()
        self._is_unchecked = (boxes["source"] != "corrected").to_numpy()
        self._is_filled = _in_long_gaps(boxes, times_us)
        self._jolts = _jolts(boxes[BOX].to_numpy(), self._track_ids, self._is_unchecked)

    def describe(self, rows: Array) -> dict[str, Any]:
        """Describes the track in these rows for the review page."""
        unchecked = rows[self._is_unchecked[rows]]
        doubts = self._doubts(rows, unchecked)
        return {
            "track": int(self._track_ids[rows[0]]),
            "label": self._labels[rows[0]],
            "first": int(self._frames[rows[0]]),
            "last": int(self._frames[rows[-1]]),
            "boxes": len(rows),
            "checked": len(rows) - len(unchecked),
            "doubt": round(sum(doubt.weight for doubt in doubts), 3),
            "why": ", ".join(doubt.reason for doubt in doubts),
            "look_at": int(self._frames[max(doubts).row]),
        }

    def _doubts(self, rows: Array, unchecked: Array) -> list[_Doubt]:
        """Lists the reasons to look at a track. One that is checked throughout gets a negative doubt, and goes last."""
        if not len(unchecked):
            return [_Doubt(-1.0, "checked", rows[0])]

        scores = self._scores[unchecked]
        mean_score = float(scores.mean())
        doubts = [_Doubt(1 - mean_score, f"score {mean_score:.2f}", unchecked[scores.argmin()])]

        filled = rows[self._is_filled[rows]]
        if len(filled):
            doubts.append(_Doubt(len(filled) / len(rows), f"{len(filled)} filled in", _middle(filled)))
        if self._is_short(rows):
            doubts.append(_Doubt(_SHORT_DOUBT, "short", _middle(unchecked)))

        jolts = self._jolts[rows]
        largest_jolt = float(jolts.max())
        if largest_jolt > _LEAST_JOLT:
            doubts.append(_Doubt(min(largest_jolt, _MOST_JOLT), "jumps", rows[jolts.argmax()]))
        return doubts

    def _is_short(self, rows: Array) -> bool:
        """Tells whether a track is short, without the recording's start or end having cut it."""
        first = int(self._frames[rows[0]])
        last = int(self._frames[rows[-1]])
        duration_us = self._times_us[last] - self._times_us[first]
        return duration_us < _SHORT_S * 1e6 and first > self._first_sample and last < self._last_sample


def _middle(rows: Array) -> int:
    return int(rows[len(rows) // 2])


def _jolts(boxes: Array, track_ids: Array, is_unchecked: Array) -> Array:
    """Gives for each of (N, 4) boxes the second difference of its centre, in units of the root of its area.

    It is 0 for a checked box, and at both ends of a track.
    """
    step_changes_px = np.linalg.norm(np.diff(centres(boxes), 2, axis=0), axis=1)
    sizes_px = np.sqrt(areas(boxes[1:-1]))
    is_inside_track = track_ids[:-2] == track_ids[2:]

    jolts = np.zeros(len(boxes))
    jolts[1:-1] = step_changes_px / sizes_px
    jolts[1:-1] *= is_inside_track & is_unchecked[1:-1]
    return jolts


def _in_long_gaps(boxes: pd.DataFrame, times_us: Mapping[int, int]) -> Array:
    """Tells which boxes are filled in where the detector had lost their track. They are sorted by track and frame."""
    is_filled = (boxes["source"] == "interpolated").to_numpy()
    t_us = np.array([times_us[frame] for frame in boxes["frame"].tolist()], np.int64)

    # Each run of filled rows is [start, end), and its gap reaches from the row before it to the row after it.
    edges = np.flatnonzero(np.diff(is_filled, prepend=False, append=False))
    starts, ends = edges.reshape(-1, 2).T
    rows_before = np.maximum(starts - 1, 0)
    rows_after = np.minimum(ends, len(t_us) - 1)
    gaps_us = np.abs(t_us[rows_after] - t_us[rows_before])

    is_in_long_gap = np.zeros(len(boxes), bool)
    is_in_long_gap[is_filled] = np.repeat(gaps_us > _LONG_GAP_US, ends - starts)
    return is_in_long_gap
