"""The automatic check that stands in for sorting out bad frames by eye."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, overlaps, pixel_slices
from evmill.labels.detectors.blobs import event_clusters

_CHANGE_LEVELS = 12
_LEAST_AREA_SHARE = 0.001
_MOST_SLENDER = 6


def uncovered(candidates: Array, boxes: Array, most_covered: float) -> Array:
    """Gives True for each candidate of which the boxes cover less than this share."""
    covered = overlaps(candidates, boxes).sum(axis=1) / np.maximum(areas(candidates), 1e-9)
    return np.asarray(covered < most_covered)


def changed_pixels(before: Array, grey: Array, after: Array) -> Array:
    """Stands in for events where there are only frames: what differs from both neighbours is where the object is."""
    return np.asarray(cv2.min(cv2.absdiff(grey, before), cv2.absdiff(grey, after)) > _CHANGE_LEVELS)


def unlabelled_motion(fired: Array, boxes: Array) -> Array:
    """Boxes of what fires outside the labels. Each label explains a margin too, for its limbs and a short shadow."""
    rest, margins = fired.copy(), 2 + 0.2 * np.sqrt(areas(boxes))[:, None]
    for box in boxes + margins * [-1, -1, 2, 2]:
        rest[pixel_slices(box)] = False
    clusters, scores = event_clusters(rest)
    is_solid = clusters[:, 2:].max(axis=1) < _MOST_SLENDER * clusters[:, 2:].min(axis=1)
    is_large = areas(clusters) > _LEAST_AREA_SHARE * fired.size
    return np.asarray(clusters[(scores > 0.7) & is_large & is_solid])


def fills_the_image(fired: Array) -> bool:
    """As when the camera moves."""
    return bool(areas(event_clusters(fired)[0]).sum() > 0.75 * fired.size)
