"""Where to blur: around faces and plates, and as a net where the boxes of people and vehicles have theirs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.anonymising.holding import held_boxes
from evmill.arrays import Array
from evmill.geometry.boxes import areas, iou, pixel_slices

KINDS = ("face", "plate", "people", "vehicles", "either")
"""What a box is around. `either` may be a person, a vehicle, or one on the other."""

_STRETCH = 1000
_LEAST_CELL_PX = 4
_DOUBLE_IOU = 0.85
_MARGIN_PX = 5
"""A detector's error does not shrink with the object."""


@dataclass(frozen=True)
class Region:
    kind: str
    box: Array
    is_held: bool
    """Nothing was found here in this sample; the place follows from its neighbours."""

    @property
    def cell_px(self) -> float:
        """All detail below this size is lost. A face keeps under three cells across, and a plate's letters one."""
        return max(float(self.box[2:].min()) / (2 if self.kind == "plate" else 4), _LEAST_CELL_PX)


def regions_to_blur(found: Mapping[str, Sequence[Array]], t_us: Array, hold_us: float) -> Iterator[list[Region]]:
    """For each sample. `found` has, for some of KINDS, the boxes in each sample."""
    for start in range(0, len(t_us), _STRETCH):
        stop = min(start + _STRETCH, len(t_us))
        # A stretch is tracked with enough of its neighbours to hold a blur across its ends.
        first = max(int(np.searchsorted(t_us, t_us[start] - 2 * hold_us)) - 1, 0)
        last = int(np.searchsorted(t_us, t_us[stop - 1] + 2 * hold_us)) + 2
        regions: list[list[Region]] = [[] for _ in t_us[first:last]]
        for kind, boxes in found.items():
            seen = [_without_doubles(own) for own in boxes[first:last]]
            for row, held in enumerate(held_boxes(seen, t_us[first:last], hold_us)):
                regions[row] += [Region(kind, box, False) for box in _parts(kind, seen[row])]
                regions[row] += [Region(kind, box, True) for box in _parts(kind, held)]
        yield from regions[start - first : stop - first]


def blur(picture: Array, regions: Sequence[Region]) -> Array:
    """Each region is averaged over a few cells and enlarged again. Unlike a Gaussian blur, that has no inverse."""
    blurred = picture.copy()
    for region in regions:
        patch = blurred[pixel_slices(region.box)]
        if patch.size:
            size = patch.shape[1::-1]
            cells = [max(int(side / region.cell_px), 1) for side in size]
            coarse = cv2.resize(patch, cells, interpolation=cv2.INTER_AREA)
            patch[:] = cv2.resize(coarse, size, interpolation=cv2.INTER_LINEAR)
    return blurred


def _without_doubles(boxes: Array) -> Array:
    """Several detectors find the same object. Of boxes that nearly coincide, the largest stays."""
    boxes = boxes[np.argsort(-areas(boxes), kind="stable")]
    return boxes[~np.tril(iou(boxes, boxes) > _DOUBLE_IOU, -1).any(axis=1)]


def _parts(kind: str, boxes: Array) -> Array:
    match kind:
        case "face":
            return _share(boxes, -0.3, -0.4, 1.3, 1.2)
        case "plate":
            return _share(boxes, -0.15, -0.3, 1.15, 1.3)
        case "people":
            # A box that is wide for a whole person shows only the upper part of one, so more of it is head.
            depth = np.clip(0.45 * boxes[:, 2] / np.maximum(boxes[:, 3], 1e-6), 0.22, 0.7)
            return _share(boxes, -0.08, -0.07, 1.08, depth)
        case "vehicles":
            return _share(boxes, 0, 0.45, 1, 0.95)
        case _:
            return np.concatenate([_share(boxes, -0.08, -0.07, 1.08, 0.3), _parts("vehicles", boxes)])


def _share(boxes: Array, left: float, top: float, right: float, bottom: float | Array) -> Array:
    """The part of each box between these shares of its width and height, with a margin."""
    x, y, width, height = boxes.T
    part = np.column_stack([x + left * width, y + top * height, (right - left) * width, (bottom - top) * height])
    return part + _MARGIN_PX * np.array([-1, -1, 2, 2])
