"""Measures how fast a boxed object goes, from its events shortly before and after the frame."""

from collections.abc import Callable

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import pixel_slices

_MOST_LEAD_US = 30_000
"""The events are compared at most this long before and after the frame, so that the object keeps its shape."""
_MARGIN_PX = 2
"""The pattern takes in this much around the box, since events lie on the object's outline."""
_LEAST_PIXELS = 12
"""A pattern of fewer fired pixels would be found anywhere."""
_LEAST_MATCH = 0.4
"""A pattern counts as found where its normalised correlation reaches this."""
_TOLERANCE_PX = 1.5
"""The shifts before and after the frame must be opposite to within this, since each is rounded to pixels."""
_TOLERANCE_SHARE = 0.3
"""That tolerance grows by this share of the shift."""


def event_velocity(fired_at: Callable[[int], Array], step_us: float, box: Array, t_us: int) -> Array | None:
    """Gives the velocity of a box's content in pixels a second, by finding its pattern of events earlier and later.

    It is None unless both are found, and they agree. `fired_at` gives the pixels that have events around a time, and
    `step_us` is the time between frames.
    """
    lead_us = int(min(step_us / 4, _MOST_LEAD_US))
    now = fired_at(t_us)
    rows, columns = pixel_slices(box + _MARGIN_PX * np.array([-1, -1, 2, 2]))
    if now[rows, columns].sum() < _LEAST_PIXELS:
        return None

    ahead_px = _shift_px(now, fired_at(t_us + lead_us), rows, columns)
    behind_px = _shift_px(now, fired_at(t_us - lead_us), rows, columns)
    if ahead_px is None or behind_px is None:
        return None
    if np.linalg.norm(ahead_px + behind_px) > _TOLERANCE_PX + _TOLERANCE_SHARE * np.linalg.norm(ahead_px):
        return None
    return np.asarray((ahead_px - behind_px) / (2 * lead_us / 1e6))


def _shift_px(now: Array, other: Array, rows: slice, columns: slice) -> Array | None:
    """Gives how far a window of one mask of fired pixels has moved in another, or None if it is not found."""
    pattern = _blurred(now[rows, columns])
    reach_px = max(pattern.shape)
    top = max(rows.start - reach_px, 0)
    left = max(columns.start - reach_px, 0)
    around = _blurred(other[top : rows.stop + reach_px, left : columns.stop + reach_px])

    _, best_match, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(around, pattern, cv2.TM_CCOEFF_NORMED))
    if best_match >= _LEAST_MATCH:
        return np.array([left + x - columns.start, top + y - rows.start], float)
    return None


def _blurred(fired: Array) -> Array:
    """Blurs a mask by a pixel, since an edge does not fire the same pixels each time."""
    return cv2.GaussianBlur(fired.astype(np.float32), (0, 0), 1)
