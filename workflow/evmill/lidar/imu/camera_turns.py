"""Measures how a camera turned between two frames, from the corners that can be followed from one to the other."""

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.optical_flow import track
from evmill.geometry.transforms import homogeneous, in_front

_BORDER_PX = 15
"""A corner must have a visible square of this side around it. The mask's own edge stands still in the picture."""
_MOST_CORNERS = 600
"""No more corners than this are followed, which bounds the time of a frame."""
_CORNER_QUALITY = 0.005
"""A corner must have this share of the strongest one's response."""
_CORNERS_ACROSS = 80
"""Corners lie so far apart that no more than this many fit along the picture's longer side."""
_LEAST_CORNERS = 30
"""With fewer corners, no turn is given."""
_NOISE_PX = 0.3
"""The error that is expected of a followed corner."""
_LEAST_COSINE = 0.4
"""Corners further from a wide lens's axis are left out."""
_REWEIGHTING_ROUNDS = 6
"""A pure turn is fitted this often, every time with less weight on the corners that misfit."""
_EXPLAINED_PERCENT = 70
"""A pure turn is taken if it puts this many of the corners within the noise. The rest may be near, or moving."""


def camera_turn(first: Array, second: Array, camera: Camera, visible: Array) -> Array | None:
    """Gives `first_R_second` of two grey images as a rotation vector, or None if they do not show it."""
    mask = cv2.erode(visible.astype(np.uint8), np.ones((_BORDER_PX, _BORDER_PX), np.uint8))
    spacing_px = max(first.shape) / _CORNERS_ACROSS
    corners = cv2.goodFeaturesToTrack(first, _MOST_CORNERS, _CORNER_QUALITY, spacing_px, mask=mask)
    if corners is None or len(corners) < _LEAST_CORNERS:
        return None

    starts = corners[:, 0].astype(np.float64)
    flows, is_tracked = track(first, second, starts, window_px=13, levels=4)
    first_rays = camera.rays(starts[is_tracked])
    second_rays = camera.rays((starts + flows)[is_tracked])
    is_ahead = np.minimum(first_rays[:, 2], second_rays[:, 2]) > _LEAST_COSINE
    if is_ahead.sum() < _LEAST_CORNERS:
        return None

    first_points = in_front(first_rays[is_ahead])
    second_points = in_front(second_rays[is_ahead])
    noise_rad = _NOISE_PX / camera.focal_px
    turn = _pure_turn(first_points, second_points, noise_rad)
    if turn is None:
        return _epipolar_turn(first_points, second_points, noise_rad)
    return turn


def _pure_turn(first: Array, second: Array, noise_rad: float) -> Array | None:
    """Gives the turn that explains points on the plane z = 1 without any travel, or None if there is none."""
    first_rays = _unit_rays(first)
    second_rays = _unit_rays(second)
    weights = None
    for _ in range(_REWEIGHTING_ROUNDS):
        turn = Rotation.align_vectors(first_rays, second_rays, weights)[0]
        misfits_rad = np.linalg.norm(turn.apply(second_rays) - first_rays, axis=1)
        scale_rad = max(np.median(misfits_rad), noise_rad)
        weights = 1 / (1 + (misfits_rad / scale_rad) ** 2) ** 2
    if np.percentile(misfits_rad, _EXPLAINED_PERCENT) < noise_rad:
        return np.asarray(turn.as_rotvec())
    return None


def _epipolar_turn(first: Array, second: Array, noise_rad: float) -> Array | None:
    """Gives the turn of the essential matrix between points on the plane z = 1, or None if under half of them fit."""
    essential, inliers = cv2.findEssentialMat(second, first, np.eye(3), cv2.USAC_ACCURATE, 0.999, 2 * noise_rad)
    if essential is None or essential.shape != (3, 3):
        return None
    if inliers.sum() < max(_LEAST_CORNERS, len(first) / 2):
        return None
    first_rays = homogeneous(first)
    second_rays = homogeneous(second)

    def residuals(state: Array) -> Array:
        """Gives Sampson's distances for a turn and a travel, and how far that travel is from unit length."""
        rotvec, travel = np.split(state, 2)
        matrix = np.cross(np.eye(3), travel) @ cv2.Rodrigues(rotvec)[0]
        first_lines = second_rays @ matrix.T
        second_lines = first_rays @ matrix
        slopes = np.sqrt((first_lines[:, :2] ** 2 + second_lines[:, :2] ** 2).sum(axis=1))
        distances = (first_rays * first_lines).sum(axis=1) / (slopes + 1e-12)
        return np.append(distances, np.linalg.norm(travel) - 1)

    *rotations, direction = cv2.decomposeEssentialMat(essential)
    smaller = max(rotations, key=np.trace)
    start = np.concatenate([cv2.Rodrigues(smaller)[0].ravel(), direction.ravel()])
    fit = least_squares(residuals, start, loss="cauchy", f_scale=noise_rad / 2, max_nfev=15)
    return np.asarray(fit.x[:3])


def _unit_rays(points: Array) -> Array:
    rays = homogeneous(points)
    return rays / np.linalg.norm(rays, axis=1)[:, None]
