"""Runs a detector on about ten frames a second, and on those between only where its tracks would be in doubt."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.labels.detectors.scales import Found

_STEP_US = 125_000
"""Examined frames are at most this far apart. A walker's box changes along a straight line for that long."""
_SURE_SCORE, _PARTNER_SCORE = 0.6, 0.1
_PARTNER_IOU = 0.45
"""An object of that sure score is followed safely if the next examined frame has a box that overlaps it this much."""
_HELD_PIXELS = 100_000_000
"""So many pixels of a video wait at most, in case their frames are needed."""
_MOST_HELD_STEPS = 32

Decoder = Callable[[], Array]
Detect = Callable[[list[Decoder]], Iterable[Found]]


def automatic_stride(t_us: Array) -> int:
    """Gives how many frames make one step. It is 1 at under 16 frames a second."""
    period_us = np.median(np.diff(t_us)) if len(t_us) > 1 else 0
    return max(int(_STEP_US / period_us), 1) if period_us > 0 else 1


def detect_where_needed(
    decoders: Iterator[Decoder], stride: int, frame_pixels: int, detect: Detect, goes_back: bool
) -> Iterator[Found | None]:
    """Gives a result for each frame, which is None where it was skipped. The first and the last are never skipped."""
    steps = int(np.clip(_HELD_PIXELS / (frame_pixels * stride), 2, _MOST_HELD_STEPS))
    held = list(islice(decoders, 1))
    found = dict(enumerate(detect(held)))
    yield from found.values()
    while more := list(islice(decoders, steps * stride)):
        held, found = [held[-1], *more], {0: found[len(held) - 1]}
        wanted = sorted({*range(stride, len(held), stride), len(held) - 1})
        while wanted:
            found.update(zip(wanted, detect([held[place] for place in wanted]), strict=True))
            gaps = [(start, end) for start, end in pairwise(sorted(found)) if goes_back and end - start > 1]
            wanted = [(start + end) // 2 for start, end in gaps if _is_in_doubt(found[start], found[end])]
        yield from (found.get(place) for place in range(1, len(held)))


def _is_in_doubt(earlier: Found, later: Found) -> bool:
    """Tells whether a sure object has no partner in the other frame: it is fast, or it has come or gone."""
    for (boxes, scores, _), (other_boxes, other_scores, _) in ((earlier, later), (later, earlier)):
        overlap = iou(boxes[scores >= _SURE_SCORE], other_boxes[other_scores >= _PARTNER_SCORE])
        if (overlap.max(axis=1, initial=0) < _PARTNER_IOU).any():
            return True
    return False
