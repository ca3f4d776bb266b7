"""How fast a boxed object goes, from its events shortly before and after the frame."""

from collections.abc import Callable

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import pixel_slices

_MOST_LEAD_US = 30_000
_LEAST_PIXELS = 12
_LEAST_MATCH = 0.4


def event_velocity(fired_at: Callable[[int], Array], step_us: float, box: Array, t_us: int) -> Array | None:
    """Pixels a second, or None unless the pattern is found on both sides, and the two agree."""
    lead_us = int(min(step_us / 4, _MOST_LEAD_US))
    now = fired_at(t_us)
    rows, columns = pixel_slices(box + np.array([-2, -2, 4, 4]))
    if now[rows, columns].sum() < _LEAST_PIXELS:
        return None
    ahead, behind = (_found_at(now, fired_at(t_us + lead), rows, columns) for lead in (lead_us, -lead_us))
    if ahead is None or behind is None or np.linalg.norm(ahead + behind) > 1.5 + 0.3 * np.linalg.norm(ahead):
        return None
    return np.asarray((ahead - behind) / (2 * lead_us / 1e6))


def _found_at(now: Array, other: Array, rows: slice, columns: slice) -> Array | None:
    pattern = _blurred(now[rows, columns])
    reach = max(pattern.shape)
    top, left = max(rows.start - reach, 0), max(columns.start - reach, 0)
    around = _blurred(other[top : rows.stop + reach, left : columns.stop + reach])
    _, best, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(around, pattern, cv2.TM_CCOEFF_NORMED))
    return np.array([left + x - columns.start, top + y - rows.start], float) if best >= _LEAST_MATCH else None


def _blurred(fired: Array) -> Array:
    return cv2.GaussianBlur(fired.astype(np.float32), (0, 0), 1)
