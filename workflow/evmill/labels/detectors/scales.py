"""Runs a network at the scale that a recording's objects need: on the whole frame, and on tiles for small ones."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.boxes import corners, unsuppressed

Found = tuple[Array, Array, list[str]]
"""One image's boxes, scores and class names."""

LEAST_CONFIDENCE = 0.05
"""Detections are stored down to this score, so that a new threshold never reruns the network."""
PROBE_FRAMES = 6

_MOST_ENLARGED = 1.5
_LEAST_GAIN, _LEAST_MORE = 0.15, 0.5
_TILE_OVERLAP = 0.2
_EDGE_MARGIN = 0.02
"""Of a tile's side. A network's box of a cut object stops a little short of the cut."""
_LARGEST_IN_TILE = 0.1
"""Of the frame's longer side. The whole frame shows a larger object well, and a tile may show half of it."""
_SAME_OBJECT_IOU = 0.5


class Detector(Protocol):
    names: dict[int, str]
    sides: list[int]
    """The rising input sizes that are worth trying. The first is the network's own."""

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        """For each BGR image, which is scaled to this longest side."""


@dataclass(frozen=True)
class Scale:
    side: int
    tiles: int = 1
    """Along the frame's longer side."""

    @property
    def reach(self) -> float:
        """The longest side that the whole frame would have."""
        return self.side * (self.tiles - (self.tiles - 1) * _TILE_OVERLAP)


def choose_scale(detector: Detector, probes: list[Array], side: int | None, tiles: int | None) -> Scale:
    """Goes finer for as long as that finds clearly more objects, and at least to half of the frame's size.

    `side` and `tiles` fix their part. All of the network's classes count, so that a new class map never reruns it.
    """
    sides = [side] if side else detector.sides
    longest = _MOST_ENLARGED * max(probes[0].shape[:2])
    ladder = [Scale(each, tiles or 1) for each in sides]
    if tiles is None and side is None:
        ladder += [Scale(sides[-1], count) for count in (2, 3, 4)]
    ladder = [ladder[0], *(scale for scale in ladder[1:] if scale.reach <= longest)]
    if len(ladder) == 1:
        return ladder[0]
    best, best_count = ladder[0], _sure_objects(detector, probes, ladder[0])
    for scale in ladder[1:]:
        count = _sure_objects(detector, probes, scale)
        if count >= best_count + max(_LEAST_GAIN * best_count, _LEAST_MORE):
            best, best_count = scale, count
        elif best_count and scale.reach > max(1.9 * best.reach, max(probes[0].shape[:2]) / 2):
            break
    return best


def detect_at(detector: Detector, images: Iterable[Array], scale: Scale, batch: int) -> Iterator[Found]:
    if scale.tiles == 1:
        # A batch holds about as many pixels at every size, so that a job's memory stays the same.
        yield from detector.detect(images, max(int(batch * (detector.sides[0] / scale.side) ** 2), 1), scale.side)
        return
    for image in images:
        size = image.shape[1], image.shape[0]
        places = tile_places(size, scale.tiles)
        parts = detector.detect((image[top:bottom, left:right] for left, top, right, bottom in places), 1, scale.side)
        found = [_whole_in_tile(part, place, size) for part, place in zip(parts, places, strict=True)]
        found += detector.detect([image], 1)  # for the large objects
        boxes, scores = (np.concatenate([part[column] for part in found]) for column in (0, 1))
        yield suppressed(boxes, scores, [name for part in found for name in part[2]], _SAME_OBJECT_IOU)


def tile_places(size: Size, tiles: int) -> list[Array]:
    """Left, top, right and bottom of overlapping tiles that cover an image."""
    reach = max(size) / (tiles - (tiles - 1) * _TILE_OVERLAP)
    spans = []
    for length in size:
        count = max(math.ceil((length / reach - _TILE_OVERLAP) / (1 - _TILE_OVERLAP) - 1e-6), 1)
        side = min(math.ceil(length / (count - (count - 1) * _TILE_OVERLAP)), length)
        spans.append([(start, start + side) for start in np.linspace(0, length - side, count).round().astype(int)])
    return [np.array([left, top, right, bottom]) for (left, right), (top, bottom) in product(*spans)]


def suppressed(boxes: Array, scores: Array, names: Sequence[str], least_iou: float) -> Found:
    """Keeps the best of the boxes of one class that overlap this much."""
    kinds = np.array(names, object)
    kept = unsuppressed(boxes, scores, least_iou, np.unique(np.array(names, str), return_inverse=True)[1])
    return boxes[kept], scores[kept], kinds[kept].tolist()


def _whole_in_tile(found: Found, place: Array, size: Size) -> Found:
    """In the image's pixels, and without the large boxes and those that an inner edge of the tile cuts."""
    boxes, scores, names = found
    boxes = boxes + np.array([*place[:2], 0, 0])
    is_inner = place != [0, 0, *size]
    is_cut = (np.abs(corners(boxes) - place) < _EDGE_MARGIN * max(place[2:] - place[:2])) & is_inner
    is_whole = ~is_cut.any(axis=1) & (boxes[:, 2:].max(axis=1) <= _LARGEST_IN_TILE * max(size))
    return boxes[is_whole], scores[is_whole], np.array(names, object)[is_whole].tolist()


def _sure_objects(detector: Detector, probes: list[Array], scale: Scale) -> float:
    """In a frame, on average. A score counts from 0.3 on, and in full from 0.7."""
    total = 0.0
    for boxes, scores, names in detect_at(detector, probes, scale, 1):
        distinct = suppressed(boxes, scores, [""] * len(names), _SAME_OBJECT_IOU)[1]
        total += float(np.clip((distinct - 0.3) / 0.4, 0, 1).sum())
    return total / len(probes)
