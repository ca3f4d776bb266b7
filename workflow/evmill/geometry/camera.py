"""A camera and its lens. Its undistorted image has the same size and the same K as its raw image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry import lenses
from evmill.geometry.orientation import Flip, Orientation
from evmill.geometry.transforms import centre, homogeneous, in_front, inside, map_points, pixel_grid

_NEWTON_ROUNDS = 20
_NEWTON_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Camera:
    size: Size
    K: Array | None = None
    """A negative focal length stands for a picture that is mirrored, as behind a beam splitter."""
    model: str = "radtan"
    coefficients: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    """`lenses.COEFFICIENT_COUNTS` gives their order."""
    is_nominal: bool = False
    """K only gives the coefficients a centre and a scale, as after a calibration without a target. It measures no
    angle, so nothing may be projected with it."""

    @staticmethod
    def nominal(size: Size, coefficients: tuple[float, ...]) -> "Camera":
        """Makes a lens about the middle of the image, with half of its diagonal for a focal length."""
        cx, cy = centre(size)
        focal_px = np.hypot(*size) / 2
        return Camera(size, np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]]), "radtan", coefficients, True)

    @property
    def has_intrinsics(self) -> bool:
        return self.K is not None and not self.is_nominal

    @property
    def is_distorted(self) -> bool:
        return self.K is not None and (self.model != "radtan" or any(self.coefficients))

    @property
    def focal_px(self) -> float:
        assert self.K is not None
        return abs(float(self.K[0, 0]))

    @property
    def flip(self) -> Flip | None:
        """The flip that would undo a mirror in the camera's path of light."""
        if self.K is None or min(self.K[0, 0], self.K[1, 1]) > 0:
            return None
        return "horizontal" if self.K[0, 0] < 0 else "vertical"

    def flipped(self, flip: Flip | None) -> "Camera":
        """Gives the camera whose picture is this one's, flipped."""
        return self if self.K is None else replace(self, K=Orientation(flip).matrix(self.size) @ self.K)

    def kept_share(self) -> float:
        """Gives the share of the raw image's pixels that the undistorted image holds."""
        pixels = pixel_grid(self.size, max(self.size) // 64 + 1)
        is_seen = np.isfinite(self.lift(pixels)[..., 0])
        return float(inside(self.undistort(pixels), self.size)[is_seen].mean())

    def project(self, points: Array) -> Array:
        """Gives the raw pixels of points of shape (..., 3) in the camera's axes, or NaN where it cannot see them."""
        assert self.K is not None
        flat = lenses.flatten(self.model, points)
        if self.is_distorted:
            is_folded = np.hypot(flat[..., 0], flat[..., 1]) > self._widest
            flat = self._bend(flat)
            flat[is_folded] = np.nan
        return flat @ self.K[:2, :2].T + self.K[:2, 2]

    def rays(self, pixels: Array) -> Array:
        """Gives the unit vector along which each raw pixel looks, or NaN where the lens model has none."""
        assert self.K is not None
        flat = map_points(np.linalg.inv(self.K), pixels)
        rays = lenses.unflatten(self.model, self._unbend(flat) if self.is_distorted else flat)
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    def lift(self, pixels: Array) -> Array:
        """Undistorts raw pixels to homogeneous ones, whose last number is negative for a ray from behind."""
        return self.rays(pixels) @ self.K.T if self.K is not None and self.is_distorted else homogeneous(pixels)

    def lower(self, lifted: Array) -> Array:
        """Gives the raw pixels of homogeneous undistorted ones. It is the inverse of `lift`."""
        if self.K is None or not self.is_distorted:
            return in_front(lifted)
        return self.project(lifted @ np.linalg.inv(self.K).T)

    def distort(self, pixels: Array) -> Array:
        """Gives the raw pixels of undistorted ones, of shape (..., 2), or NaN where the lens folds back on itself."""
        return self.lower(homogeneous(pixels)) if self.is_distorted else pixels

    def undistort(self, pixels: Array) -> Array:
        """Gives the undistorted pixels of raw ones, or NaN where there are none."""
        return in_front(self.lift(pixels)) if self.is_distorted else pixels

    @cached_property
    def pixel_rays(self) -> Array:
        """The unit ray of every pixel, of shape (rows, columns, 3)."""
        return self.rays(pixel_grid(self.size)).astype(np.float32)

    @cached_property
    def _widest(self) -> float:
        return lenses.widest(self.model, self.coefficients)

    def _bend(self, flat: Array) -> Array:
        return lenses.bend(self.model, self.coefficients, flat)

    def _unbend(self, target: Array) -> Array:
        """Inverts the lens by Newton's method. OpenCV's fixed-point loop stops pixels short in strong corners."""
        flat = target.copy()
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_ROUNDS):
                bent = self._bend(flat)
                if not (np.abs(target - bent) > 1e-10).any():
                    break
                a, c = np.moveaxis(self._bend(flat + np.array([_NEWTON_STEP, 0])) - bent, -1, 0) / _NEWTON_STEP
                b, d = np.moveaxis(self._bend(flat + np.array([0, _NEWTON_STEP])) - bent, -1, 0) / _NEWTON_STEP
                miss_x, miss_y = np.moveaxis(target - bent, -1, 0)
                step = np.stack([d * miss_x - b * miss_y, a * miss_y - c * miss_x], axis=-1)
                flat += step / (a * d - b * c)[..., None]
            is_solved = np.abs(self._bend(flat) - target).max(axis=-1) < 1e-6
        flat[~is_solved | (np.hypot(flat[..., 0], flat[..., 1]) > self._widest)] = np.nan
        return flat
