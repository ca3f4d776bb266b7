"""Refines the rotation between a LiDAR and a camera by aligning depth and intensity edges with the images.

Translation stays as given: a drawing has it to a centimetre, and distant edges say almost nothing about it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from evmill.arrays import Array
from evmill.geometry.transforms import inside, rigid

_LEAST_GAIN = 0.05
_LEAST_SCORE = 0.1
_SEARCH_DEG = np.arange(-3, 3.1, 1.0)


@dataclass(frozen=True)
class Refinement:
    turn: Array
    """4x4, to apply to points in the camera's frame; the identity if the guess was kept."""
    angle_deg: float
    score_before: float
    score_after: float
    """Both on the half of the points that the fit did not see."""


def _pixels(projection: Array, points: Array) -> Array:
    seen = points @ projection.T
    return seen[..., :2] / np.maximum(seen[..., 2:], 0.1)


class _Edges:
    """Pairs of neighbouring points of one sweep, with how much depth and intensity change between them."""

    def __init__(self, points: Array, intensity: Array, grey: Array, K: Array) -> None:
        is_seen = inside(_pixels(K, points), grey.shape[::-1]) & (points[:, 2] > 2)
        points, intensity = points[is_seen], intensity[is_seen]
        self._K, self._log = K, np.log(grey.astype(np.float32) + 20)
        ranges_m = np.linalg.norm(points, axis=1)
        rays = points / ranges_m[:, None]
        self.count = 0
        if len(points) < 200:
            return
        distances, neighbours = KDTree(rays).query(rays, 3)
        ours, theirs = np.repeat(np.arange(len(points)), 2), neighbours[:, 1:].ravel()
        keep = (distances[:, 1:].ravel() < 0.012) & (ranges_m[ours] <= ranges_m[theirs])
        ours, theirs = ours[keep], theirs[keep]
        # Both ends lie at the nearer range, so that the pair straddles the near object's outline from any viewpoint.
        self._ends = np.stack([points[ours], rays[theirs] * ranges_m[ours, None]]).astype(np.float32)
        jumps = ranges_m[theirs] / ranges_m[ours] - 1
        self._depth_edges = np.clip((jumps - 0.05) / 0.2, 0, 1)
        levels = np.log(intensity + 0.1 * intensity.mean() + 1e-6)
        self._intensity_steps = np.clip(levels[theirs] - levels[ours], -1, 1) * (jumps < 0.05)
        self.halves = (np.floor(np.degrees(np.arctan2(points[ours, 0], points[ours, 2])) / 4) % 2).astype(bool)
        self.count = len(ours)

    def smooth(self, sigma_deg: float) -> None:
        sigma = max(np.radians(sigma_deg) * self._K[0, 0], 0.6)
        self._blurred = cv2.GaussianBlur(self._log, (0, 0), sigma)
        fine = cv2.GaussianBlur(self._log, (0, 0), max(sigma / 3, 0.6))
        edges = cv2.GaussianBlur(np.sqrt(np.abs(cv2.Sobel(fine, -1, 1, 0))), (0, 0), sigma)
        self._edges = edges - cv2.blur(edges, (2 * round(4 * sigma) + 1,) * 2)

    def terms(self, rotation: Array, rows: Array) -> Array:
        """For each of the two cues, the sums that make its correlation."""
        pixels = _pixels((self._K @ rotation).astype(np.float32), self._ends[:, rows])
        first, second = cv2.remap(self._blurred, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        edges = cv2.remap(self._edges, pixels.mean(axis=0)[None], None, cv2.INTER_LINEAR)[0]
        steps = second - first
        cues = (self._intensity_steps[rows], steps / np.sqrt(np.abs(steps) + 0.01)), (self._depth_edges[rows], edges)
        return np.array([[a @ b, a @ a, b @ b] for a, b in cues])


def refine_rotation(views: Sequence[tuple[Array, Array, Array]], K: Array) -> Refinement:
    """A view is one sweep's still points, in the camera's frame by the guess, their intensities and the image."""
    edges = [found for view in views if (found := _Edges(*view, K)).count]
    if not edges:
        return Refinement(np.eye(4), 0, 0, 0)

    def score(angles_deg: Array, half: bool | None, most: int) -> float:
        rotation = cv2.Rodrigues(np.radians(angles_deg))[0]
        total = np.zeros((2, 3))
        for view in edges:
            rows = np.flatnonzero(view.halves == half) if half is not None else np.arange(view.count)
            total += view.terms(rotation, rows[:: len(rows) // most + 1]) if len(rows) else 0
        return float((total[:, 0] / np.sqrt(total[:, 1] * total[:, 2] + 1e-12)).sum())

    def polish(start: Array, sigma_deg: float, half: bool | None) -> Array:
        options = {"initial_simplex": start + sigma_deg * np.eye(4, 3, -1), "xatol": 0.01, "fatol": 1e-4, "maxfev": 120}
        return minimize(lambda angles: -score(angles, half, 30_000), start, method="Nelder-Mead", options=options).x

    for view in edges:
        view.smooth(0.6)
    grid = sorted(map(np.array, product(_SEARCH_DEG, repeat=3)), key=lambda angles: -score(angles, False, 8000))
    candidates = [np.zeros(3), *grid[:6]]
    for sigma_deg in (0.6, 0.25, 0.1):
        for view in edges:
            view.smooth(sigma_deg)
        candidates = sorted(
            (polish(start, sigma_deg, False) for start in candidates), key=lambda a: -score(a, False, 30_000)
        )[:2]
    before, after = score(np.zeros(3), True, 30_000), score(candidates[0], True, 30_000)
    if after < max(before + _LEAST_GAIN * abs(before), _LEAST_SCORE):
        return Refinement(np.eye(4), 0, round(before, 4), round(before, 4))
    best = polish(candidates[0], 0.1, None)
    return Refinement(
        rigid(cv2.Rodrigues(np.radians(best))[0]),
        round(float(np.linalg.norm(best)), 3),
        round(before, 4),
        round(after, 4),
    )
