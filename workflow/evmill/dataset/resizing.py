"""Brings a sample's arrays and boxes to another size, so that they still agree."""

import cv2
import numpy as np

from evmill.arrays import Array, Size


def resize_picture(picture: Array, size: Size) -> Array:
    """Resizes a frame or a blend, of shape (rows, columns) or (rows, columns, 3), by interpolation."""
    width, height = size
    old_height, old_width = picture.shape[:2]
    is_shrunk = width <= old_width and height <= old_height
    interpolation = cv2.INTER_AREA if is_shrunk else cv2.INTER_LINEAR
    return cv2.resize(picture, size, interpolation=interpolation)


def resize_planes(planes: Array, size: Size) -> Array:
    """Resizes an array of shape (..., rows, columns) by taking the nearest pixel.

    Interpolation would invent depths and cancel events.
    """
    width, height = size
    rows = _nearest_pixels(planes.shape[-2], height)
    columns = _nearest_pixels(planes.shape[-1], width)
    return planes.take(rows, axis=-2).take(columns, axis=-1)


def resize_flow(flow_px: Array, size: Size) -> Array:
    """Resizes a flow of shape (2, rows, columns), and scales its vectors to the new pixels."""
    width, height = size
    _, old_height, old_width = flow_px.shape
    scales = np.array([width / old_width, height / old_height], flow_px.dtype)
    return resize_planes(flow_px, size) * scales[:, None, None]


def resize_boxes(boxes: Array, old: Size, new: Size) -> Array:
    """Scales rows of left, top, width and height from one size of image to another.

    Pixel centres lie on integers, so the point that stays in place is the image's corner at (-0.5, -0.5).
    """
    scales = np.array(new) / np.array(old)
    top_left = (boxes[:, :2] + 0.5) * scales - 0.5
    sides = boxes[:, 2:] * scales
    return np.hstack([top_left, sides])


def _nearest_pixels(old_count: int, new_count: int) -> Array:
    """Gives for each new pixel along one axis the old pixel that holds its centre."""
    doubled_centres = 2 * np.arange(new_count) + 1  # doubled, to stay in whole numbers
    return doubled_centres * old_count // (2 * new_count)
