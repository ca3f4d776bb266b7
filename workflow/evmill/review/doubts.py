"""Says of each track how likely it is to be wrong, why, and where to look."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres
from evmill.labels.table import BOX

_SHORT_S, _SHORT_DOUBT = 0.6, 0.4
"""A shorter track in mid-recording is often a ghost, or a piece of another."""
_LONG_GAP_US = 125_000
"""Boxes that fill a shorter gap lie in frames that the detector skipped on purpose."""
_LEAST_JOLT, _MOST_JOLT = 0.3, 0.6
"""A box whose step changes by this many of its sizes may have jumped to another object. More adds no doubt."""


def described_tracks(boxes: pd.DataFrame, times_us: Mapping[int, int]) -> list[dict[str, Any]]:
    """Describes the tracks of these boxes, the most doubtful first. Boxes that a person has checked raise no doubt."""
    boxes = boxes.sort_values(["track_id", "frame"])
    track_ids, frames, labels = (boxes[name].to_numpy() for name in ("track_id", "frame", "label"))
    is_open = (boxes["source"] != "corrected").to_numpy()
    is_filled = _in_long_gaps(boxes, times_us)
    scores, places = boxes["confidence"].to_numpy(), boxes[BOX].to_numpy()
    jolts = np.zeros(len(boxes))
    jolts[1:-1] = np.linalg.norm(np.diff(centres(places), 2, axis=0), axis=1) / np.sqrt(areas(places[1:-1]))
    jolts[1:-1] *= (track_ids[:-2] == track_ids[2:]) & is_open[1:-1]
    ends = min(times_us), max(times_us)
    described = []
    for rows in boxes.groupby("track_id").indices.values():
        first, last, unchecked = int(frames[rows[0]]), int(frames[rows[-1]]), rows[is_open[rows]]
        doubts = [(-1.0, "checked", rows[0])]
        if len(unchecked):
            score = float(scores[unchecked].mean())
            doubts = [(1 - score, f"score {score:.2f}", unchecked[scores[unchecked].argmin()])]
            if len(filled := rows[is_filled[rows]]):
                doubts.append((len(filled) / len(rows), f"{len(filled)} filled in", filled[len(filled) // 2]))
            if times_us[last] - times_us[first] < _SHORT_S * 1e6 and first > ends[0] and last < ends[1]:
                doubts.append((_SHORT_DOUBT, "short", unchecked[len(unchecked) // 2]))
            if (jolt := float(jolts[rows].max())) > _LEAST_JOLT:
                doubts.append((min(jolt, _MOST_JOLT), "jumps", rows[jolts[rows].argmax()]))
        described.append(
            {
                "track": int(track_ids[rows[0]]),
                "label": labels[rows[0]],
                "first": first,
                "last": last,
                "boxes": len(rows),
                "checked": len(rows) - len(unchecked),
                "doubt": round(sum(weight for weight, _, _ in doubts), 3),
                "why": ", ".join(reason for _, reason, _ in doubts),
                "look_at": int(frames[max(doubts)[2]]),
            }
        )
    return sorted(described, key=lambda track: -track["doubt"])


def _in_long_gaps(boxes: pd.DataFrame, times_us: Mapping[int, int]) -> Array:
    """Tells which boxes are filled in where the detector had lost their track. They are sorted by track and frame."""
    is_filled = (boxes["source"] == "interpolated").to_numpy()
    t_us = np.array([times_us[frame] for frame in boxes["frame"].tolist()], np.int64)
    starts, ends = np.flatnonzero(np.diff(is_filled, prepend=False, append=False)).reshape(-1, 2).T
    gaps_us = np.abs(t_us[np.minimum(ends, len(t_us) - 1)] - t_us[np.maximum(starts - 1, 0)])
    is_filled = is_filled.copy()
    is_filled[is_filled] = np.repeat(gaps_us > _LONG_GAP_US, ends - starts)
    return is_filled
