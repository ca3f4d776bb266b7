"""Runs a network at the scale that a recording's objects need: on the whole frame, and on tiles for small ones."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Protocol

import numpy as np

from evmill.arrays import Array, Found, Size
from evmill.geometry.boxes import corners, unsuppressed

LEAST_CONFIDENCE = 0.05
"""Detections are stored down to this score, so that a new threshold never reruns the network."""

_PROBE_FRAMES = 6
"""The scales are tried on this many frames."""
_TILE_COUNTS = (2, 3, 4)
"""The numbers of tiles that are tried along the frame's longer side."""
_MOST_ENLARGED = 1.5
"""No scale is tried that enlarges the frame by more than this factor, since that adds no detail."""
_LEAST_GAIN_SHARE = 0.15
"""A finer scale is worth its time if it finds this share more objects."""
_LEAST_GAIN_OBJECTS = 0.5
"""It must also find this many more objects a frame."""
_LEAST_TELLING_OBJECTS = 1.0
"""Frames with fewer objects than this, on average, say too little about the scale that other recordings need."""
_FRUITLESS_FACTOR = 1.9
"""The search may end once a scale over this many times as fine as the best one gains nothing."""
_LEAST_COUNTED_SCORE = 0.3
"""When scales are compared, a detection starts to count as an object at this score."""
_COUNTED_SCORE_RANGE = 0.4
"""It counts in full at a score that is this much higher."""
_TILE_OVERLAP = 0.2
"""Neighbouring tiles have this share of their side in common, so that a small object is whole in one of them."""
_EDGE_MARGIN = 0.02
"""A box within this share of a tile's side from its edge is cut, since a network's box stops a little short."""
_LARGEST_IN_TILE = 0.1
"""A tile's box may span this share of the frame's longer side. Of a larger object a tile may show only half."""
_SAME_OBJECT_IOU = 0.5
"""Two boxes with this intersection over union show the same object."""


class Detector(Protocol):
    """A network that finds objects in images."""

    names: dict[int, str]
    sides: list[int]
    """The rising input sizes that are worth trying, in pixels. The first is the network's own."""

    @property
    def takes_any_shape(self) -> bool:
        """Tells whether its input has the image's proportions, so that an image of fewer rows takes less time."""

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        """Gives the objects in each BGR image, which is first scaled to the longest side `side`."""


@dataclass(frozen=True)
class Scale:
    """The resolution at which a network looks at a frame."""

    side: int
    """The longest side of the network's input, in pixels."""
    tiles: int = 1
    """The number of tiles along the frame's longer side."""

    @property
    def frame_side_px(self) -> float:
        """The longest side that the whole frame has at this scale."""
        return self.side * _length_in_tiles(self.tiles)


def probe_rows(frame_count: int) -> Array:
    """Gives the rows of the frames on which to choose the scale.

    They are the middles of equal parts, since a recording's first and last frames are the least typical.
    """
    middles = (np.arange(_PROBE_FRAMES) + 0.5) * frame_count / _PROBE_FRAMES
    return np.unique(middles.astype(int))


def choose_scale(detector: Detector, probes: list[Array], side: int | None, tiles: int | None) -> tuple[Scale, bool]:
    """Goes finer for as long as that finds clearly more objects, and at least to half of the frame's size.

    It also tells whether the choice can stand for other recordings, which it cannot if it saw hardly any objects.
    `side` and `tiles` fix their part. All of the network's classes count, so that a new class map never reruns it.
    """
    raw_side_px = max(probes[0].shape[:2])
    best, *finer = _scales_to_try(detector, side, tiles)
    finer = [scale for scale in finer if scale.frame_side_px <= _MOST_ENLARGED * raw_side_px]
    if not finer:
        return best, True

    best_count = _objects_per_frame(detector, probes, best)
    for scale in finer:
        count = _objects_per_frame(detector, probes, scale)
        least_gain = max(_LEAST_GAIN_SHARE * best_count, _LEAST_GAIN_OBJECTS)
        fine_enough_px = max(_FRUITLESS_FACTOR * best.frame_side_px, raw_side_px / 2)
        if count >= best_count + least_gain:
            best = scale
            best_count = count
        elif best_count and scale.frame_side_px > fine_enough_px:
            break
    return best, best_count >= _LEAST_TELLING_OBJECTS


