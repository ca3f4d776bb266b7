"""Brings a camera's raw values to 8-bit colour: Bayer mosaics, and frames of 16 bits."""

from collections.abc import Iterable

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.parts import Located

BAYER = {
    "rggb": cv2.COLOR_BayerRGGB2BGR,
    "bggr": cv2.COLOR_BayerBGGR2BGR,
    "gbrg": cv2.COLOR_BayerGBRG2BGR,
    "grbg": cv2.COLOR_BayerGRBG2BGR,
}
"""OpenCV's conversion to BGR for each pattern, which names the colours of a 2x2 cell row by row."""
Levels = tuple[int, int]
"""The raw values that become black and white."""

_STRAY_PERCENT = 0.01
"""Dead and hot pixels make up a smaller percentage of a frame than this, so its range ignores as much at each end."""
_MOSAIC_CONTRAST = 1.5
"""In a picture, neighbours differ less than pixels two apart. In a mosaic they differ this many times more."""
_SMALLEST_MOSAIC_PX = 8
"""A frame with a shorter side has too few cells to tell a mosaic from a picture."""


def check_mosaic(path: Located, pixels: Array, stated: str | None) -> None:
    """Refuses a Bayer mosaic whose pattern is not stated."""
    if stated is not None:
        return
    if patterns := _bayer_patterns(pixels):
        raise EvmillError(
            f"{path}: its frames look like a Bayer mosaic, {' or '.join(patterns)}. Set the camera's pattern in "
            f"sequence.yaml, as in `frames: {{bayer: {patterns[0]}}}`, or `bayer: none` if they are grey."
        )


def _bayer_patterns(pixels: Array) -> list[str]:
    """Gives the two patterns that a one-channel frame may have, or none if it is no mosaic.

    The two greens of a cell agree, but nothing tells red from blue.
    """
    if pixels.ndim != 2 or min(pixels.shape) < _SMALLEST_MOSAIC_PX:
        return []
    values = pixels.astype(np.float32)
    if _contrast(values, 1) <= _MOSAIC_CONTRAST * _contrast(values, 2):
        return []

    top_left = values[::2, ::2].mean()
    top_right = values[::2, 1::2].mean()
    bottom_left = values[1::2, ::2].mean()
    bottom_right = values[1::2, 1::2].mean()
    is_top_right_green = abs(top_right - bottom_left) < abs(top_left - bottom_right)
    return ["rggb", "bggr"] if is_top_right_green else ["grbg", "gbrg"]


def _contrast(values: Array, distance_px: int) -> np.float32:
    """Gives the mean difference between pixels this far apart along the rows, plus that along the columns."""
    along_rows = np.abs(values[:, distance_px:] - values[:, :-distance_px]).mean()
    along_columns = np.abs(values[distance_px:] - values[:-distance_px]).mean()
    return along_rows + along_columns


def value_range(pixels: Array) -> Levels:
    """Gives a frame's lowest and highest value but for dead and hot pixels, from every third row and column."""
    low, high = np.percentile(pixels[::3, ::3], [_STRAY_PERCENT, 100 - _STRAY_PERCENT])
    return int(low), int(high)


def levels_for(ranges: Iterable[Levels]) -> Levels:
    """Gives one mapping for 16-bit frames with these ranges of values.

    Ordinary cameras keep their black, and get the bits that they use. A range far above 0, as a thermal camera has,
    is stretched.
    """
    lows, highs = zip(*ranges, strict=True)
    low = min(lows)
    high = max(highs)
    if low > high / 2:
        return low, max(high, low + 255)
    bits = max(high.bit_length(), 8)
    return 0, (1 << bits) - 1


def in_8_bits(pixels: Array, levels: Levels) -> Array:
    """Maps the values between the two levels evenly onto 0 to 255, and clips the others."""
    low, high = levels
    scale = np.float32(256 / (high - low + 1))
    return ((np.clip(pixels, low, high) - low) * scale).astype(np.uint8)
