"""Estimates the background before a fixed camera: the scene without the objects that pass through it."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.labels.detectors.morphology import difference, disc, edge_strength, find_blobs, outline_of, without_specks

GHOST_EDGE_SHARE = 0.8
"""A picture holds an object if the other picture has under this share of its edges along the outline."""
SMALLEST_OBJECTS_PER_IMAGE = 2500
"""A group of pixels is noise if more than this many of its size would fit into the image."""

_PERIODS = 5
"""The frames are also cut into this many periods, since an object that waits is absent from some."""
_BLEND_SHARE = 0.4
"""A background colour is a blend if it shows in under this share as many frames as the most frequent colour."""
_LEAST_RETURNS = 2
"""The road's colour comes back at least this often."""
_LEAST_GAIN_CHANGE = 0.02
"""Exposures that differ by less than this share are left as they are."""
_GAIN_OFFSET_LEVELS = 8.0
"""This is added to both sides of a ratio of brightness, which would be mostly noise in dark pixels."""


def estimate_background(stack: Array, earlier: Array | None, threshold: float) -> Array:
    """Gives the background of a stack of BGR frames.

    `earlier` is the background of the frames before them. Colours that differ by over `threshold` grey levels
    belong to different things.
    """
    periods = np.array_split(stack, min(_PERIODS, len(stack)))
    candidates = [_median(period) for period in periods]
    candidates += [stack[0], stack[-1]]
    if earlier is not None:
        candidates.append(earlier)

    background = _median(stack)
    for candidate in candidates:
        background = _emptier(background, exposed_like(candidate, background), threshold)
    return _without_blends(background, stack, threshold)


def exposed_like(image: Array, model: Array) -> Array:
    """Scales a BGR image to the brightness of another of the same scene."""
    model_green = model[::8, ::8, 1] + _GAIN_OFFSET_LEVELS
    image_green = image[::8, ::8, 1] + _GAIN_OFFSET_LEVELS
    gain = float(np.median(model_green / image_green))
    if abs(gain - 1) < _LEAST_GAIN_CHANGE:
        return image
    return cv2.convertScaleAbs(image, alpha=gain)


def _emptier(background: Array, other: Array, threshold: float) -> Array:
    """Replaces the objects in a background by what another picture shows behind them.

    Where the two differ, the object is in the one that has its outline.
    """
    differs = without_specks(difference(background, other) > threshold)
    own_edges = edge_strength(background)
    other_edges = edge_strength(other)

    emptier = background.copy()
    for place, mask in find_blobs(differs, 2, differs.size / SMALLEST_OBJECTS_PER_IMAGE):
        outline = outline_of(mask)
        if other_edges[place][outline].sum() < GHOST_EDGE_SHARE * own_edges[place][outline].sum():
            grown = cv2.dilate(mask.view(np.uint8), disc(2)) > 0
            emptier[place][grown] = other[place][grown]
    return emptier


def _without_blends(background: Array, stack: Array, threshold: float) -> Array:
    """Puts a pixel's most frequent colour where the background has a blend of passing things, which few frames show.

    In a busy lane the road shows less than half of the time. It keeps coming back, which someone who waits does not.
    """

    def shown(picture: Array) -> Array:
        """Tells for each frame and pixel whether it has the picture's colour."""
        return np.array([difference(picture, frame) <= threshold / 2 for frame in stack])

    votes = np.array([shown(frame).sum(axis=0, dtype=np.uint8) for frame in stack])
    best_frames = votes.argmax(axis=0)
    commonest = np.take_along_axis(stack, best_frames[None, ..., None], axis=0)[0]

    is_shown = shown(commonest)
    returns = (is_shown[1:] & ~is_shown[:-1]).sum(axis=0)
    is_rare = shown(background).sum(axis=0) < _BLEND_SHARE * votes.max(axis=0)
    is_blend = is_rare & (returns >= _LEAST_RETURNS)
    return np.where(is_blend[..., None], commonest, background)


def _median(stack: Array) -> Array:
    """Gives each pixel's middle value, in the stack's own type."""
    in_order = np.sort(stack, axis=0, kind="stable")
    return np.asarray(in_order[len(stack) // 2])
