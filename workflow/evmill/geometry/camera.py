"""A camera and its lens.

The raw image is what the sensor records. The undistorted image has the same size and the same K, and no distortion.
The camera's axes are x to the right, y down and z ahead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry import lenses
from evmill.geometry.orientation import Flip, Orientation
from evmill.geometry.transforms import centre, homogeneous, in_front, inside, map_points, pixel_grid

_NEWTON_ROUNDS = 20
"""The most rounds of Newton's method. A pixel that has no ray would never converge."""
_NEWTON_STEP = 1e-6
"""The step of the finite differences that give the lens's derivative, in focal lengths."""
_CONVERGED = 1e-10
"""Newton's method stops early once every point misses its target by less than this many focal lengths."""
_SOLVED = 1e-6
"""A point that still misses its target by this many focal lengths at the end has no ray."""
_PROBES_ACROSS = 64
"""About this many pixels along the longer side are tried to measure how much of the image undistortion keeps."""


@dataclass(frozen=True, eq=False)
class Camera:
    """A camera's image size and, where they are known, its intrinsics and its lens."""

    size: Size
    K: Array | None = None
    """The 3x3 intrinsics. A negative focal length stands for a picture that is mirrored, as behind a beam splitter."""
    model: str = "radtan"
    coefficients: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    """The lens model's coefficients. `lenses.COEFFICIENT_COUNTS` gives their order."""
    is_nominal: bool = False
    """K only gives the coefficients a centre and a scale, as after a calibration without a target. It measures no
    angle, so nothing may be projected with it."""

    @staticmethod
    def nominal(size: Size, coefficients: tuple[float, ...]) -> "Camera":
        """Makes a lens about the middle of the image, with half of its diagonal for a focal length."""
        cx, cy = centre(size)
        focal_px = np.hypot(*size) / 2
        K = np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]])
        return Camera(size, K, "radtan", coefficients, is_nominal=True)

    @property
    def has_intrinsics(self) -> bool:
        """Tells whether K is known and measures true angles."""
        return self.K is not None and not self.is_nominal

    @property
    def is_distorted(self) -> bool:
        """Tells whether the raw image differs from the undistorted one."""
        return self.K is not None and (self.model != "radtan" or any(self.coefficients))

    @property
    def focal_px(self) -> float:
        """Gives the horizontal focal length, which is positive for a mirrored camera too."""
        assert self.K is not None
        return abs(float(self.K[0, 0]))

    @property
    def flip(self) -> Flip | None:
        """Gives the flip that would undo a mirror in the camera's path of light, or None if there is no mirror."""
        if self.K is None or min(self.K[0, 0], self.K[1, 1]) > 0:
            return None
        return "horizontal" if self.K[0, 0] < 0 else "vertical"

    def flipped(self, flip: Flip | None) -> "Camera":
        """Gives the camera whose picture is this one's, flipped."""
        if self.K is None:
            return self
        return replace(self, K=Orientation(flip).matrix(self.size) @ self.K)

    def kept_share(self) -> float:
        """Gives the share of the raw image's pixels that the undistorted image holds."""
        pixels = pixel_grid(self.size, max(self.size) // _PROBES_ACROSS + 1)
        has_ray = np.isfinite(self.lift(pixels)[..., 0])
        is_kept = inside(self.undistort(pixels), self.size)
        return float(is_kept[has_ray].mean())

    def project(self, points: Array) -> Array:
        """Gives the raw pixels of points of shape (..., 3) in the camera's axes, or NaN where it cannot see them."""
        assert self.K is not None
        flat = lenses.flatten(self.model, points)
        if self.is_distorted:
            is_folded = self._is_folded(flat)
            flat = self._bend(flat)
            flat[is_folded] = np.nan
        pixels = flat @ self.K[:2, :2].T
        pixels[..., 0] += self.K[0, 2]  # adding rows of two at once takes several times as long
        pixels[..., 1] += self.K[1, 2]
        return np.asarray(pixels)

    def rays(self, pixels: Array) -> Array:
        """Gives the unit vector along which each raw pixel looks, or NaN where the lens model has none."""
        assert self.K is not None
        flat = map_points(np.linalg.inv(self.K), pixels)
        if self.is_distorted:
            flat = self._unbend(flat)
        rays = lenses.unflatten(self.model, flat)
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    def lift(self, pixels: Array) -> Array:
        """Undistorts raw pixels to homogeneous ones, whose last number is negative for a ray from behind."""
        if self.K is None or not self.is_distorted:
            return homogeneous(pixels)
        return self.rays(pixels) @ self.K.T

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
        """Gives the unit ray of every pixel, of shape (rows, columns, 3)."""
        return self.rays(pixel_grid(self.size)).astype(np.float32)

    @cached_property
    def _widest(self) -> float:
        return lenses.widest(self.model, self.coefficients)

    def _is_folded(self, flat: Array) -> Array:
        """Tells for each flattened ray whether it lies so far out that the lens model bends it back inwards."""
        return np.hypot(flat[..., 0], flat[..., 1]) > self._widest

    def _bend(self, flat: Array) -> Array:
        return lenses.bend(self.model, self.coefficients, flat)

    def _unbend(self, target: Array) -> Array:
        """Inverts the lens by Newton's method. OpenCV's fixed-point loop stops pixels short in strong corners."""
        flat = target.copy()
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_ROUNDS):
                bent = self._bend(flat)
                if not (np.abs(target - bent) > _CONVERGED).any():
                    break
                flat += self._newton_step(flat, bent, target)
            is_solved = np.abs(self._bend(flat) - target).max(axis=-1) < _SOLVED

        flat[~is_solved | self._is_folded(flat)] = np.nan
        return flat

    def _newton_step(self, flat: Array, bent: Array, target: Array) -> Array:
        """Solves [[a, b], [c, d]] @ step = target - bent, where the matrix is the lens's derivative at `flat`."""
        a, c = self._derivative(flat, bent, np.array([_NEWTON_STEP, 0]))
        b, d = self._derivative(flat, bent, np.array([0, _NEWTON_STEP]))
        miss_x, miss_y = np.moveaxis(target - bent, -1, 0)
        step = np.stack([d * miss_x - b * miss_y, a * miss_y - c * miss_x], axis=-1)
        return step / (a * d - b * c)[..., None]

    def _derivative(self, flat: Array, bent: Array, nudge: Array) -> Array:
        """Gives how fast the bent x and y change along one axis of the flattened rays, as (2, ...)."""
        return np.moveaxis(self._bend(flat + nudge) - bent, -1, 0) / _NEWTON_STEP
