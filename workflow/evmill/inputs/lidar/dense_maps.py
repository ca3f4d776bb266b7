"""Depth, disparity and flow as 16-bit PNGs, in the encodings of KITTI and DSEC."""

from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.frames.images import decode, png_as_ordered, scattered_png

KITTI_FLOW_SCALE = 64
DSEC_FLOW_SCALE = 128
OCCLUDED = 2
"""evmill's own flow maps hold this in place of KITTI's 1 where the point is hidden in the other frame."""


def encode_depth(depth_m: Array) -> bytes:
    """256 steps a metre (or a pixel, for disparity). NaN and what is out of range become 0, which means no label."""
    steps = np.rint(depth_m * np.float32(256))
    fits = (steps > 0) & (steps < 65536)
    with np.errstate(invalid="ignore"):
        return png_as_ordered((steps.astype(np.uint16) * fits).astype(">u2"))


def encode_depth_at(places: Array, depth_m: Array, size: Size) -> bytes:
    """Of the labelled pixels alone, whose `places` count row by row."""
    steps = np.rint(depth_m * np.float32(256))
    return scattered_png(places, np.where(steps < 65536, steps, 0)[:, None], size)


def decode_depth(data: bytes, place: object = "a depth map") -> Array:
    depth_m = _sixteen_bits(data, 2, place) * np.float32(1 / 256)
    with np.errstate(invalid="ignore"):
        depth_m += np.abs(0 / depth_m)  # 0 becomes NaN, at twice the speed of a mask or a table
    return depth_m


def encode_flow(flow_px: Array, scale: int) -> bytes:
    """Red is x, green is y and blue marks a label. A flow out of range loses its label, and never wraps."""
    places = np.flatnonzero(~np.isnan(flow_px[..., 0]))
    size = flow_px.shape[1], flow_px.shape[0]
    return encode_flow_at(places, flow_px.reshape(-1, 2)[places], np.zeros(len(places), bool), size, scale)


def encode_flow_at(places: Array, flow_px: Array, occluded: Array, size: Size, scale: int) -> bytes:
    """Of the labelled pixels alone, whose `places` count row by row."""
    steps = np.rint(flow_px * scale) + 32768
    is_within = (steps >= 0) & (steps < 65536)
    if not is_within.all():
        fits = is_within.all(axis=1)
        places, steps, occluded = places[fits], steps[fits], occluded[fits]
    pixels = np.empty((len(places), 3), np.uint16)
    pixels[:, 0], pixels[:, 1], pixels[:, 2] = steps[:, 0], steps[:, 1], np.where(occluded, OCCLUDED, 1)
    return scattered_png(places, pixels, size)


def decode_flow(data: bytes, scale: int, place: object = "a flow map") -> tuple[Array, Array]:
    """Flow in pixels, NaN where unlabelled, and the mask of occluded pixels."""
    marks, y, x = cv2.split(_sixteen_bits(data, 3, place))
    per_step = np.where(marks == 0, np.float32("nan"), np.float32(1 / scale))
    return cv2.merge([(steps - np.float32(32768)) * per_step for steps in (x, y)]), marks == OCCLUDED


def _sixteen_bits(data: bytes, dimensions: int, place: object) -> Array:
    image = decode(data)
    if image is None or image.dtype != np.uint16 or image.ndim != dimensions or image.shape[2:] not in ((), (3,)):
        kind = "three channels" if dimensions == 3 else "one channel"
        raise EvmillError(f"{place} is no 16-bit PNG with {kind}. An 8-bit copy has lost its values; use the original.")
    return image


def read_depth(path: Path) -> Array:
    """A 16-bit PNG, or a .npy in metres."""
    if path.suffix.lower() != ".npy":
        return decode_depth(path.read_bytes(), path)
    depth_m = _floats(path, 2)
    return np.where(np.isfinite(depth_m) & (depth_m > 0), depth_m, np.float32("nan"))


def read_flow(path: Path, scale: int) -> Array:
    """A 16-bit PNG, or a .npy of shape (rows, columns, 2) in pixels."""
    return _floats(path, 3) if path.suffix.lower() == ".npy" else decode_flow(path.read_bytes(), scale, path)[0]


def _floats(path: Path, dimensions: int) -> Array:
    try:
        array = np.load(path, allow_pickle=False, mmap_mode="r")
        if array.ndim == dimensions and array.shape[2:] in ((), (2,)):
            return np.array(array, np.float32)
    except (ValueError, EOFError, AttributeError):
        pass
    raise EvmillError(f"{path} is no array of numbers with the shape (rows, columns{', 2' * (dimensions == 3)}).")
