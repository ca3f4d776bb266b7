"""The event detector that needs no weights. It finds what moves before a fixed camera, and claims no class."""

import cv2
import numpy as np

from evmill.arrays import Array

CLASSLESS = "object"
EVENT_WINDOW_US = 20_000
"""Events are judged in a window of this length, centred on the sample."""


def event_clusters(fired: Array) -> tuple[Array, Array]:
    """Boxes and scores of the dense groups in a mask of the pixels that fired."""
    fired = fired.view(np.uint8)
    around = cv2.boxFilter(fired, -1, (5, 5), normalize=False)
    expected = 25 * background_share(fired)
    dense = fired & (around >= 4 + expected + 3 * np.sqrt(expected))
    boxes, pixels = _boxes(dense, max(round(max(fired.shape) / 70), 2), least_pixels=max(fired.size / 8000, 10))
    return boxes, 1 - np.exp(-pixels / max(fired.size / 2500, 30))


def background_share(fired: Array) -> float:
    """The share of pixels that fire where nothing happens."""
    return float(np.percentile(cv2.resize(fired.astype(np.float32), (12, 9), interpolation=cv2.INTER_AREA), 35))


def _disc(radius: int) -> Array:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)


def _boxes(mask: Array, reach: int, least_pixels: float) -> tuple[Array, Array]:
    """Tight boxes and pixel counts of the groups that `reach` joins. A group inside another is part of it."""
    if cv2.countNonZero(mask) < least_pixels:
        return np.empty((0, 4)), np.empty(0)
    count, groups, extents, _ = cv2.connectedComponentsWithStats(cv2.dilate(mask, _disc(reach)))
    found: list[tuple[float, float, int, int, int]] = []
    for group in sorted(range(1, count), key=lambda group: -extents[group, cv2.CC_STAT_AREA]):
        left, top, width, height, area = extents[group]
        if area < least_pixels:
            break
        place = slice(top, top + height), slice(left, left + width)
        own = (groups[place] == group) & (mask[place] > 0)
        if own.sum() < least_pixels:
            continue
        x, y, w, h = cv2.boundingRect(own.view(np.uint8))
        x, y = x + left - 0.5, y + top - 0.5
        if min(w, h) >= 3 and not any(
            a <= x and b <= y and x + w <= a + c and y + h <= b + d for a, b, c, d, _ in found
        ):
            found.append((x, y, w, h, int(own.sum())))
    table = np.array(found, np.float64).reshape(-1, 5)
    return table[:, :4], table[:, 4]
