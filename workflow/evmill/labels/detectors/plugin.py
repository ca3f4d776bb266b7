"""Runs a detector that a user has registered as a plug-in, and checks what it gives."""

from typing import Any

import numpy as np

from evmill.arrays import Array, Found
from evmill.errors import EvmillError
from evmill.plugins import DETECTORS


def detect_with_plugin(name: str, bgr: Array) -> Found:
    """Gives the objects that a plug-in's detector finds in a BGR frame. The plug-in is shown it in RGB."""
    rgb = np.ascontiguousarray(bgr[..., ::-1])
    objects = list(DETECTORS[name](rgb))
    rows = _as_rows(objects)
    if rows is None:
        raise EvmillError(
            f"The detector {name} gave {str(objects)[:200]}. Each object must be "
            "((left, top, width, height), a score from 0 to 1, a class name)."
        )
    return rows[:, :4], rows[:, 4], [str(class_name) for _, _, class_name in objects]


def _as_rows(objects: list[Any]) -> Array | None:
    """Gives (N, 5) rows of box and score, or None if an object has another form or an impossible number."""
    try:
        numbers = [(*box, score) for box, score, _ in objects]
        rows = np.array(numbers, np.float64).reshape(len(objects), 5)
    except (TypeError, ValueError):
        return None

    sides = rows[:, 2:4]
    scores = rows[:, 4]
    are_possible = (sides >= 0).all() and (scores >= 0).all() and (scores <= 1).all()
    return rows if are_possible and np.isfinite(rows).all() else None
