"""Iterative closest points between the edges that the two cameras see, over several instants at once."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.geometry.transforms import map_points

_ROUNDS = 25
"""The number of times that partners are found and the transform is fitted to them."""
_MOST_POINTS = 200
"""At most this many points of each camera look for a partner in each instant, which bounds the time."""
_FAR_PX = 1e5
"""The coordinate, or the distance, that stands for a point beyond the homography's horizon."""
_OUTLIER_MEDIANS = 2
"""Partners are dropped if they lie more than this many median distances, and one pixel, apart."""
_LEAST_SCALE = 0.02
"""A similarity with no larger a scale has collapsed."""
_LEAST_DETERMINANT = 1e-4
"""So has a homography with no larger a determinant."""
_FEW_PARTNERS = 20
"""A homography is fitted only to more partners than this. With fewer, it would bend to their errors."""


@dataclass(frozen=True)
class EdgePoints:
    """The points on edges that each camera sees at one instant, in its own pixels, as (count, 2)."""

    frame: Array
    events: Array


def icp(event_H_frame: Array, clouds: list[EdgePoints], fit: Callable[[Array, Array], Array | None]) -> Array:
    """Improves a transform by matching point to point within each instant. `fit` gives it from frame and event points.

    Points of both sides look for partners, since one side alone would shrink into the other's densest part. Each round
    fits the transform afresh, so the shear that RANSAC's affine one takes from unlike clusters does not last.
    """
    trees = [(KDTree(cloud.frame), KDTree(cloud.events)) for cloud in clouds]
    for _ in range(_ROUNDS):
        frame_H_event = np.linalg.inv(event_H_frame)
        partners = []
        for frame_tree, event_tree in trees:
            in_frame, in_events = _with_nearest(frame_tree, event_H_frame, event_tree)
            partners.append(np.hstack([in_frame, in_events]))
            in_events, in_frame = _with_nearest(event_tree, frame_H_event, frame_tree)
            partners.append(np.hstack([in_frame, in_events]))
        in_frame, in_events = np.hsplit(np.concatenate(partners), 2)

        misses = in_events - map_points(event_H_frame, in_frame)
        distances_px = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=_FAR_PX)
        is_close = distances_px <= _OUTLIER_MEDIANS * np.median(distances_px) + 1
        fitted = fit(in_frame[is_close], in_events[is_close])
        if fitted is None:
            break
        event_H_frame = fitted
    return event_H_frame


def fit_similarity(source: Array, target: Array) -> Array | None:
    """Fits the 3x3 similarity from some points to others, or gives None if it collapses."""
    # With points as complex numbers, a similarity is target = gain * source + shift.
    design = np.column_stack([source @ [1, 1j], np.ones(len(source))])
    gain, shift = np.linalg.lstsq(design, target @ [1, 1j])[0]
    matrix = np.array(
        [
            [gain.real, -gain.imag, shift.real],
            [gain.imag, gain.real, shift.imag],
            [0, 0, 1],
        ]
    )
    return matrix if abs(gain) > _LEAST_SCALE else None


def fit_homography(source: Array, target: Array) -> Array | None:
    """Fits the homography from some points to others, or gives None if they are too few or it collapses."""
    if len(source) <= _FEW_PARTNERS:
        return None
    matrix, _ = cv2.findHomography(source, target)
    if matrix is not None and abs(np.linalg.det(matrix)) > _LEAST_DETERMINANT:
        return matrix
    return None


def _with_nearest(own: KDTree, other_H_own: Array, other: KDTree) -> tuple[Array, Array]:
    """Gives some of one camera's points, and the nearest of the other camera's to each once it is mapped."""
    points = own.data[:: len(own.data) // _MOST_POINTS + 1]
    mapped = np.nan_to_num(map_points(other_H_own, points), nan=_FAR_PX)
    _, nearest = other.query(mapped)
    return points, other.data[nearest]
