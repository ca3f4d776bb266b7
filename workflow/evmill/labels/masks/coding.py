"""Converts masks to and from COCO's run-length code (RLE), and to polygons."""

import warnings
from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
from pycocotools import mask as coco_mask

from evmill.arrays import Array, Size


def encode(mask: Array) -> str:
    """Gives the run-length code of a boolean mask."""
    coded = coco_mask.encode(np.asfortranarray(mask, np.uint8))
    return str(coded["counts"].decode())


def as_coco(rle: str, size: Size) -> dict[str, Any]:
    """Gives a run-length code as the `segmentation` of a COCO annotation."""
    width, height = size
    return {"size": [height, width], "counts": rle}


def decode(rle: str, size: Size) -> Array:
    """Gives the boolean mask of a run-length code, of shape (rows, columns)."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # pycocotools' own, under NumPy 2
        return np.ascontiguousarray(coco_mask.decode(as_coco(rle, size))).view(bool)


def area(rle: str, size: Size) -> int:
    """Counts the pixels of a mask from its run-length code."""
    return int(coco_mask.area(as_coco(rle, size)))


def painted(track_ids: Iterable[int], rles: Iterable[str], size: Size) -> Array:
    """Gives an image with each pixel's track id, or -1 where no mask lies."""
    tracks = np.full(size[::-1], -1, np.int32)
    for track_id, rle in zip(track_ids, rles, strict=True):
        tracks[decode(rle, size)] = track_id
    return tracks


def polygon(mask: Array) -> Array:
    """Gives one closed outline of a mask, of shape (points, 2), in pixels from the image's edge.

    If the mask has several pieces, a line there and back ties each to the next.
    """
    # Contours pass through the centres of the outermost pixels. At twice the size, those lie nearer to the true edge.
    doubled = cv2.resize(mask.view(np.uint8), None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    contours, _ = cv2.findContours(doubled, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    loops = []
    for contour in contours:
        points = cv2.approxPolyDP(contour, 1, True)[:, 0]
        loops.append(np.vstack([points, points[:1]]))
    way_back = [loop[:1] for loop in reversed(loops[:-1])]
    return (np.vstack([*loops, *way_back]) + 0.5) / 2
