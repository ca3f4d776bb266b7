"""Encodes and decodes depth, disparity and flow as 16-bit PNGs, in the encodings of KITTI and DSEC."""

from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.frames.images import decode, png_as_ordered, scattered_png

KITTI_FLOW_SCALE = 64
"""The steps for each pixel of flow in KITTI's PNGs."""
DSEC_FLOW_SCALE = 128
"""The steps for each pixel of flow in DSEC's PNGs."""
_DEPTH_SCALE = 256
"""The steps for each metre of depth, or each pixel of disparity."""
_LEVELS = 65536
"""The number of values that 16 bits hold."""
_ZERO_FLOW = 32768
"""The value that stands for a flow of 0."""
_LABELLED = 1
"""The blue value of a pixel that has a flow. One that has none has 0."""
_OCCLUDED = 2
"""The blue value that evmill's own flow maps have where the point is hidden in the other frame."""


def encode_depth(depth_m: Array) -> bytes:
    """Encodes a map of depth or disparity. NaN and what is out of range become 0, which means no label."""
    steps = np.rint(depth_m * np.float32(_DEPTH_SCALE))
    fits = (steps > 0) & (steps < _LEVELS)
    with np.errstate(invalid="ignore"):
        return png_as_ordered((steps.astype(np.uint16) * fits).astype(">u2"))


def encode_depth_at(places: Array, depth_m: Array, size: Size) -> bytes:
    """Encodes a depth map from its labelled pixels alone. `places` are their indices, counted row by row."""
    steps = np.rint(depth_m * np.float32(_DEPTH_SCALE))
    steps = np.where(steps < _LEVELS, steps, 0)
    return scattered_png(places, steps[:, None], size)


def decode_depth(data: bytes, place: object = "a depth map") -> Array:
    """Decodes a PNG to float32 metres, NaN where there is no label. `place` names it in errors."""
    depth_m = _decode_16_bits(data, 1, place) * np.float32(1 / _DEPTH_SCALE)
    with np.errstate(invalid="ignore"):
        depth_m += np.abs(0 / depth_m)  # 0 becomes NaN, at twice the speed of a mask or a table
    return depth_m


def read_depth(path: Path) -> Array:
    """Reads a depth map in metres from a 16-bit PNG or a .npy file, with NaN where there is no label."""
    if path.suffix.lower() != ".npy":
        return decode_depth(path.read_bytes(), path)
    depth_m = _load_floats(path, channels=1)
    is_labelled = np.isfinite(depth_m) & (depth_m > 0)
    return np.where(is_labelled, depth_m, np.float32("nan"))


def encode_flow(flow_px: Array, scale: int) -> bytes:
    """Encodes a flow map of shape (rows, columns, 2) that is NaN where there is no label, at `scale` steps a pixel."""
    rows, columns = flow_px.shape[:2]
    places = np.flatnonzero(~np.isnan(flow_px[..., 0]))
    occluded = np.zeros(len(places), bool)
    return encode_flow_at(places, flow_px.reshape(-1, 2)[places], occluded, (columns, rows), scale)


def encode_flow_at(places: Array, flow_px: Array, occluded: Array, size: Size, scale: int) -> bytes:
    """Encodes a flow map from its labelled pixels alone. `places` are their indices, counted row by row.

    Red is x, green is y and blue marks a label. A flow out of range loses its label, and never wraps.
    """
    steps = np.rint(flow_px * scale) + _ZERO_FLOW
    is_in_range = (steps >= 0) & (steps < _LEVELS)
    if not is_in_range.all():
        fits = is_in_range.all(axis=1)
        places = places[fits]
        steps = steps[fits]
        occluded = occluded[fits]

    pixels = np.empty((len(places), 3), np.uint16)
    pixels[:, 0] = steps[:, 0]
    pixels[:, 1] = steps[:, 1]
    pixels[:, 2] = np.where(occluded, _OCCLUDED, _LABELLED)
    return scattered_png(places, pixels, size)


def decode_flow(data: bytes, scale: int, place: object = "a flow map") -> tuple[Array, Array]:
    """Decodes a PNG to the flow in pixels, NaN where there is no label, and the mask of occluded pixels."""
    marks, y_steps, x_steps = cv2.split(_decode_16_bits(data, 3, place))
    px_per_step = np.where(marks == 0, np.float32("nan"), np.float32(1 / scale))
    x_px = (x_steps - np.float32(_ZERO_FLOW)) * px_per_step
    y_px = (y_steps - np.float32(_ZERO_FLOW)) * px_per_step
    return cv2.merge([x_px, y_px]), marks == _OCCLUDED


def read_flow(path: Path, scale: int) -> Array:
    """Reads a flow map in pixels, of shape (rows, columns, 2), from a 16-bit PNG or a .npy file."""
    if path.suffix.lower() == ".npy":
        return _load_floats(path, channels=2)
    flow_px, _ = decode_flow(path.read_bytes(), scale, path)
    return flow_px


def _decode_16_bits(data: bytes, channels: int, place: object) -> Array:
    """Decodes a PNG that must have 16 bits, and one channel or three."""
    image = decode(data)
    if image is None or image.dtype != np.uint16 or not _has_channels(image, channels):
        kind = "three channels" if channels == 3 else "one channel"
        raise EvmillError(f"{place} is no 16-bit PNG with {kind}. An 8-bit copy has lost its values; use the original.")
    return image


def _load_floats(path: Path, channels: int) -> Array:
    """Loads a .npy map as float32. It must have one channel or two."""
    try:
        array = np.load(path, allow_pickle=False, mmap_mode="r")
        if _has_channels(array, channels):
            return np.array(array, np.float32)
    except (ValueError, EOFError, AttributeError):
        pass
    shape = "(rows, columns)" if channels == 1 else f"(rows, columns, {channels})"
    raise EvmillError(f"{path} is no array of numbers with the shape {shape}.")


def _has_channels(image: Array, channels: int) -> bool:
    """Tells whether an array has the shape (rows, columns, channels), or (rows, columns) for one channel."""
    if channels == 1:
        return image.ndim == 2
    return image.shape[2:] == (channels,)
