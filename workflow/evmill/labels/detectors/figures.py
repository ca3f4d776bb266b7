"""Cuts the foreground of a frame into figures, one for each person or vehicle, also where they touch."""

from collections.abc import Iterator

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.labels.detectors.background import SMALLEST_OBJECTS_PER_IMAGE
from evmill.labels.detectors.morphology import Blob, find_blobs, without_specks

_JOINING_REACH_PX = 3
"""Pixels belong to one group if they touch when each grows by this much."""
_CONTRAST_PERCENTILE = 75
"""An object's contrast is that of its pixel at this percentile."""
_FAINT_SHARE = 0.27
"""Pixels under this share of their object's contrast are its soft shadow, its reflection or a video's ringing."""
_WAIST_SHARE = 0.55
"""A group may be cut where it narrows to this share of its parts."""
_LEAST_PEAK_SHARE = 0.35
"""Both parts must reach this share of the group's height, so that no limb is cut off."""
_MOST_CUTS = 6
"""A group is cut at most this many times over, which bounds the work."""
_UPRIGHT = 1.5
"""A person is at least this many times as tall as wide."""
_LEAST_UPRIGHT_SHARE = 0.6
"""A cut between people stands if upright parts hold more than this share of the pixels."""
_VEHICLE_SHAPES = (0.95, 2.0)
"""The widths of a vehicle that comes or goes, in its heights. A roof or half a person lies outside them."""
_VEHICLE_FILL = 0.45
"""A vehicle fills at least this share of its box, and a pair of legs does not."""
_LEAST_VEHICLE_SHARE = 0.9
"""A cut between vehicles stands if parts of a vehicle's shape hold more than this share of the pixels."""
_LEAST_FILL = 0.3
"""One wide object fills at least this share of its box. What fills less is several that nearly touch."""


def find_figures(foreground: Array, contrast: Array) -> Iterator[Blob]:
    """Gives the figures in a uint8 mask. `contrast` is each pixel's difference from the background."""
    least_pixels = foreground.size / SMALLEST_OBJECTS_PER_IMAGE
    for group in find_blobs(foreground, _JOINING_REACH_PX, least_pixels):
        own_contrast = np.percentile(group.values_in(contrast), _CONTRAST_PERCENTILE)
        strong = group.mask & (contrast[group.place] > _FAINT_SHARE * own_contrast)
        for part in _cut_between_vehicles(strong, _MOST_CUTS):
            for mask in _cut_between_people(part, _MOST_CUTS):
                figure = Blob(group.place, mask)
                if _is_one_object(mask, least_pixels):
                    yield figure
                else:
                    yield from _solid_parts(figure, least_pixels)


def _is_one_object(mask: Array, least_pixels: float) -> bool:
    """Tells whether a figure is large enough, and either tall or compact."""
    width, height = _extent(mask)
    pixels = mask.sum()
    is_compact = pixels >= _LEAST_FILL * width * height
    return bool(pixels >= least_pixels and (is_compact or height > width))


def _solid_parts(figure: Blob, least_pixels: float) -> Iterator[Blob]:
    """Gives the parts that a figure falls into without its thin bridges."""
    rows, columns = figure.place
    for (own_rows, own_columns), mask in find_blobs(without_specks(figure.mask), 1, least_pixels):
        top = rows.start + own_rows.start
        left = columns.start + own_columns.start
        height, width = mask.shape
        yield Blob((slice(top, top + height), slice(left, left + width)), mask)


def _cut_between_people(mask: Array, cuts_left: int) -> list[Array]:
    """Cuts a group at the thin places between upright figures. The parts of a vehicle would not be upright."""
    if not cuts_left:
        return [mask]
    parts = []
    for half in _left_and_right(mask):
        parts += _cut_between_people(half, cuts_left - 1)
    upright_pixels = sum(part.sum() for part in parts if _is_upright(part))
    return parts if upright_pixels > _LEAST_UPRIGHT_SHARE * mask.sum() else [mask]


def _cut_between_vehicles(mask: Array, cuts_left: int) -> list[Array]:
    """Cuts a group at the thin places between vehicles that follow each other up the picture, or drive abreast."""
    if not cuts_left:
        return [mask]
    top_and_bottom = [half.T.copy() for half in _left_and_right(mask.T)]
    for halves in (top_and_bottom, _left_and_right(mask)):
        parts = []
        for half in halves:
            parts += _cut_between_vehicles(half, cuts_left - 1)
        vehicle_pixels = sum(part.sum() for part in parts if _is_like_a_vehicle(part))
        if vehicle_pixels > _LEAST_VEHICLE_SHARE * mask.sum():
            return parts
    return [mask]


def _left_and_right(mask: Array) -> list[Array]:
    """Gives the parts left and right of a group's thinnest place, or none if it has no waist."""
    heights = np.convolve(mask.sum(axis=0), [0.25, 0.5, 0.25], "same")
    left_peak = np.maximum.accumulate(heights)
    right_peak = np.maximum.accumulate(heights[::-1])[::-1]
    lower_peak = np.minimum(left_peak, right_peak)
    is_between_peaks = lower_peak > _LEAST_PEAK_SHARE * heights.max()
    shares = np.where(is_between_peaks, heights / np.maximum(lower_peak, 1e-9), 1)

    waist = int(shares.argmin())
    if shares[waist] > _WAIST_SHARE:
        return []
    is_left = np.arange(mask.shape[1]) < waist
    return [mask & is_left, mask & ~is_left]


def _is_upright(mask: Array) -> bool:
    width, height = _extent(mask)
    return height >= _UPRIGHT * width


def _is_like_a_vehicle(mask: Array) -> bool:
    width, height = _extent(mask)
    narrowest, widest = _VEHICLE_SHAPES
    has_the_shape = narrowest * height <= width <= widest * height
    return bool(has_the_shape and mask.sum() >= _VEHICLE_FILL * width * height)


def _extent(mask: Array) -> tuple[int, int]:
    """Gives the width and height of the box around a mask's pixels."""
    _, _, width, height = cv2.boundingRect(mask.view(np.uint8))
    return width, height
