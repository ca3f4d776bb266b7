"""Describes the colours of a boxed object, so that two objects that cross can be told apart."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import centres, pixel_slices

_STRIPES = 3
"""A box is described in this many stripes from top to bottom, such as a head, a coat and legs."""
_STRIPE_PX = 8
"""Each stripe is shrunk to a square of this side."""
_LEVELS = 4
"""A histogram has this many levels on each of the three axes of the Lab colour space."""
_FIRST_LEVEL = np.array([20.0, 104, 104])
"""The L, a and b of the first level, in OpenCV's 8-bit units."""
_LEVEL_STEP = np.array([60, 16, 16])
"""The step from one level to the next. Those of a and b are small, since most things are nearly grey."""
_INNER_SHARES = np.array([0.6, 0.9])
"""Only this share of a box's width and height is described. The rest is mostly background."""

COLOUR_BINS = _STRIPES * _LEVELS**3
"""The length of a colour vector."""


def colour_vector(picture: Array, box: Array) -> Array:
    """Gives the square roots of the colour histograms of a box's stripes, or zeros for a box outside the BGR picture.

    It is a unit vector, and the dot product of two is their Bhattacharyya overlap.
    """
    sides = box[2:] * _INNER_SHARES
    inner = picture[pixel_slices(np.concatenate([centres(box) - sides / 2, sides]))]
    if not inner.size:
        return np.zeros(COLOUR_BINS)
    small = cv2.resize(inner, (_STRIPE_PX, _STRIPE_PX * _STRIPES), interpolation=cv2.INTER_LINEAR)
    lab = cv2.cvtColor(small, cv2.COLOR_BGR2LAB).reshape(_STRIPES, -1, 3)

    # Each pixel is shared between its two nearest levels, so that a slight change of light changes little.
    levels = np.clip((lab - _FIRST_LEVEL) / _LEVEL_STEP, 0, _LEVELS - 1)
    shares = np.maximum(1 - np.abs(levels[..., None] - np.arange(_LEVELS)), 0)
    lightness, a, b = np.moveaxis(shares, 2, 0)  # each of shape (stripes, pixels, levels)

    lightness_and_a = (lightness[..., None] * a[:, :, None]).reshape(_STRIPES, -1, _LEVELS**2)
    counts = (lightness_and_a.swapaxes(1, 2) @ b).ravel()
    return np.asarray(np.sqrt(counts / counts.sum()))
