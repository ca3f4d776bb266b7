"""Brings a sample's arrays and boxes to another size, so that they still agree."""

import cv2
import numpy as np

from evmill.arrays import Array, Size


def resize_picture(picture: Array, size: Size) -> Array:
    """For frames and blends, of shape (rows, columns) or (rows, columns, 3)."""
    is_shrunk = size[0] <= picture.shape[1] and size[1] <= picture.shape[0]
    return cv2.resize(picture, size, interpolation=cv2.INTER_AREA if is_shrunk else cv2.INTER_LINEAR)


def resize_planes(planes: Array, size: Size) -> Array:
    """Of shape (..., rows, columns), by the nearest pixel: blending would invent depths and cancel events."""
    rows = (2 * np.arange(size[1]) + 1) * planes.shape[-2] // (2 * size[1])
    columns = (2 * np.arange(size[0]) + 1) * planes.shape[-1] // (2 * size[0])
    return planes.take(rows, axis=-2).take(columns, axis=-1)


def resize_flow(flow_px: Array, size: Size) -> Array:
    """Of shape (2, rows, columns). The vectors come out in the new pixels."""
    scales = np.array([size[0] / flow_px.shape[2], size[1] / flow_px.shape[1]], flow_px.dtype)
    return resize_planes(flow_px, size) * scales[:, None, None]


def resize_boxes(boxes: Array, old: Size, new: Size) -> Array:
    """Pixel centres lie on integers, so the point that stays in place is the image's corner at (-0.5, -0.5)."""
    scales = np.array(new) / np.array(old)
    return np.hstack([(boxes[:, :2] + 0.5) * scales - 0.5, boxes[:, 2:] * scales])
