"""How events, depth and flow are coloured wherever people look at them. All pictures are RGB."""

from collections.abc import Callable

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.events.representations import NO_EVENT

NEAREST_M, FURTHEST_M = 2, 80
"""The ends of the depth scale, which is logarithmic."""


def with_events(grey: Array, event_image: Array) -> Array:
    """Puts positive events in red and negative ones in blue on a grey picture, whose contrast is lowered for that."""
    picture = cv2.cvtColor(grey // 4 * 3 + 50, cv2.COLOR_GRAY2RGB)
    picture[event_image > NO_EVENT] = 255, 30, 30
    picture[event_image < NO_EVENT] = 20, 90, 255
    return picture


def with_labels(backdrop: Array, labels: Array, colours_of: Callable[[Array], Array], is_labelled: Array) -> Array:
    """Puts depth or flow on a darkened picture. Labels are grown by a pixel, so that sparse ones survive shrinking."""
    rgb = backdrop if backdrop.ndim == 3 else cv2.cvtColor(backdrop, cv2.COLOR_GRAY2RGB)
    colours = np.zeros(rgb.shape, np.uint8)
    places = np.divmod(np.flatnonzero(is_labelled), rgb.shape[1])
    if is_labelled.any():
        colours[places] = colours_of(labels[places][None])[0]
    grown = cv2.dilate(colours, np.ones((2, 2), np.uint8))
    return cv2.copyTo(grown, grown[..., 0] | grown[..., 1] | grown[..., 2], np.ascontiguousarray(rgb // 3))


def depth_colours(depth_m: Array) -> Array:
    """Colours what is near red, and what is far blue."""
    within_m = np.clip(np.nan_to_num(depth_m, nan=FURTHEST_M), NEAREST_M, FURTHEST_M)
    nearness = 1 - np.log(within_m / NEAREST_M) / np.log(FURTHEST_M / NEAREST_M)
    return cv2.applyColorMap((20 + 220 * nearness).astype(np.uint8), cv2.COLORMAP_TURBO)[..., ::-1]


def flow_colours(flow_px: Array) -> Array:
    """Shows the direction as hue and the length as saturation, which is full for the longest tenth."""
    dx, dy = np.moveaxis(np.nan_to_num(flow_px), -1, 0)
    length = np.hypot(dx, dy)
    strength = np.minimum(length / (np.percentile(length[length > 0], 90) if length.any() else 1), 1)
    hsv = np.dstack([np.degrees(np.arctan2(dy, dx)) % 360 / 2, 255 * strength, np.full(dx.shape, 255)])
    return cv2.cvtColor(hsv.astype(np.uint8), cv2.COLOR_HSV2RGB)
