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
Levels = tuple[int, int]
"""The raw values that become black and white."""

_STRAY_PERCENT = 0.01
"""Dead and hot pixels make up less of a frame than this."""
_MOSAIC_CONTRAST = 1.5
"""In a picture, neighbours differ less than pixels two apart. In a mosaic they differ this many times more."""


def check_mosaic(path: Located, pixels: Array, stated: str | None) -> None:
    """Refuses a Bayer mosaic whose pattern is not stated."""
    if stated is None and (patterns := _bayer_patterns(pixels)):
        raise EvmillError(
            f"{path}: its frames look like a Bayer mosaic, {' or '.join(patterns)}. Set the camera's pattern in "
            f"sequence.yaml, as in `frames: {{bayer: {patterns[0]}}}`, or `bayer: none` if they are grey."
        )


def _bayer_patterns(pixels: Array) -> list[str]:
    """Gives the two patterns that a one-channel frame may have, or none if it is no mosaic.

    The two greens of a cell agree, but nothing tells red from blue.
    """
    if pixels.ndim != 2 or min(pixels.shape) < 8:
        return []
    values = pixels.astype(np.float32)
    neighbours = np.abs(values[:, 1:] - values[:, :-1]).mean() + np.abs(values[1:] - values[:-1]).mean()
    two_apart = np.abs(values[:, 2:] - values[:, :-2]).mean() + np.abs(values[2:] - values[:-2]).mean()
    if neighbours <= _MOSAIC_CONTRAST * two_apart:
        return []
    falling = abs(values[::2, ::2].mean() - values[1::2, 1::2].mean())
    rising = abs(values[::2, 1::2].mean() - values[1::2, ::2].mean())
    return ["rggb", "bggr"] if rising < falling else ["grbg", "gbrg"]


def value_range(pixels: Array) -> Levels:
    low, high = np.percentile(pixels[::3, ::3], [_STRAY_PERCENT, 100 - _STRAY_PERCENT])
    return int(low), int(high)


def levels_for(ranges: Iterable[Levels]) -> Levels:
    """Gives one mapping for 16-bit frames with these ranges of values.

    Ordinary cameras keep their black, and get the bits that they use. A range far above 0, as a thermal camera has,
    is stretched.
    """
    lows, highs = zip(*ranges, strict=True)
    low, high = min(lows), max(highs)
    if low > high / 2:
        return low, max(high, low + 255)
    return 0, (1 << max(high.bit_length(), 8)) - 1


def in_8_bits(pixels: Array, levels: Levels) -> Array:
    low, high = levels
    return ((np.clip(pixels, low, high) - low) * np.float32(256 / (high - low + 1))).astype(np.uint8)
