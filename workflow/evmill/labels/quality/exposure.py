"""Tells whether a frame is exposed well enough to label."""

from evmill.arrays import Array

_BLACK_LEVEL = 16
"""A pixel below this grey level counts as black."""
_WHITE_LEVEL = 250
"""A pixel above this grey level counts as white."""
_MOST_BLACK_SHARE = 0.9
"""A frame is dark if more than this share of it is black. A usable frame by night may be mostly black."""
_MOST_WHITE_SHARE = 0.4
"""A frame is overexposed if more than this share of it is white. That leaves room for a white sky."""


def exposure_shares(grey: Array) -> tuple[float, float]:
    """Gives the share of the pixels that are nearly black, and the share that are nearly white."""
    dark_share = (grey < _BLACK_LEVEL).mean()
    bright_share = (grey > _WHITE_LEVEL).mean()
    return float(dark_share), float(bright_share)


def exposure_flags(dark_share: float, bright_share: float) -> list[str]:
    """Gives the flag of a badly exposed frame, or an empty list."""
    if dark_share > _MOST_BLACK_SHARE:
        return ["dark"]
    if bright_share > _MOST_WHITE_SHARE:
        return ["overexposed"]
    return []
