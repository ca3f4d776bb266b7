"""Keeps what nobody labelled from being taught as background."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import inside, pixel_grid
from evmill.inputs.frames import images

_SLIVER = np.ones((5, 5), np.uint8)
_NO_EVENT, _NO_EVENT_IN_COLOUR = 128, 255


def seen_by_frames(calibration: Calibration) -> Array:
    assert calibration.frame_camera is not None
    return inside(calibration.grid_to_frame(pixel_grid(calibration.grid_size)), calibration.frame_camera.size)


def labelled_area(sequence: Sequence) -> Array:
    """True on the grid where no box means no object."""
    calibration = sequence.calibration
    is_from_frames = sequence.info("labels").get("seen_by", "frame") == "frame"
    if is_from_frames or not (calibration.frame_camera and calibration.event_camera):
        return sequence.mask
    seen_by_events = inside(calibration.grid_to_event(pixel_grid(calibration.grid_size)), calibration.event_camera.size)
    return sequence.mask | (seen_by_events & ~seen_by_frames(calibration))


def could_hide_objects(area: Array) -> bool:
    """A warp leaves slivers along the image's edge, which hold no object."""
    return bool(cv2.erode(area.astype(np.uint8), _SLIVER, borderValue=0).any())


def blanked(data: bytes, area: Array, is_event_image: bool) -> bytes:
    """An event image shows no events there, and any other is black."""
    pixels = images.decode(data)
    assert pixels is not None
    if is_event_image:
        pixels[area] = _NO_EVENT if pixels.ndim == 2 else _NO_EVENT_IN_COLOUR
        return images.sparse_png(pixels)
    pixels[area] = 0
    return images.encode(pixels, "jpeg" if images.suffix_of(data) == ".jpg" else "png")


def mask_png(area: Array) -> bytes:
    return images.sparse_png(area.astype(np.uint8) * 255)
