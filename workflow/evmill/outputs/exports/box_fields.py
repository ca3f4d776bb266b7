"""Derives from a box what several export formats say of it."""

import json
import math
from typing import Any

import pandas as pd

from evmill.outputs.exports.view import BoxRow

_MEASURES = ("truncation", "occlusion", "distance_m", "speed_m_s")


def provenance(source: str) -> str:
    """Says by a box's `source` whether it is reviewed, imported or model-labelled."""
    return {"corrected": "reviewed", "imported": "imported"}.get(source, "model-labelled")


def attributes_of(box: BoxRow) -> dict[str, Any]:
    """Gives a box's imported attributes, and what is known of its truncation, occlusion, distance and speed."""
    attributes = dict(json.loads(box.attributes or "{}"))
    for name in _MEASURES:
        value = getattr(box, name)
        if not math.isnan(value):
            attributes[name] = value
    return attributes


def corner_points(left: float, top: float, width: float, height: float) -> list[tuple[float, float]]:
    """Gives a box's four corners as x and y, clockwise from the top left."""
    right = left + width
    bottom = top + height
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


def track_classes(boxes: pd.DataFrame) -> dict[str, str]:
    """Gives the class of each track that keeps to one."""
    labels = boxes.groupby("track_id")["label"].unique()
    return {str(track): names[0] for track, names in labels.items() if len(names) == 1}
