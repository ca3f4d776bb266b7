"""Ranks a sequence's tracks by how likely each is to be wrong."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from evmill.geometry.boxes import areas, centres
from evmill.review.edits import Shown

_SHORT_S = 0.6


def ranked_tracks(boxes: Mapping[int, list[Shown]], times_us: Mapping[int, int]) -> list[dict[str, Any]]:
    """The most doubtful first, each with the reasons and the frame to look at. Checked ones come last."""
    tracks = defaultdict[int, dict[int, Shown]](dict)
    for frame, shown_boxes in sorted(boxes.items()):
        for shown in shown_boxes:
            tracks[shown.track][frame] = shown
    ends = min(times_us), max(times_us)
    return sorted((_judged(track, times_us, ends) for track in tracks.values()), key=lambda track: -track["doubt"])


def _judged(track: dict[int, Shown], times_us: Mapping[int, int], ends: tuple[int, int]) -> dict[str, Any]:
    frames, shown = list(track), list(track.values())
    places, scores = np.array([each.box for each in shown]), np.array([each.confidence for each in shown])
    filled = [frame for frame, each in track.items() if each.source == "interpolated"]
    jolts = np.linalg.norm(np.diff(centres(places), 2, axis=0), axis=1) / np.sqrt(areas(places[1:-1]))
    doubts = [(1 - float(scores.mean()), f"score {scores.mean():.2f}", frames[int(scores.argmin())])]
    if filled:
        doubts.append((len(filled) / len(frames), f"{len(filled)} filled in", filled[len(filled) // 2]))
    if times_us[frames[-1]] - times_us[frames[0]] < _SHORT_S * 1e6 and frames[0] > ends[0] and frames[-1] < ends[1]:
        doubts.append((0.4, "short", frames[len(frames) // 2]))
    if jolts.max(initial=0) > 0.3:
        doubts.append((min(float(jolts.max()), 0.6), "jumps", frames[int(jolts.argmax()) + 1]))
    is_checked = all(each.source == "corrected" for each in shown)
    return {
        "track": shown[0].track,
        "label": shown[0].label,
        "first": frames[0],
        "last": frames[-1],
        "checked": is_checked,
        "doubt": -1 if is_checked else round(sum(weight for weight, _, _ in doubts), 3),
        "why": "checked" if is_checked else ", ".join(reason for _, reason, _ in doubts),
        "look_at": max(doubts)[2],
    }
