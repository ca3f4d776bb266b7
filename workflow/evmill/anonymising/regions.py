"""Chooses where to blur, and blurs there.

Faces and plates are blurred where they are found. In case one is missed, so are the parts of people's and vehicles'
boxes in which they usually lie.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.anonymising.holding import held_boxes
from evmill.arrays import Array
from evmill.geometry.boxes import areas, iou, pixel_slices

KINDS = ("face", "plate", "people", "vehicles", "either")
"""The kinds of thing that a box may be around. `either` may be a person, a vehicle, or one on the other."""

_STRETCH = 1000
"""This many samples are tracked at a time, which bounds the memory."""
_CELLS_ACROSS = 4
"""A blur keeps this many cells across a region's shorter side. That leaves under three across the face in it."""
_PLATE_CELLS_ACROSS = 2
"""A plate's region keeps fewer, which leaves one cell across its letters."""
_LEAST_CELL_PX = 4
"""A cell is at least this large, since smaller ones would hardly change a small region."""
_DOUBLE_IOU = 0.85
"""Boxes that overlap by more than this are one object, found by several detectors."""
_MARGIN_PX = 5
"""A region reaches this much further on each side, since a detector's error does not shrink with the object."""


@dataclass(frozen=True)
class Region:
    """A box on the grid that is to be blurred in one sample."""

    kind: str
    """It is one of `KINDS`."""
    box: Array
    is_held: bool
    """It is True if nothing was found here in this sample, and the place follows from the neighbouring samples."""

    @property
    def cell_px(self) -> float:
        """The size below which all detail is lost."""
        cells = _PLATE_CELLS_ACROSS if self.kind == "plate" else _CELLS_ACROSS
        shorter_side_px = float(self.box[2:].min())
        return max(shorter_side_px / cells, _LEAST_CELL_PX)


def regions_to_blur(found: Mapping[str, Sequence[Array]], t_us: Array, hold_us: float) -> Iterator[list[Region]]:
    """Gives the regions of each sample. `found` has, for some of `KINDS`, the boxes in each sample."""
    for start in range(0, len(t_us), _STRETCH):
        stop = min(start + _STRETCH, len(t_us))
        # A stretch is tracked with enough of its neighbours to hold a blur across its ends.
        first = max(int(np.searchsorted(t_us, t_us[start] - 2 * hold_us)) - 1, 0)
        end = int(np.searchsorted(t_us, t_us[stop - 1] + 2 * hold_us)) + 2

        regions: list[list[Region]] = [[] for _ in t_us[first:end]]
        for kind, boxes_by_sample in found.items():
            seen = [_without_doubles(boxes) for boxes in boxes_by_sample[first:end]]
            held = held_boxes(seen, t_us[first:end], hold_us)
            for row in range(len(held)):
                regions[row] += _regions(kind, seen[row], is_held=False)
                regions[row] += _regions(kind, held[row], is_held=True)
        yield from regions[start - first : stop - first]


def blur(picture: Array, regions: Sequence[Region]) -> Array:
    """Gives a copy of a picture in which each region is averaged over a few cells and enlarged again.

    Unlike a Gaussian blur, that has no inverse.
    """
    blurred = picture.copy()
    for region in regions:
        patch = blurred[pixel_slices(region.box)]
        if not patch.size:
            continue
        height, width = patch.shape[:2]
        columns = max(int(width / region.cell_px), 1)
        rows = max(int(height / region.cell_px), 1)
        coarse = cv2.resize(patch, (columns, rows), interpolation=cv2.INTER_AREA)
        patch[:] = cv2.resize(coarse, (width, height), interpolation=cv2.INTER_LINEAR)
    return blurred


def _without_doubles(boxes: Array) -> Array:
    """Keeps the largest of the boxes that nearly coincide."""
    boxes = boxes[np.argsort(-areas(boxes), kind="stable")]
    doubles_larger_box = np.tril(iou(boxes, boxes) > _DOUBLE_IOU, -1)
    return boxes[~doubles_larger_box.any(axis=1)]


def _regions(kind: str, boxes: Array, is_held: bool) -> list[Region]:
    """Gives the regions to blur for boxes of one kind."""
    return [Region(kind, box, is_held) for box in _parts_to_blur(kind, boxes)]


def _parts_to_blur(kind: str, boxes: Array) -> Array:
    """Gives the boxes to blur: around a face or a plate, on a person's head, and on a vehicle's lower half."""
    match kind:
        case "face":
            return _part(boxes, left=-0.3, top=-0.4, right=1.3, bottom=1.2)
        case "plate":
            return _part(boxes, left=-0.15, top=-0.3, right=1.15, bottom=1.3)
        case "people":
            # A box that is wide for a whole person shows only the upper part of one, so more of it is head.
            head_share = 0.45 * boxes[:, 2] / np.maximum(boxes[:, 3], 1e-6)
            return _heads(boxes, np.clip(head_share, 0.22, 0.7))
        case "vehicles":
            return _part(boxes, left=0, top=0.45, right=1, bottom=0.95)
        case _:
            return np.concatenate([_heads(boxes, 0.3), _parts_to_blur("vehicles", boxes)])


def _heads(boxes: Array, height_share: float | Array) -> Array:
    """Gives the top of each box, down to a share of its height."""
    return _part(boxes, left=-0.08, top=-0.07, right=1.08, bottom=height_share)


def _part(boxes: Array, left: float, top: float, right: float, bottom: float | Array) -> Array:
    """Gives the part of each box between these shares of its width and height, with a margin."""
    x, y, width, height = boxes.T
    part_x = x + left * width
    part_y = y + top * height
    parts = np.column_stack([part_x, part_y, (right - left) * width, (bottom - top) * height])
    return parts + _MARGIN_PX * np.array([-1, -1, 2, 2])
