"""Fits an image into a network's input, and takes the network's candidates back to the image."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array, Found, Size
from evmill.geometry.boxes import from_corners, unsuppressed
from evmill.labels.detectors.scales import LEAST_CONFIDENCE
from evmill.labels.detectors.tables import DecodedTable

STRIDE_PX = 32
"""The sides of a YOLO's input are multiples of this."""
_BORDER_LEVEL = 114
"""The grey level of the border around the image, as in Ultralytics."""
_NMS_IOU = 0.7
"""A box that a better one of its class overlaps this much is suppressed, as in Ultralytics."""
_MOST_CANDIDATES = 3000
"""Only this many of the best candidates enter the suppression, which bounds its time."""


@dataclass(frozen=True)
class NetworkInput:
    """A network's input picture, and the place of the image in it. Sizes are width and height in pixels."""

    pixels: Array
    image_size: Array
    scaled_size: Array
    offset: Array
    """The left and top of the scaled image."""

    @staticmethod
    def of(image: Array, side: int, fixed: Size | None = None, is_stretched: bool = False) -> "NetworkInput":
        """Scales a BGR image to a longest side, or into the `fixed` size of a network that takes no other.

        YOLO is trained on pictures with borders, and DETR on stretched ones.
        """
        image_size = np.array(image.shape[1::-1])
        room = np.array(fixed or (side, side))
        factor = (room / image_size).min()
        scaled_size = np.maximum(np.round(image_size * factor), 1).astype(int)

        if fixed:
            input_size = room
        elif is_stretched:
            input_size = scaled_size
        else:
            input_size = np.array([STRIDE_PX * math.ceil(length / STRIDE_PX) for length in scaled_size])
        if is_stretched:
            scaled_size = input_size

        offset = (input_size - scaled_size) // 2
        left, top = offset
        right, bottom = offset + scaled_size
        pixels = np.full((input_size[1], input_size[0], 3), _BORDER_LEVEL, np.uint8)
        pixels[top:bottom, left:right] = cv2.resize(image, scaled_size.tolist())
        return NetworkInput(pixels, image_size, scaled_size, offset)

    @property
    def size(self) -> Array:
        """The width and height of the input, with its border."""
        return np.array(self.pixels.shape[1::-1])

    def found(self, candidates: DecodedTable, names: dict[int, str]) -> Found:
        """Gives the best candidates in the image's pixels."""
        corners, scores, classes = candidates
        rows = np.flatnonzero(scores >= LEAST_CONFIDENCE)
        best_first = np.argsort(-scores[rows], kind="stable")
        rows = rows[best_first[:_MOST_CANDIDATES]]
        kept = unsuppressed(from_corners(corners[rows]), scores[rows], _NMS_IOU, classes[rows])
        rows = rows[kept]

        class_names = [names[number] for number in classes[rows].tolist()]
        return self._boxes_in_image(corners[rows]), scores[rows].astype(np.float64), class_names

    def _boxes_in_image(self, corners: Array) -> Array:
        """Turns corners in the input into boxes within the image, where pixel centres lie on integers."""
        in_scaled = corners - np.tile(self.offset, 2)
        in_image = in_scaled * np.tile(self.image_size / self.scaled_size, 2)
        within = in_image.clip(0, np.tile(self.image_size, 2))
        return from_corners(within - 0.5)
