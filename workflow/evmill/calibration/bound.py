"""How far a fit can be wrong at each place, also where nothing moved.

Each cell's measurement has an error of its own, and one that it shares with its neighbours, since they see the same
objects. Both are sized by what the fit leaves unexplained. A third leaves no misfit: one camera may show all that
moves a little wider than the other does. They are carried through the most general model, so that a lens which was
too faint to keep still counts.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from evmill.arrays import Array
from evmill.calibration.fitting import Freedom, vote
from evmill.calibration.mapping import EVENT_LENS, FRAME_LENS, TERMS, Mapping
from evmill.calibration.refine import CellEvidence
from evmill.geometry.transforms import inside, pixel_grid

_SHARED_REACH = 0.12  # of the image's diagonal
_LEAST_SHARED_PX = 0.03
_SWELLING_PX, _FEATURE_PX = 0.12, 5
_DEVIATIONS = 2.0
_CUT_OFF = 0.04
_FLOOR_PX = 0.1
_PLACES_ACROSS = 120
_BETWEEN_PLACES = 1.05
"""The bound is known on a lattice, and must also hold for the pixels between its places and beside its outline."""


def covariance(cells: CellEvidence, mapping: Mapping, freedom: Freedom) -> Array:
    """Of the mapping's terms, and of the clock's in milliseconds."""
    result = vote(cells, mapping, freedom, 1.2)
    left_px = np.minimum(cells.residual_px(result.moves), 3)
    weights = cells.strength * result.trust + 1e-12
    typical_px = np.sqrt(np.average(left_px**2, weights=weights))
    nearness = np.exp(-cdist(cells.points, cells.points, "sqeuclidean") / (2 * _reach_px(mapping) ** 2))
    errors = (_LEAST_SHARED_PX**2 + typical_px**2 / 2) * nearness + np.diag((left_px**2 + typical_px**2) / 2)
    errors += _SWELLING_PX**2 * _stretching(cells.points, weights)
    return result.doubt + sum(gains.T @ errors @ gains for gains in result.gains.transpose(2, 0, 1))


def deviations_px(mapping: Mapping, terms: Array, points: Array, normal: Array | None = None) -> Array:
    """The standard deviation at each point, from the covariance `terms`; only along `normal` if that is given."""
    jacobians = mapping.jacobians(points)
    if normal is not None:
        jacobians = (normal @ jacobians)[:, None]
    return np.sqrt(((jacobians @ terms[:TERMS, :TERMS]) * jacobians).sum(axis=(1, 2)))


@dataclass(frozen=True)
class Bound:
    worst_px: float
    """Over the trusted part of the common view."""
    share: float
    """Of the common view, that is trusted."""
    outline: Array | None
    """Of the trusted part, in event pixels; None if that is all of it."""


def bound(
    kept: Mapping, general: Mapping, terms: Array, limit_px: float, normal: Array | None, rival: Mapping | None
) -> Bound:
    """Bounds the error of `kept`, given the most general fit and its covariance. It is trusted up to `limit_px`.

    `rival` is the mapping that another clock would give, where the recording does not rule that clock out.
    """
    (width, height), step = kept.event_size, max(max(kept.event_size) // _PLACES_ACROSS, 1)
    lattice = pixel_grid((width + 3 * step, height + 3 * step), step) - step
    points = lattice.reshape(-1, 2)
    in_frame = kept.to_frame(points)
    apart = np.array([other.to_event(in_frame) - points for other in (general, rival) if other])
    apart_px = (np.linalg.norm(apart, axis=2) if normal is None else np.abs(apart @ normal)).max(axis=0)
    bounds_px = apart_px + _DEVIATIONS * deviations_px(general, terms, points, normal) + _beyond_px(general, points)
    bounds_px = _BETWEEN_PLACES * np.hypot(bounds_px, _FLOOR_PX)
    is_common = inside(in_frame, kept.frame_size) & inside(points, kept.event_size)
    holds = bounds_px <= limit_px
    if is_common.any() and holds[is_common].all():
        return Bound(float(bounds_px[is_common].max()), 1.0, None)
    picture = holds.reshape(lattice.shape[:2]).astype(np.uint8)
    contours = cv2.findContours(picture, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    if not contours or not is_common.any():
        return Bound(limit_px, 0.0, np.empty((0, 2)))
    largest = cv2.approxPolyDP(max(contours, key=cv2.contourArea), 0.7, True)
    is_trusted = cv2.fillPoly(np.zeros_like(picture), [largest], 1).ravel() > 0
    return Bound(limit_px, float(is_trusted[is_common].mean()), (largest[:, 0] - 1.0) * step)


def _stretching(points: Array, weights: Array) -> Array:
    """The covariance of an error that grows evenly from the middle of the evidence, to 1 at its standard deviation.

    Evidence that is wider than one feature has many, which swell each by itself, so there it counts for less.
    """
    offsets = points - np.average(points, axis=0, weights=weights)
    spread = (offsets.T * weights) @ offsets / weights.sum() + np.eye(2)
    return np.asarray(offsets @ np.linalg.solve(spread + spread @ spread / _FEATURE_PX**2, offsets.T))


def _beyond_px(mapping: Mapping, points: Array) -> Array:
    """A lens is a series that is cut short. What is cut off is taken for a share of its last terms."""
    last = np.zeros(TERMS)
    for lens in (FRAME_LENS, EVENT_LENS):
        last[lens] = mapping.terms[lens] * [0, 1, 0, 0, 1]
    return _CUT_OFF * np.linalg.norm(mapping.jacobians(points) @ last, axis=1)


def _reach_px(mapping: Mapping) -> float:
    return _SHARED_REACH * float(np.hypot(*mapping.event_size))
