"""A camera and its lens. Its undistorted image has the same size and the same K as its raw image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.transforms import centre, map_points

COEFFICIENT_COUNTS = {"radtan": (4, 5, 8), "equidistant": (4,)}


@dataclass(frozen=True, eq=False)
class Camera:
    size: Size
    K: Array | None = None
    model: str = "radtan"
    coefficients: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    """In OpenCV's order: k1, k2, p1, p2, k3 and on for radtan; k1 to k4 for equidistant."""
    is_nominal: bool = False
    """K only gives the coefficients a centre and a scale, as after a calibration without a target. It measures no
    angle, so nothing may be projected with it."""

    @staticmethod
    def nominal(size: Size, coefficients: tuple[float, ...]) -> "Camera":
        """A lens about the middle of the image, with half of its diagonal for a focal length."""
        (cx, cy), focal_px = centre(size), np.hypot(*size) / 2
        return Camera(size, np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]]), "radtan", coefficients, True)

    @property
    def has_intrinsics(self) -> bool:
        return self.K is not None and not self.is_nominal

    @property
    def is_distorted(self) -> bool:
        return self.K is not None and (self.model == "equidistant" or any(self.coefficients))

    def distort(self, pixels: Array) -> Array:
        """Raw pixels of undistorted ones, shape (..., 2); NaN where the lens model folds back on itself."""
        if self.K is None or not self.is_distorted:
            return pixels
        rays = map_points(np.linalg.inv(self.K), pixels)
        bent = self._bend(rays)
        bent[np.hypot(rays[..., 0], rays[..., 1]) > self._fold_radius] = np.nan
        return map_points(self.K, bent)

    def undistort(self, pixels: Array) -> Array:
        """The inverse of `distort`; NaN where there is none."""
        if self.K is None or not self.is_distorted:
            return pixels
        target = map_points(np.linalg.inv(self.K), pixels)
        rays, step = target.copy(), 1e-6
        with np.errstate(all="ignore"):
            for _ in range(20):  # Newton's method; OpenCV's fixed-point loop stops pixels short in strong corners
                bent = self._bend(rays)
                if not (np.abs(target - bent) > 1e-10).any():
                    break
                a, c = np.moveaxis(self._bend(rays + np.array([step, 0])) - bent, -1, 0) / step
                b, d = np.moveaxis(self._bend(rays + np.array([0, step])) - bent, -1, 0) / step
                ex, ey = np.moveaxis(target - bent, -1, 0)
                rays += np.stack([d * ex - b * ey, a * ey - c * ex], axis=-1) / (a * d - b * c)[..., None]
            solved = np.abs(self._bend(rays) - target).max(axis=-1) < 1e-6
        rays[~solved | (np.hypot(rays[..., 0], rays[..., 1]) > self._fold_radius)] = np.nan
        return map_points(self.K, rays)

    def _bend(self, rays: Array) -> Array:
        x, y = rays[..., 0], rays[..., 1]
        r2 = x * x + y * y
        if self.model == "equidistant":
            radius = np.maximum(np.sqrt(r2), 1e-12)
            angle = np.arctan(radius)
            return rays * (angle * np.polyval([*self.coefficients[::-1], 1], angle**2) / radius)[..., None]
        k1, k2, p1, p2, k3, k4, k5, k6 = (*self.coefficients, 0, 0, 0, 0)[:8]
        gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        bent_x = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        bent_y = y * gain + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
        return np.stack([bent_x, bent_y], axis=-1)

    @cached_property
    def _fold_radius(self) -> float:
        """The tangent of the angle past which rays further out land further in."""
        radii = np.tan(np.radians(np.linspace(0, 89, 2000)))
        bent = self._bend(np.column_stack([radii, np.zeros_like(radii)]))[:, 0]
        turns = np.flatnonzero(np.diff(bent) <= 0)
        return float(radii[turns[0]] if len(turns) else radii[-1])
