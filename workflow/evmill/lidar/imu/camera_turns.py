"""How a camera turned between two frames, from the corners that can be followed from one to the other."""

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.optical_flow import track
from evmill.geometry.transforms import in_front

_LEAST_CORNERS = 30
_NOISE_PX = 0.3
_LEAST_COSINE = 0.4
"""Corners further from a wide lens's axis are left out."""


def camera_turn(first: Array, second: Array, camera: Camera, visible: Array) -> Array | None:
    """Gives `first_R_second` of two grey images as a rotation vector, or None if they do not show it."""
    mask = cv2.erode(visible.astype(np.uint8), np.ones((15, 15), np.uint8))
    corners = cv2.goodFeaturesToTrack(first, 600, 0.005, max(first.shape) / 80, mask=mask)
    if corners is None or len(corners) < _LEAST_CORNERS:
        return None
    starts = corners[:, 0].astype(np.float64)
    flows, is_tracked = track(first, second, starts, 13, levels=4)
    ours = camera.rays(starts[is_tracked])
    theirs = camera.rays((starts + flows)[is_tracked])
    is_ahead = np.minimum(ours[:, 2], theirs[:, 2]) > _LEAST_COSINE
    if is_ahead.sum() < _LEAST_CORNERS:
        return None
    return _turn(in_front(ours[is_ahead]), in_front(theirs[is_ahead]), _NOISE_PX / camera.focal_px)


def _turn(ours: Array, theirs: Array, noise: float) -> Array | None:
    """A pure turn where that explains the corners; else the turn of the epipolar geometry."""
    our_rays, their_rays = (np.column_stack([points, np.ones(len(points))]) for points in (ours, theirs))
    units, weights = [rays / np.linalg.norm(rays, axis=1)[:, None] for rays in (our_rays, their_rays)], None
    for _ in range(6):
        turn = Rotation.align_vectors(*units, weights)[0]
        misfits = np.linalg.norm(turn.apply(units[1]) - units[0], axis=1)
        weights = 1 / (1 + (misfits / max(np.median(misfits), noise)) ** 2) ** 2
    if np.percentile(misfits, 70) < noise:
        return np.asarray(turn.as_rotvec())
    essential, inliers = cv2.findEssentialMat(theirs, ours, np.eye(3), cv2.USAC_ACCURATE, 0.999, 2 * noise)
    if essential is None or essential.shape != (3, 3) or inliers.sum() < max(_LEAST_CORNERS, len(ours) / 2):
        return None
    *rotations, travel = cv2.decomposeEssentialMat(essential)

    def residuals(state: Array) -> Array:
        matrix = np.cross(np.eye(3), state[3:]) @ cv2.Rodrigues(state[:3])[0]
        lines, other_lines = their_rays @ matrix.T, our_rays @ matrix
        slopes = np.sqrt((lines[:, :2] ** 2 + other_lines[:, :2] ** 2).sum(axis=1))
        return np.append((our_rays * lines).sum(axis=1) / (slopes + 1e-12), np.linalg.norm(state[3:]) - 1)

    start = np.concatenate([cv2.Rodrigues(max(rotations, key=np.trace))[0].ravel(), travel.ravel()])
    return np.asarray(least_squares(residuals, start, loss="cauchy", f_scale=noise / 2, max_nfev=15).x[:3])
