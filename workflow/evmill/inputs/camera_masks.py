"""Reads a camera's `mask`, given as boxes or as an image. The result is True for each raw pixel that stays."""

from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.geometry.boxes import pixel_slices

Box = tuple[float, float, float, float]
"""Left, top, width and height in raw pixels."""


def mask_from_boxes(boxes: list[Box], size: Size, setting: str) -> Array:
    """Hides the pixels in some boxes, and refuses a box that covers none. `setting` names the mask in the message."""
    width, height = size
    visible = np.ones((height, width), bool)
    for box in boxes:
        place = pixel_slices(np.array(box))
        if not visible[place].size:
            numbers = ", ".join(f"{number:g}" for number in box)
            raise EvmillError(
                f"{setting} has the box [{numbers}], which covers no pixel of the "
                f"{width}x{height} image. Give left, top, width and height in the camera's raw pixels."
            )
        visible[place] = False
    return visible


def mask_from_image(path: Path, size: Size, camera: str) -> Array:
    """Hides the pixels that are at most half as bright as an image's brightest. `camera` is `frames` or `events`."""
    data = np.fromfile(path, np.uint8)
    image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH) if len(data) else None
    if image is None:
        raise EvmillError(f"{path} is no image. Save the mask as a PNG that is black where pixels are to be hidden.")

    height, width = image.shape
    if (width, height) != size:
        raise EvmillError(
            f"{path} is {width}x{height}, but the {camera} are {size[0]}x{size[1]}. "
            "Draw the mask on one of the camera's raw images."
        )
    return np.asarray(image > image.max() / 2)
