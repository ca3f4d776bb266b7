"""Detectors that need no weights. They find what moves before a fixed camera, and claim no class."""

from collections.abc import Iterator

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.labels.optical_flow import camera_moves

CLASSLESS = "object"
MOTION_SIDE = 480
"""Frames are shrunk to this longest side."""
EVENT_WINDOW_US = 20_000
"""Events are judged in a window of this length, centred on the sample."""

_BACKGROUND_FRAMES = 15
_MOST_FOREGROUND = 0.45


def moving_objects(frames: list[Array]) -> Iterator[Array | None]:
    """For each small BGR frame of a stretch of a few seconds, the boxes of what differs from the stretch's median.

    None where the camera itself moves, since nothing can then be said.
    """
    picks = np.unique(np.linspace(0, len(frames) - 1, _BACKGROUND_FRAMES).round().astype(int))
    stack = np.stack([frames[i] for i in picks])
    background = np.sort(stack, axis=0, kind="stable")[len(stack) // 2]
    steps = [cv2.absdiff(frames[i], frames[i - 1])[::4, ::4] for i in picks[1:]]
    noise = 1.5 * float(np.median([np.mean(np.minimum(step, 6)) for step in steps])) if steps else 1.0
    threshold = float(np.clip(max(4 * noise, 0.11 * background.mean()), 6, 22))
    pairs = [[cv2.cvtColor(frames[j], cv2.COLOR_BGR2GRAY) for j in (i, max(i - 2, 0))] for i in picks[1:]]
    if sum(camera_moves(*pair) for pair in pairs) > len(pairs) / 3:
        yield from [None] * len(frames)
        return
    for index, frame in enumerate(frames):
        neighbour = frames[index - 2 if index >= 2 else min(index + 2, len(frames) - 1)]
        exposure = float(np.median((frame[::8, ::8, 1] + 8.0) / (background[::8, ::8, 1] + 8.0)))
        scene = background if abs(exposure - 1) < 0.02 else cv2.convertScaleAbs(background, alpha=exposure)
        differs = _strongest(cv2.absdiff(frame, scene)) > threshold
        if differs.mean() > _MOST_FOREGROUND:
            yield None
            continue
        stirs = _strongest(cv2.absdiff(frame, neighbour)) > threshold
        solid = cv2.morphologyEx((differs & ~_shadow(frame, scene, differs)).view(np.uint8), cv2.MORPH_OPEN, _disc(1))
        # A place that something has left differs from the median too, but nothing stirs there.
        yield _boxes(solid, 3, least_pixels=differs.size / 2500, evidence=stirs, least_evidence=0.08)[0]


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


def _strongest(image: Array) -> Array:
    blue, green, red = cv2.split(image)
    return cv2.max(cv2.max(blue, green), red)


def _shadow(frame: Array, background: Array, differs: Array) -> Array:
    """A shadow darkens all three colours alike, and only so far."""
    ratios = (frame[differs] + np.float32(4)) / (background[differs] + np.float32(4))
    low, high = np.minimum.reduce(list(ratios.T)), np.maximum.reduce(list(ratios.T))
    shadow = np.zeros_like(differs)
    shadow[differs] = (low > 0.55) & (high < 0.85) & (high - low < 0.09)
    return shadow


def _disc(radius: int) -> Array:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)


def _boxes(
    mask: Array, reach: int, least_pixels: float, evidence: Array | None = None, least_evidence: float = 0
) -> tuple[Array, Array]:
    """Tight boxes and pixel counts of the groups that `reach` joins. A group inside another is part of it."""
    count, groups, extents, _ = cv2.connectedComponentsWithStats(cv2.dilate(mask, _disc(reach)))
    found: list[tuple[float, float, int, int, int]] = []
    for group in sorted(range(1, count), key=lambda group: -extents[group, cv2.CC_STAT_AREA]):
        left, top, width, height, area = extents[group]
        if area < least_pixels:
            break
        place = slice(top, top + height), slice(left, left + width)
        own = (groups[place] == group) & (mask[place] > 0)
        if own.sum() < least_pixels or (evidence is not None and evidence[place][own].mean() < least_evidence):
            continue
        x, y, w, h = cv2.boundingRect(own.view(np.uint8))
        x, y = x + left - 0.5, y + top - 0.5
        if min(w, h) >= 3 and not any(
            a <= x and b <= y and x + w <= a + c and y + h <= b + d for a, b, c, d, _ in found
        ):
            found.append((x, y, w, h, int(own.sum())))
    table = np.array(found, np.float64).reshape(-1, 5)
    return table[:, :4], table[:, 4]
