"""The detector that needs no weights: what differs from the background before a fixed camera. It claims no class."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

import cv2
import numpy as np

from evmill.arrays import Array, Found, Size
from evmill.geometry.boxes import map_boxes
from evmill.geometry.optical_flow import camera_moves
from evmill.geometry.transforms import map_points, resizing
from evmill.geometry.warp import shrink
from evmill.labels.detectors.background import GHOST_EDGE_SHARE, estimate_background, exposed_like
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.detectors.figures import find_figures
from evmill.labels.detectors.morphology import (
    Box,
    difference,
    disc,
    edge_strength,
    is_own_object,
    outline_of,
    strongest_channel,
    without_specks,
)

MOTION_SIDE = 480
"""Frames are shrunk to this longest side, in pixels."""

_STRETCH_FRAMES = 200
"""At most this many frames share one background, and are held in memory together."""
_BACKGROUND_FRAMES = 25
"""The background is made of this many frames, spread over a stretch."""
_NEIGHBOUR_FRAMES = 2
"""Motion is judged between frames that lie this many apart."""
_MOST_NOISE_LEVELS = 6
"""A change between frames counts as noise up to this many grey levels, so that objects add little to the estimate."""
_NOISE_MULTIPLE = 4
"""The foreground differs from the background by this many times the noise."""
_BRIGHTNESS_SHARE = 0.11
"""It also differs by this share of the mean brightness."""
_THRESHOLD_LEVELS = (6, 22)
"""The threshold that results is kept between these grey levels."""
_MOST_FOREGROUND_SHARE = 0.45
"""Where a greater share of a frame differs from the background, the light or the view has changed."""
_LEAST_NEW_SHARE = 0.6
"""This share of an object's pixels has colours that the background has nowhere near them."""
_LEAST_CHANGING_SHARE = 0.25
"""This share of a moving object's pixels differs from the neighbouring frame."""
_SHADOW_BRIGHTNESS = (0.55, 0.92)
"""A shadow leaves a share of each colour that lies between these."""
_MOST_SHADOW_TINT = 0.09
"""A shadow darkens all three colours alike: their shares differ by less than this."""
_SHADOW_OFFSET_LEVELS = np.float32(4)
"""This is added to both sides of those shares, which would be mostly noise in dark pixels."""


def moving_objects(frames: Iterable[Array], count: int, size: Size) -> Iterator[Found | None]:
    """Gives the objects in each of `count` BGR frames, in the pixels of a frame of `size`, or None if unsure."""
    small_frames = (shrink(frame, MOTION_SIDE) for frame in frames)
    detector = MotionDetector()
    for rows in np.array_split(np.arange(count), math.ceil(count / _STRETCH_FRAMES)):
        stretch = list(islice(small_frames, len(rows)))
        to_full_size = partial(map_points, resizing(stretch[0].shape[1::-1], size))
        for boxes in detector.detect(stretch):
            if boxes is None:
                yield None
            else:
                yield map_boxes(to_full_size, boxes), np.ones(len(boxes)), [CLASSLESS] * len(boxes)


class MotionDetector:
    """Takes a recording in stretches of some seconds. It remembers the background, so what stops stays an object."""

    def __init__(self) -> None:
        self._background: Array | None = None

    def detect(self, frames: list[Array]) -> Iterator[Array | None]:
        """Gives the boxes in each small BGR frame of a stretch, or None where the camera or the light changes."""
        spread = np.linspace(0, len(frames) - 1, _BACKGROUND_FRAMES)
        picks = np.unique(spread.round().astype(int))
        if _camera_is_moving(frames, picks[1::2]):
            self._background = None
            yield from [None] * len(frames)
            return

        stack = np.stack([frames[index] for index in picks])
        threshold = _foreground_threshold(stack, _noise_levels(frames, picks[1:]))
        background = estimate_background(stack, self._background, threshold)
        self._background = background

        edges = edge_strength(background)
        for index, frame in enumerate(frames):
            neighbour = _neighbour_of(frames, index)
            yield _find_objects(frame, neighbour, exposed_like(background, frame), edges, threshold)


