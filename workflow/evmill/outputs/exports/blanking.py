"""Finds and blanks the parts of an image that were not labelled, which a detector would learn as background."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence
from evmill.events.representations import NO_EVENT
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import inside, pixel_grid
from evmill.inputs.frames import images

_SMALLEST_OBJECT_PX = 5
"""An area that holds no square of this side is too thin to hide an object, like a warp's slivers along the edge."""
_NO_EVENT_IN_COLOUR = 255
"""Event images in colour are white where there is no event."""


def seen_by_frames(calibration: Calibration) -> Array:
    """Marks the grid's pixels that the frame camera sees."""
    assert calibration.frame_camera is not None
    frame_pixels = calibration.grid_to_frame(pixel_grid(calibration.grid_size))
    return inside(frame_pixels, calibration.frame_camera.size)


def labelled_area(sequence: Sequence) -> Array:
    """Marks the grid's pixels in which no box means no object."""
    calibration = sequence.calibration
    is_from_frames = sequence.info("labels").get("seen_by", "frame") == "frame"
    if is_from_frames or not (calibration.frame_camera and calibration.event_camera):
        return sequence.mask

    event_pixels = calibration.grid_to_event(pixel_grid(calibration.grid_size))
    seen_by_events = inside(event_pixels, calibration.event_camera.size)
    return sequence.mask | (seen_by_events & ~seen_by_frames(calibration))


def could_hide_objects(area: Array) -> bool:
    """Tells whether a marked area is wide enough anywhere to hold an object."""
    square = np.ones((_SMALLEST_OBJECT_PX, _SMALLEST_OBJECT_PX), np.uint8)
    return bool(cv2.erode(area.astype(np.uint8), square, borderValue=0).any())


def blanked(data: bytes, area: Array, is_event_image: bool) -> bytes:
    """Blanks an area of an image file. An event image shows no events there, and any other image is black."""
    pixels = images.decode(data)
    assert pixels is not None
    if is_event_image:
        pixels[area] = NO_EVENT if pixels.ndim == 2 else _NO_EVENT_IN_COLOUR
        return images.sparse_png(pixels)
    outside = cv2.copyTo(pixels, (~area).view(np.uint8))
    return images.encode(outside, "jpeg" if images.suffix_of(data) == ".jpg" else "png")


def mask_png(area: Array) -> bytes:
    """Gives a PNG file that is white in the marked area and black elsewhere."""
    return images.sparse_png(area.astype(np.uint8) * 255)
