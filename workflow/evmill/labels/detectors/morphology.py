"""Operations on masks and pictures that the detectors without weights share."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from evmill.arrays import Array

_LEAST_SIDE_PX = 3
"""A box that is narrower or lower than this is a line of noise, and no object."""

Box = tuple[float, float, int, int]
"""Left, top, width and height in pixels."""


class Blob(NamedTuple):
    """A group of pixels in an image."""

    place: tuple[slice, slice]
    """The rows and columns of the image in which it lies."""
    mask: Array
    """Its pixels within `place`."""

    def box(self) -> Box:
        """Gives its tight box in the image, where pixel centres lie on integers."""
        rows, columns = self.place
        x, y, width, height = cv2.boundingRect(self.mask.view(np.uint8))
        return x + columns.start - 0.5, y + rows.start - 0.5, width, height

    def values_in(self, image: Array) -> Array:
        """Gives an image's values at its pixels."""
        return image[self.place][self.mask]


def find_blobs(mask: Array, reach_px: int, least_pixels: float) -> Iterator[Blob]:
    """Gives the groups of a uint8 mask's pixels that touch when each grows by `reach_px`, the largest first."""
    count, numbers, extents, _ = cv2.connectedComponentsWithStats(cv2.dilate(mask, disc(reach_px)))
    grown_areas = extents[:, cv2.CC_STAT_AREA]
    for number in sorted(range(1, count), key=lambda number: -grown_areas[number]):
        left, top, width, height, grown_area = extents[number]
        if grown_area < least_pixels:
            break
        place = slice(top, top + height), slice(left, left + width)
        own = (numbers[place] == number) & (mask[place] > 0)
        if own.sum() >= least_pixels:
            yield Blob(place, own)


def is_own_object(box: Box, earlier: list[Box]) -> bool:
    """Tells whether a box is large enough for an object, and lies inside none of the earlier ones."""
    if min(box[2:]) < _LEAST_SIDE_PX:
        return False
    return not any(_contains(outer, box) for outer in earlier)


def _contains(outer: Box, inner: Box) -> bool:
    x, y, width, height = inner
    outer_x, outer_y, outer_width, outer_height = outer
    fits_across = outer_x <= x and x + width <= outer_x + outer_width
    fits_down = outer_y <= y and y + height <= outer_y + outer_height
    return fits_across and fits_down


def disc(radius_px: int) -> Array:
    """Gives a round structuring element."""
    side = 2 * radius_px + 1
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))


def without_specks(mask: Array) -> Array:
    """Removes all that is thinner than three pixels from a boolean mask, and gives the rest as uint8."""
    return cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_OPEN, disc(1))


def outline_of(mask: Array) -> Array:
    """Gives True for the pixels on both sides of a boolean mask's border."""
    return cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_GRADIENT, disc(1)) > 0


def edge_strength(image: Array) -> Array:
    """Gives how much a BGR image varies around each pixel, in grey levels."""
    return strongest_channel(cv2.morphologyEx(image, cv2.MORPH_GRADIENT, disc(1)))


def difference(first: Array, second: Array) -> Array:
    """Gives for each pixel of two BGR images the largest difference of a colour, in grey levels."""
    return strongest_channel(cv2.absdiff(first, second))


def strongest_channel(image: Array) -> Array:
    """Gives the highest of each pixel's three colours."""
    blue, green, red = cv2.split(image)
    return cv2.max(cv2.max(blue, green), red)