def _camera_is_moving(frames: list[Array], picks: Array) -> bool:
    """Tells whether the whole view moves at more than a third of the picked frames."""
    moving = 0
    for index in picks:
        earlier = frames[max(index - _NEIGHBOUR_FRAMES, 0)]
        moving += camera_moves(_grey(frames[index]), _grey(earlier))
    return moving > len(picks) / 3


def _noise_levels(frames: list[Array], picks: Array) -> float:
    """Estimates the noise in grey levels, from how the picked frames differ from those just before them."""
    if not len(picks):
        return 1.0
    mean_changes = []
    for index in picks:
        change = cv2.absdiff(frames[index], frames[index - 1])[::4, ::4]
        mean_changes.append(np.mean(np.minimum(change, _MOST_NOISE_LEVELS)))
    return 1.5 * float(np.median(mean_changes))


def _foreground_threshold(stack: Array, noise_levels: float) -> float:
    """Gives the grey levels by which a pixel must differ from the background to be foreground."""
    brightness = stack[:, ::8, ::8].mean()
    threshold = max(_NOISE_MULTIPLE * noise_levels, _BRIGHTNESS_SHARE * brightness)
    return float(np.clip(threshold, *_THRESHOLD_LEVELS))


def _neighbour_of(frames: list[Array], index: int) -> Array:
    """Gives a frame shortly before this one, or at the start of a stretch one shortly after it."""
    if index >= _NEIGHBOUR_FRAMES:
        return frames[index - _NEIGHBOUR_FRAMES]
    return frames[min(index + _NEIGHBOUR_FRAMES, len(frames) - 1)]


def _find_objects(
    frame: Array, neighbour: Array, background: Array, background_edges: Array, threshold: float
) -> Array | None:
    """Gives the boxes of the objects in a frame, or None if too much of it differs from the background."""
    contrast = difference(frame, background)
    differs = contrast > threshold
    if differs.mean() > _MOST_FOREGROUND_SHARE:
        return None

    foreground = without_specks(differs & ~_shadow(frame, background, differs))
    is_new = _beyond_nearby_colours(frame, background) > threshold
    is_changing = difference(frame, neighbour) > threshold
    edges = edge_strength(frame)

    boxes: list[Box] = []
    for figure in find_figures(foreground, contrast):
        # A place that something has left differs too. But nothing changes there, and the background has its outline.
        outline = figure._replace(mask=outline_of(figure.mask))
        has_outline = GHOST_EDGE_SHARE * outline.values_in(edges).sum() > outline.values_in(background_edges).sum()
        is_there = has_outline or figure.values_in(is_changing).mean() > _LEAST_CHANGING_SHARE
        has_new_colours = figure.values_in(is_new).mean() > _LEAST_NEW_SHARE
        box = figure.box()
        if is_there and has_new_colours and is_own_object(box, boxes):
            boxes.append(box)
    return np.array(boxes, np.float64).reshape(-1, 4)


def _beyond_nearby_colours(frame: Array, background: Array) -> Array:
    """Gives the grey levels by which each pixel lies outside the range of the background's pixels next to it.

    Leaves in the wind and a shaking mast only shift what the background has a pixel away.
    """
    brighter = cv2.subtract(frame, cv2.dilate(background, disc(1)))
    darker = cv2.subtract(cv2.erode(background, disc(1)), frame)
    return strongest_channel(cv2.max(brighter, darker))


def _shadow(frame: Array, background: Array, differs: Array) -> Array:
    """Gives True for the differing pixels that show the background in a shadow."""
    shares = (frame[differs] + _SHADOW_OFFSET_LEVELS) / (background[differs] + _SHADOW_OFFSET_LEVELS)
    by_colour = list(shares.T)
    low = np.minimum.reduce(by_colour)
    high = np.maximum.reduce(by_colour)

    darkest, lightest = _SHADOW_BRIGHTNESS
    shadow = np.zeros_like(differs)
    shadow[differs] = (low > darkest) & (high < lightest) & (high - low < _MOST_SHADOW_TINT)
    return shadow


def _grey(image: Array) -> Array:
    return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
