"""Smooths the boxes of a track.

Confident boxes weigh most and move least, so that a real jolt is kept and a half-hidden box is mended.
"""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, corners
from evmill.labels.tracking.smoothing import local_lines

_PLACE_SIGMA_S = 0.12
"""The standard deviation of the smoothing of places. It is short, since places jolt with the camera."""
_SIZE_SIGMA_S = 0.5
"""The standard deviation of the smoothing of sizes, which do not jolt."""
_CHANGE_SHARE = 0.2
"""Smoothing changes a box of the score 0.8 by at most this share of its sides. A weaker box may change more."""
_MOST_CHANGE_SHARE = 0.5
"""No box changes by more than this share of its sides."""
_SCORES = (0.45, 0.7)
"""The scores of a weak box and of a sure one."""
_LEAST_IOUS = (0.3, 0.91)
"""The IoU that a smoothed box keeps with a detection of each of those scores. Between them it is interpolated."""
_PULL_BACKS = 3
"""The IoU is not linear in a box's change, so the change is scaled down this many times."""


def smoothed_boxes(t_s: Array, boxes: Array, scores: Array) -> Array:
    """Gives a track's boxes without the detector's jitter."""
    detected = np.hstack([centres(boxes), boxes[:, 2:]])
    change_px = _fitted_centres_and_sides(t_s, boxes, scores**3) - detected

    limit_shares = np.minimum(_CHANGE_SHARE * (0.2 + 4 * (1 - scores)), _MOST_CHANGE_SHARE)
    limit_px = np.tile(boxes[:, 2:], 2) * limit_shares[:, None]
    centres_px, sides_px = np.hsplit(detected + np.clip(change_px, -limit_px, limit_px), 2)

    smoothed = np.hstack([centres_px - sides_px / 2, sides_px])
    return _pulled_back(smoothed, boxes, np.interp(scores, _SCORES, _LEAST_IOUS))


def _fitted_centres_and_sides(t_s: Array, boxes: Array, weights: Array) -> Array:
    """Gives each box's centre, width and height from lines fitted along the track.

    In perspective, steady motion is a straight line only once everything is divided by the box's height.
    """
    widths_px = boxes[:, 2:3]
    heights_px = boxes[:, 3:]

    shapes = np.hstack([1 / heights_px, widths_px / heights_px])
    inverse_heights, aspects = local_lines(t_s, shapes, weights, _SIZE_SIGMA_S).T
    sides_in_heights = np.column_stack([aspects, np.ones(len(aspects))])
    sides_px = sides_in_heights / np.maximum(inverse_heights, 1e-9)[:, None]

    homogeneous = np.hstack([centres(boxes), np.ones_like(heights_px)]) / heights_px
    homogeneous = local_lines(t_s, homogeneous, weights, _PLACE_SIGMA_S)
    centres_px = homogeneous[:, :2] / np.maximum(homogeneous[:, 2:], 1e-9)
    return np.hstack([centres_px, sides_px])


def _pulled_back(moved: Array, detected: Array, least_iou: Array) -> Array:
    """Takes each moved box back towards its detection until the two overlap enough."""
    for _ in range(_PULL_BACKS):
        top_left = np.maximum(detected, moved)[:, :2]
        bottom_right = np.minimum(corners(detected), corners(moved))[:, 2:]
        shared = np.prod(bottom_right - top_left, axis=1)
        lost_iou = 1 - shared / (areas(detected) + areas(moved) - shared)
        kept_share = np.minimum((1 - least_iou) / np.maximum(lost_iou, 1e-9), 1)
        moved = detected + (moved - detected) * kept_share[:, None]
    return moved
