"""The event detector that needs no weights. It finds what moves before a fixed camera, and claims no class."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas
from evmill.labels.detectors.morphology import Box, find_blobs, is_own_object

CLASSLESS = "object"
"""The class name of a box whose detector tells no classes apart."""
EVENT_WINDOW_US = 20_000
"""Events are judged in a window of this length, centred on the sample."""

_NEIGHBOURHOOD_PX = 5
"""The density around a pixel is counted in a square of this side."""
_LEAST_FIRED = 4
"""A pixel is dense if this many in its square fired beyond those that noise explains."""
_NOISE_SIGMAS = 3
"""Noise explains its mean count, and this many standard deviations more."""
_BACKGROUND_CELLS = (12, 9)
"""The columns and rows of the cells in which the share of fired pixels is measured."""
_BACKGROUND_PERCENTILE = 35
"""The cell at this percentile counts as background, so objects may fill most of the others."""
_MOST_COVERED_SHARE = 0.75
"""Boxes that add up to more than this share of the image show the camera's own motion."""


def event_clusters(fired: Array) -> tuple[Array, Array]:
    """Gives the boxes and scores of the dense groups in a mask of the pixels that fired."""
    fired = fired.view(np.uint8)
    # These grow with the image, so that a scene gives the same objects at any resolution.
    reach_px = max(round(max(fired.shape) / 70), 2)
    least_pixels = max(fired.size / 8000, 10)
    usual_pixels = max(fired.size / 2500, 30)

    boxes, pixels = _group_boxes(_dense_pixels(fired), reach_px, least_pixels)
    return boxes, 1 - np.exp(-pixels / usual_pixels)


def fill_the_image(boxes: Array, image_pixels: int) -> bool:
    """Tells whether clusters cover so much that they say nothing of objects, as when the camera moves."""
    return bool(areas(boxes).sum() > _MOST_COVERED_SHARE * image_pixels)


def background_share(fired: Array) -> float:
    """Gives the share of pixels that fire where nothing happens."""
    shares = cv2.resize(fired.astype(np.float32), _BACKGROUND_CELLS, interpolation=cv2.INTER_AREA)
    return float(np.percentile(shares, _BACKGROUND_PERCENTILE))


def _dense_pixels(fired: Array) -> Array:
    """Keeps the pixels of a uint8 mask around which more fired than noise explains."""
    around = cv2.boxFilter(fired, -1, (_NEIGHBOURHOOD_PX, _NEIGHBOURHOOD_PX), normalize=False)
    expected = _NEIGHBOURHOOD_PX**2 * background_share(fired)
    least = _LEAST_FIRED + expected + _NOISE_SIGMAS * np.sqrt(expected)
    return fired & (around >= least)


def _group_boxes(mask: Array, reach_px: int, least_pixels: float) -> tuple[Array, Array]:
    """Gives the tight box and the number of pixels of each group. A group inside another's box is left out."""
    boxes: list[Box] = []
    pixels = []
    if cv2.countNonZero(mask) >= least_pixels:
        for blob in find_blobs(mask, reach_px, least_pixels):
            box = blob.box()
            if is_own_object(box, boxes):
                boxes.append(box)
                pixels.append(blob.mask.sum())
    return np.array(boxes, np.float64).reshape(-1, 4), np.array(pixels, np.float64)
