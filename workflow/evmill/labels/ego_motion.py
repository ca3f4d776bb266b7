"""What a camera's own travel does to the picture of a still scene, fitted to the optical flow of the background."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from evmill.arrays import Array


@dataclass(frozen=True)
class EgoMotion:
    """Points and flows are in normalised camera coordinates, and inverse depths in units of the distance travelled."""

    direction: Array
    turn: Array
    ground: Array | None
    """Inverse depth of the road at (x, y) is `ground @ (x, y, 1)`."""

    def split(self, points: Array, flows: Array) -> tuple[Array, Array, Array]:
        """The flow along the way that still things go, the flow across it, and the flow per unit of inverse depth."""
        return _split(points, flows, self.direction, self.turn)

    def inverse_depth_at(self, foot: Array) -> float:
        """Of a point of the road in the first frame, half way to the second. 0 if the road is not known there."""
        if self.ground is None:
            return 0
        at_first = float(np.clip(self.ground @ [*foot, 1], 0, 1))
        return float(at_first / (1 - at_first * self.direction[2] / 2))


def fit_ego_motion(points: Array, flows: Array, noise: float) -> EgoMotion:
    def across(values: Array) -> Array:
        return _split(points, flows, _direction(values[:2]), values[2:])[1]

    starts = [np.array([yaw, 0, 0, 0, 0]) for yaw in (0, 1.5)]
    fits = [
        least_squares(across, start, loss="cauchy", f_scale=noise, x_scale=[1, 1, 0.01, 0.01, 0.01], max_nfev=25)
        for start in starts
    ]
    values = min(fits, key=lambda fit: fit.cost).x
    direction = _direction(values[:2])
    along, off, lever = _split(points, flows, direction, values[2:])
    sign = 1.0 if np.median(along) >= 0 else -1.0
    usable = (np.abs(off) < 3 * noise) & (lever > 0.05) & (points[:, 1] > 0.04)
    return EgoMotion(sign * direction, values[2:], _ground(points[usable], (sign * along / lever)[usable], direction))


def _direction(angles: Array) -> Array:
    yaw, pitch = angles
    return np.array([np.sin(yaw) * np.cos(pitch), np.sin(pitch), np.cos(yaw) * np.cos(pitch)])


def _split(points: Array, flows: Array, direction: Array, turn: Array) -> tuple[Array, Array, Array]:
    x, y = points.T
    a, b, c = turn
    u, v = flows[:, 0] - (a * x * y - b * (1 + x * x) + c * y), flows[:, 1] - (a * (1 + y * y) - b * x * y - c * x)
    dx, dy = x * direction[2] - direction[0], y * direction[2] - direction[1]
    lever = np.hypot(dx, dy) + 1e-9
    return (u * dx + v * dy) / lever, (u * dy - v * dx) / lever, lever


def _ground(points: Array, inverse_depths: Array, direction: Array) -> Array | None:
    """The level plane that most points below the horizon lie on, by RANSAC."""
    if len(points) < 12:
        return None
    design = np.column_stack([points, np.ones(len(points))])
    picks = np.random.default_rng(0).integers(0, len(points), (100, 3))
    planes = (np.linalg.pinv(design[picks]) @ inverse_depths[picks, None])[..., 0]
    planes = planes[(planes[:, 1] > 0) & (np.abs(planes[:, 0]) < 0.2 * planes[:, 1])]
    fitting = np.abs(planes @ design.T - inverse_depths) < 0.08 * inverse_depths
    if not len(planes) or fitting.sum(axis=1).max() < 8:
        return None
    inliers = fitting[fitting.sum(axis=1).argmax()]
    # The camera travels along the road, so the road's horizon passes through the point that it heads for.
    along_road = np.linalg.svd(direction[None])[2][1:]
    relative = design[inliers] @ along_road.T / inverse_depths[inliers, None]
    return np.asarray(np.linalg.lstsq(relative, np.ones(inliers.sum()))[0] @ along_road)
