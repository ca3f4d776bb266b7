"""Masks in COCO's run-length code, and as polygons."""

import warnings
from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
from pycocotools import mask as coco_mask

from evmill.arrays import Array, Size


def encode(mask: Array) -> str:
    return str(coco_mask.encode(np.asfortranarray(mask, np.uint8))["counts"].decode())


def as_coco(rle: str, size: Size) -> dict[str, Any]:
    return {"size": [size[1], size[0]], "counts": rle}


def decode(rle: str, size: Size) -> Array:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # pycocotools' own, under NumPy 2
        return np.ascontiguousarray(coco_mask.decode(as_coco(rle, size))).view(bool)


def area(rle: str, size: Size) -> int:
    return int(coco_mask.area(as_coco(rle, size)))


def painted(track_ids: Iterable[int], rles: Iterable[str], size: Size) -> Array:
    """Gives each pixel's track, or -1."""
    tracks = np.full(size[::-1], -1, np.int32)
    for track_id, rle in zip(track_ids, rles, strict=True):
        tracks[decode(rle, size)] = track_id
    return tracks


def polygon(mask: Array) -> Array:
    """Gives one closed outline, counted from the image's edge. A line there and back ties further pieces on."""
    doubled = cv2.resize(mask.view(np.uint8), None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    contours, _ = cv2.findContours(doubled, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    pieces = [cv2.approxPolyDP(contour, 1, True)[:, 0] for contour in contours]
    loops = [np.vstack([piece, piece[:1]]) for piece in pieces]
    way_back = [loop[:1] for loop in loops[-2::-1]]
    return (np.vstack([*loops, *way_back]) + 0.5) / 2
