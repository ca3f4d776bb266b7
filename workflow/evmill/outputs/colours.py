"""Colours events, depth and flow, wherever people look at them. All pictures are RGB."""

from collections.abc import Callable

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.events.representations import NO_EVENT

NEAREST_M = 2
"""The red end of the depth scale, which is logarithmic. Nearer points have the same colour."""
FURTHEST_M = 80
"""The blue end of the depth scale. Further points have the same colour."""

_SATURATED_PERCENTILE = 90
"""Flow from this percentile of its lengths on is fully saturated, so that a few outliers leave the rest visible."""
_RED = (255, 30, 30)  # RGB
_BLUE = (20, 90, 255)  # RGB


def with_events(grey: Array, event_image: Array) -> Array:
    """Puts positive events in red and negative ones in blue on a grey picture, whose contrast is lowered for that."""
    faded = grey // 4 * 3 + 50
    picture = cv2.cvtColor(faded, cv2.COLOR_GRAY2RGB)
    picture[event_image > NO_EVENT] = _RED
    picture[event_image < NO_EVENT] = _BLUE
    return picture


def with_labels(backdrop: Array, labels: Array, colours_of: Callable[[Array], Array], is_labelled: Array) -> Array:
    """Puts depth or flow on a darkened picture. Labels are grown by a pixel, so that sparse ones survive shrinking."""
    rgb = backdrop if backdrop.ndim == 3 else cv2.cvtColor(backdrop, cv2.COLOR_GRAY2RGB)
    colours = np.zeros(rgb.shape, np.uint8)
    if is_labelled.any():
        pixels = np.divmod(np.flatnonzero(is_labelled), rgb.shape[1])
        one_row = labels[pixels][None]
        colours[pixels] = colours_of(one_row)[0]

    grown = cv2.dilate(colours, np.ones((2, 2), np.uint8))
    is_coloured = grown[..., 0] | grown[..., 1] | grown[..., 2]
    darkened = np.ascontiguousarray(rgb // 3)
    return cv2.copyTo(grown, is_coloured, darkened)


def depth_colours(depth_m: Array) -> Array:
    """Colours a depth map of shape (H, W): what is near is red, and what is far or unknown is blue."""
    within_m = np.clip(np.nan_to_num(depth_m, nan=FURTHEST_M), NEAREST_M, FURTHEST_M)
    nearness = 1 - np.log(within_m / NEAREST_M) / np.log(FURTHEST_M / NEAREST_M)
    levels = (20 + 220 * nearness).astype(np.uint8)  # both ends of the colour map are nearly black
    bgr = cv2.applyColorMap(levels, cv2.COLORMAP_TURBO)
    return bgr[..., ::-1]


def flow_colours(flow_px: Array) -> Array:
    """Colours a flow map of shape (H, W, 2): the direction is the hue, and the length is the saturation."""
    dx, dy = np.moveaxis(np.nan_to_num(flow_px), -1, 0)
    length_px = np.hypot(dx, dy)
    saturated_px = np.percentile(length_px[length_px > 0], _SATURATED_PERCENTILE) if length_px.any() else 1

    hue = np.degrees(np.arctan2(dy, dx)) % 360 / 2  # OpenCV's hue runs from 0 to 180
    saturation = 255 * np.minimum(length_px / saturated_px, 1)
    hsv = np.dstack([hue, saturation, np.full(dx.shape, 255)])
    return cv2.cvtColor(hsv.astype(np.uint8), cv2.COLOR_HSV2RGB)
