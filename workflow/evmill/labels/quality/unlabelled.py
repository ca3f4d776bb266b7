"""Finds objects that may lack a label. This stands in for sorting out bad frames by eye."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, overlaps, pixel_slices
from evmill.labels.detectors.blobs import event_clusters

_CHANGE_LEVELS = 12
"""A pixel has changed if it differs by more than this many grey levels. Less may be noise."""
_MARGIN_PX = 2
"""A label explains the motion this far around it, since events lie on an object's outline."""
_MARGIN_SIZES = 0.2
"""The margin grows by this share of the box's size, for limbs and a short shadow."""
_LEAST_SCORE = 0.7
"""A cluster with a lower score has too few pixels to be surely an object."""
_LEAST_AREA_SHARE = 0.001
"""Motion in a smaller share of the image is too small to ask a label for."""
_MOST_ASPECT = 6
"""A cluster that is this many times as long as wide is an edge, and no object."""
_FILLED_SHARE = 0.75
"""If clusters cover more than this share of the image, it is the camera that moves."""


def uncovered(candidates: Array, boxes: Array, most_covered: float) -> Array:
    """Tells for each candidate box whether the other boxes cover less than the share `most_covered` of it."""
    covered = overlaps(candidates, boxes).sum(axis=1) / np.maximum(areas(candidates), 1e-9)
    return np.asarray(covered < most_covered)


def changed_pixels(before: Array, grey: Array, after: Array) -> Array:
    """Gives True where a frame differs from both of its neighbours, which is where a moving object is in it.

    This stands in for events where there are only frames.
    """
    change = cv2.min(cv2.absdiff(grey, before), cv2.absdiff(grey, after))
    return np.asarray(change > _CHANGE_LEVELS)


def unlabelled_motion(fired: Array, boxes: Array) -> Array:
    """Gives the boxes of what moves outside the labels. `fired` is True for each pixel that has an event."""
    margins_px = _MARGIN_PX + _MARGIN_SIZES * np.sqrt(areas(boxes))[:, None]
    unexplained = fired.copy()
    for box in boxes + margins_px * [-1, -1, 2, 2]:
        unexplained[pixel_slices(box)] = False

    clusters, scores = event_clusters(unexplained)
    sides_px = clusters[:, 2:]
    is_compact = sides_px.max(axis=1) < _MOST_ASPECT * sides_px.min(axis=1)
    is_large = areas(clusters) > _LEAST_AREA_SHARE * fired.size
    return np.asarray(clusters[(scores > _LEAST_SCORE) & is_large & is_compact])


def fills_the_image(fired: Array) -> bool:
    """Tells whether clusters of events cover most of the image, as they do when the camera moves."""
    clusters, _ = event_clusters(fired)
    return bool(areas(clusters).sum() > _FILLED_SHARE * fired.size)
