"""Runs a detector on about ten frames a second, and on those between only where its tracks would be in doubt."""

from bisect import bisect
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from evmill.arrays import Array, Found
from evmill.geometry.boxes import iou
from evmill.labels.detectors.bands import Bands, Decoder, Detect

_STEP_US = 125_000
"""Examined frames are at most this far apart. A walker's box changes along a straight line for that long."""
_SURE_SCORE = 0.6
"""An object of this score or more must have a partner in the examined frames before and after it."""
_PARTNER_SCORE = 0.1
"""A box of this score or more can be that partner, since even a weak one continues a track."""
_PARTNER_IOU = 0.45
"""A partner overlaps the object by this intersection over union, or more."""
_HELD_PIXELS = 100_000_000
"""About this many pixels of a video wait in memory, in case their frames are needed."""
_HELD_STEPS = (2, 32)
"""The frames that wait span at least and at most this many strides, whatever their size."""


def automatic_stride(t_us: Array) -> int:
    """Gives how many frames lie from one examined frame to the next. It is 1 at under 16 frames a second."""
    period_us = np.median(np.diff(t_us)) if len(t_us) > 1 else 0
    if period_us > 0:
        return max(int(_STEP_US / period_us), 1)
    return 1


def detect_where_needed(
    decoders: Iterator[Decoder],
    stride: int,
    frame_pixels: int,
    detect: Detect,
    goes_back: bool,
    bands: Bands | None = None,
) -> Iterator[Found | None]:
    """Gives a result for each frame, which is None where it was skipped. The first and the last are never skipped.

    With `goes_back`, a gap between examined frames is halved for as long as an object in it is in doubt. With
    `bands`, most frames are examined only in the rows in which the examined frames on either side have objects.
    """
    held_steps = int(np.clip(_HELD_PIXELS / (frame_pixels * stride), *_HELD_STEPS))
    held = list(islice(decoders, 1))
    found = dict(enumerate(detect(held)))
    yield from found.values()

    while more := list(islice(decoders, held_steps * stride)):
        # Each batch starts with the last frame of the one before, so that the gap between them is judged too.
        found = {0: found[len(held) - 1]}
        held = [held[-1], *more]
        last = len(held) - 1
        whole_step = bands.whole_step if bands else stride
        _examine([*range(whole_step, last, whole_step), last], held, found, detect, None)
        _examine([place for place in range(stride, last, stride) if place not in found], held, found, detect, bands)
        while goes_back and (middles := _middles_of_doubtful_gaps(found)):
            _examine(middles, held, found, detect, bands)
        for place in range(1, len(held)):
            yield found.get(place)


def _examine(
    places: list[int], held: list[Decoder], found: dict[int, Found], detect: Detect, bands: Bands | None
) -> None:
    """Adds the objects of the held frames at these places to `found`. Without `bands`, the frames are seen whole."""
    decoders = [held[place] for place in places]
    if bands is None:
        found.update(zip(places, detect(decoders), strict=True))
        return

    known = sorted(found)
    rows = []
    for place in places:
        after = bisect(known, place)
        rows.append(bands.around(found[known[after - 1]], found[known[after]]))
    found.update(zip(places, bands.detect(detect, decoders, rows), strict=True))


def _middles_of_doubtful_gaps(found: dict[int, Found]) -> list[int]:
    """Gives the middle of each gap across which a sure object has no partner: it is fast, or has come or gone."""
    middles = []
    for start, end in pairwise(sorted(found)):
        if end - start == 1:
            continue
        if _lacks_partner(found[start], found[end]) or _lacks_partner(found[end], found[start]):
            middles.append((start + end) // 2)
    return middles


def _lacks_partner(own: Found, other: Found) -> bool:
    """Tells whether one of a frame's sure objects has no partner in another frame."""
    boxes, scores, _ = own
    other_boxes, other_scores, _ = other
    overlaps = iou(boxes[scores >= _SURE_SCORE], other_boxes[other_scores >= _PARTNER_SCORE])
    best_overlaps = overlaps.max(axis=1, initial=0)
    return bool((best_overlaps < _PARTNER_IOU).any())
