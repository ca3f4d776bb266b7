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
from evmill.calibration.fit.cells import CellEvidence
from evmill.calibration.fit.fitting import FreeTerms, solve_step
from evmill.calibration.mapping import EVENT_LENS, FRAME_LENS, TERMS, Mapping
from evmill.geometry.transforms import inside, pixel_grid

_MOST_RESIDUAL_PX = 3
"""A cell's residual counts up to this. Beyond it the cell is an outlier, and its size says nothing."""
_SHARED_REACH = 0.12
"""Cells share their errors over about this share of the image's diagonal."""
_LEAST_SHARED_PX = 0.03
"""The shared error that is assumed even of a fit that leaves no residual."""
_SWELLING_PX = 0.12
"""The standard deviation of how much wider one camera shows a moving feature than the other does."""
_FEATURE_PX = 5
"""The size of one such feature."""
_DEVIATIONS = 2.0
"""The bound lies this many standard deviations out."""
_TRUNCATION_SHARE = 0.04
"""The terms that a lens's series lacks are taken to move a pixel by this share of what its k2 and k3 do."""
_FLOOR_PX = 0.1
"""An error that is added everywhere, in quadrature, for what none of the above covers."""
_PLACES_ACROSS = 120
"""The bound is worked out on a lattice with about this many places along the image's longer side."""
_BETWEEN_PLACES = 1.05
"""A factor on the bound, which must also hold for the pixels between the lattice's places and beside its outline."""
_OUTLINE_SLACK = 0.7
"""The trusted outline may cut corners by this many steps of the lattice, which keeps it short."""


@dataclass(frozen=True)
class ErrorBound:
    """The part of the common view in which a mapping can be trusted, and its worst error there."""

    worst_px: float
    share: float
    """The share of the common view that is trusted."""
    outline: Array | None
    """The corners of the trusted part in event pixels, or None if that is all of the common view."""


def term_covariance(cells: CellEvidence, mapping: Mapping, free: FreeTerms) -> Array:
    """Gives the covariance of the mapping's terms, and of the clock's in milliseconds."""
    solved = solve_step(cells, mapping, free, sigma_px=1.2)
    left_px = np.minimum(cells.residual_px(solved.moves), _MOST_RESIDUAL_PX)
    weights = cells.strength * solved.robust_weights + 1e-12
    typical_px = np.sqrt(np.average(left_px**2, weights=weights))

    # The covariance of the cells' errors, as (cells, cells). It is the same in x and in y.
    reach_px = _SHARED_REACH * float(np.hypot(*mapping.event_size))
    nearness = np.exp(-cdist(cells.points, cells.points, "sqeuclidean") / (2 * reach_px**2))
    shared = (_LEAST_SHARED_PX**2 + typical_px**2 / 2) * nearness
    own = np.diag((left_px**2 + typical_px**2) / 2)
    errors = shared + own + _SWELLING_PX**2 * _swelling_covariance(cells.points, weights)

    by_x, by_y = solved.sensitivity.transpose(2, 0, 1)
    return solved.prior_covariance + (by_x.T @ errors @ by_x + by_y.T @ errors @ by_y)


def deviations_px(mapping: Mapping, covariance: Array, points: Array, normal: Array | None = None) -> Array:
    """Gives the mapping's standard deviation at each point, only along the unit vector `normal` if that is given."""
    jacobians = mapping.jacobians(points)
    if normal is not None:
        jacobians = (normal @ jacobians)[:, None]
    variances = (jacobians @ covariance[:TERMS, :TERMS]) * jacobians
    return np.sqrt(variances.sum(axis=(1, 2)))


def error_bound(
    kept: Mapping, general: Mapping, covariance: Array, limit_px: float, normal: Array | None, rival: Mapping | None
) -> ErrorBound:
    """Bounds the error of `kept`, given the most general fit and its covariance. It is trusted up to `limit_px`.

    `rival` is the mapping that another clock would give, where the recording does not rule that clock out. With
    parallax, only the error along the unit vector `normal` counts.
    """
    width, height = kept.event_size
    step = max(max(kept.event_size) // _PLACES_ACROSS, 1)
    lattice = pixel_grid((width + 3 * step, height + 3 * step), step) - step
    points = lattice.reshape(-1, 2)
    in_frame = kept.to_frame(points)

    others = [general] if rival is None else [general, rival]
    apart = np.array([other.to_event(in_frame) - points for other in others])
    apart_px = np.linalg.norm(apart, axis=2) if normal is None else np.abs(apart @ normal)
    bounds_px = apart_px.max(axis=0) + _DEVIATIONS * deviations_px(general, covariance, points, normal)
    bounds_px = bounds_px + _truncation_px(general, points)
    bounds_px = _BETWEEN_PLACES * np.hypot(bounds_px, _FLOOR_PX)

    is_common = inside(in_frame, kept.frame_size) & inside(points, kept.event_size)
    is_within_limit = bounds_px <= limit_px
    if is_common.any() and is_within_limit[is_common].all():
        return ErrorBound(float(bounds_px[is_common].max()), 1.0, None)

    picture = is_within_limit.reshape(lattice.shape[:2]).astype(np.uint8)
    contours, _ = cv2.findContours(picture, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    if not contours or not is_common.any():
        return ErrorBound(limit_px, 0.0, np.empty((0, 2)))

    largest = cv2.approxPolyDP(max(contours, key=cv2.contourArea), _OUTLINE_SLACK, True)
    is_trusted = cv2.fillPoly(np.zeros_like(picture), [largest], 1).ravel() > 0
    outline = (largest[:, 0] - 1.0) * step  # the lattice starts one step outside the image
    return ErrorBound(limit_px, float(is_trusted[is_common].mean()), outline)


def _swelling_covariance(points: Array, weights: Array) -> Array:
    """Gives the covariance of an error that grows evenly from the middle of the evidence, to 1 at its deviation.

    Evidence that is wider than one feature has many, which swell each by itself, so there it counts for less.
    """
    offsets = points - np.average(points, axis=0, weights=weights)
    spread = (offsets.T * weights) @ offsets / weights.sum() + np.eye(2)
    widened = spread + spread @ spread / _FEATURE_PX**2
    return np.asarray(offsets @ np.linalg.solve(widened, offsets.T))


def _truncation_px(mapping: Mapping, points: Array) -> Array:
    """Gives the error at each point that comes from cutting each lens's series short after k3."""
    last_terms = np.zeros(TERMS)
    for lens in (FRAME_LENS, EVENT_LENS):
        last_terms[lens] = mapping.terms[lens] * [0, 1, 0, 0, 1]  # k2 and k3
    moves_px = mapping.jacobians(points) @ last_terms
    return _TRUNCATION_SHARE * np.linalg.norm(moves_px, axis=1)