def detect_at(detector: Detector, images: Iterable[Array], scale: Scale, batch: int) -> Iterator[Found]:
    """Gives the objects in each BGR image. `batch` is the number of images at once at the network's own size."""
    if scale.tiles > 1:
        for image in images:
            yield _detect_in_tiles(detector, image, scale)
        return
    # A batch holds about as many pixels at every size, so that a job's memory stays the same.
    images_at_once = int(batch * (detector.sides[0] / scale.side) ** 2)
    yield from detector.detect(images, max(images_at_once, 1), scale.side)


def tile_places(size: Size, tiles: int) -> list[Array]:
    """Gives the left, top, right and bottom of overlapping tiles that cover an image, `tiles` along its longer side."""
    width, height = size
    tile_side_px = max(size) / _length_in_tiles(tiles)
    places = []
    for left, right in _tile_spans(width, tile_side_px):
        for top, bottom in _tile_spans(height, tile_side_px):
            places.append(np.array([left, top, right, bottom]))
    return places


def _length_in_tiles(count: int) -> float:
    """Gives the length that a row of overlapping tiles covers, in the sides of one tile."""
    return count - (count - 1) * _TILE_OVERLAP


def _tile_spans(length_px: int, tile_side_px: float) -> list[tuple[int, int]]:
    """Gives the starts and ends of the fewest tiles, of about that side at most, that cover one side of an image."""
    exact_count = (length_px / tile_side_px - _TILE_OVERLAP) / (1 - _TILE_OVERLAP)
    count = max(math.ceil(exact_count - 1e-6), 1)  # a rounding error must not add a tile
    side_px = min(math.ceil(length_px / _length_in_tiles(count)), length_px)
    starts = np.linspace(0, length_px - side_px, count).round().astype(int)
    return [(start, start + side_px) for start in starts]


def _scales_to_try(detector: Detector, side: int | None, tiles: int | None) -> list[Scale]:
    """Lists the scales that the settings leave open, the coarsest first."""
    sides = [side] if side else detector.sides
    scales = [Scale(each, tiles or 1) for each in sides]
    if tiles is None and side is None:
        scales += [Scale(sides[-1], count) for count in _TILE_COUNTS]
    return scales


def _detect_in_tiles(detector: Detector, image: Array, scale: Scale) -> Found:
    """Finds the small objects in an image's tiles, and the large ones in the whole image."""
    size = image.shape[1], image.shape[0]
    places = tile_places(size, scale.tiles)
    tiles = [image[top:bottom, left:right] for left, top, right, bottom in places]

    parts = []
    for found, place in zip(detector.detect(tiles, 1, scale.side), places, strict=True):
        parts.append(_whole_in_tile(found, place, size))
    parts += detector.detect([image], 1)

    boxes, scores, names = zip(*parts, strict=True)
    return _without_doubles(np.concatenate(boxes), np.concatenate(scores), list(chain(*names)))


def _without_doubles(boxes: Array, scores: Array, names: Sequence[str]) -> Found:
    """Keeps the best of the boxes of one class that show the same object."""
    _, classes = np.unique(np.array(names, str), return_inverse=True)
    kept = unsuppressed(boxes, scores, _SAME_OBJECT_IOU, classes)
    return _rows_of((boxes, scores, list(names)), kept)


def _whole_in_tile(found: Found, place: Array, size: Size) -> Found:
    """Takes a tile's boxes to the image's pixels, without the large ones and those that an inner edge cuts."""
    boxes, scores, names = found
    left, top, right, bottom = place
    boxes = boxes + np.array([left, top, 0, 0])

    margin_px = _EDGE_MARGIN * max(right - left, bottom - top)
    is_at_edge = np.abs(corners(boxes) - place) < margin_px
    is_inner_edge = place != [0, 0, *size]
    is_cut = (is_at_edge & is_inner_edge).any(axis=1)
    is_small = boxes[:, 2:].max(axis=1) <= _LARGEST_IN_TILE * max(size)
    return _rows_of((boxes, scores, names), is_small & ~is_cut)


def _rows_of(found: Found, rows: Array) -> Found:
    boxes, scores, names = found
    return boxes[rows], scores[rows], np.array(names, object)[rows].tolist()


def _objects_per_frame(detector: Detector, probes: list[Array], scale: Scale) -> float:
    """Gives the mean number of objects that a scale finds in a frame. An unsure one counts in part."""
    total = 0.0
    for boxes, scores, _ in detect_at(detector, probes, scale, 1):
        distinct = scores[unsuppressed(boxes, scores, _SAME_OBJECT_IOU)]
        weights = (distinct - _LEAST_COUNTED_SCORE) / _COUNTED_SCORE_RANGE
        total += float(np.clip(weights, 0, 1).sum())
    return total / len(probes)
