"""What a calibration without a target fits: a homography, and the two lenses.

Little but the difference between the lenses shows in the images. So the mapping as a whole is measured, and neither
lens by itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre, local_scale, map_points

HOMOGRAPHY, FRAME_LENS, EVENT_LENS = slice(0, 8), slice(8, 13), slice(13, 18)
TERMS = 18


@dataclass(frozen=True, eq=False)
class Mapping:
    """Unit coordinates start in the middle of an image, and reach a radius of 1 in its corners."""

    frame_size: Size
    event_size: Size
    terms: Array
    """The first eight entries of the homography from event units to frame units, then k1, k2, p1, p2 and k3 of each
    lens."""

    @staticmethod
    def of(event_H_frame: Array, frame_size: Size, event_size: Size) -> "Mapping":
        units = _unit_H_pixel(frame_size) @ np.linalg.inv(_unit_H_pixel(event_size) @ event_H_frame)
        return Mapping(frame_size, event_size, np.append(units.ravel()[:8] / units[2, 2], np.zeros(TERMS - 8)))

    @cached_property
    def event_H_frame(self) -> Array:
        """Between undistorted pixels."""
        matrix = np.linalg.inv(self._frame_H_event)
        return matrix / abs(matrix[2, 2])

    @cached_property
    def frame_lens(self) -> Camera:
        return Camera.nominal(self.frame_size, tuple(self.terms[FRAME_LENS].tolist()))

    @cached_property
    def event_lens(self) -> Camera:
        return Camera.nominal(self.event_size, tuple(self.terms[EVENT_LENS].tolist()))

    @property
    def scale(self) -> float:
        """Event pixels per frame pixel, in the middle of the frame."""
        return local_scale(self.event_H_frame, centre(self.frame_size))

    def moved(self, step: Array) -> "Mapping":
        return replace(self, terms=self.terms + step)

    def applied_to(self, side: Calibration) -> Calibration:
        return replace(
            side,
            frame_camera=self.frame_lens if self.frame_lens.is_distorted else side.frame_camera,
            event_camera=self.event_lens if self.event_lens.is_distorted else side.event_camera,
            event_H_frame=self.event_H_frame,
            event_T_frame=None,
        )

    def to_frame(self, event_pixels: Array) -> Array:
        return self.frame_lens.distort(map_points(self._frame_H_event, self.event_lens.undistort(event_pixels)))

    def to_event(self, frame_pixels: Array) -> Array:
        return self.event_lens.distort(map_points(self.event_H_frame, self.frame_lens.undistort(frame_pixels)))

    def jacobians(self, event_pixels: Array) -> Array:
        """(points, 2, terms): how far each term moves the frame's picture there, in event pixels. NaN off a lens."""
        rays = map_points(_unit_H_pixel(self.event_size), self.event_lens.undistort(event_pixels))
        matrix = self._units
        seen, lifted = map_points(matrix, rays), np.column_stack([rays, np.ones(len(rays))])
        denominators = (lifted @ matrix[2])[:, None, None]
        by_ray = (matrix[:2, :2] - seen[:, :, None] * matrix[2, :2]) / denominators
        by_entry = np.zeros((len(rays), 2, 8))
        by_entry[:, 0, :3] = by_entry[:, 1, 3:6] = lifted
        by_entry[:, :, 6:] = -seen[:, :, None] * rays[:, None, :]
        back = -_stretches(rays, self.terms[EVENT_LENS]) @ _inverses(by_ray)
        by_frame_lens = _inverses(_stretches(seen, self.terms[FRAME_LENS])) @ _bends(seen)
        moves = [back @ by_entry / denominators, back @ by_frame_lens, _bends(rays)]
        return np.concatenate(moves, axis=2) * np.hypot(*self.event_size) / 2

    @property
    def _units(self) -> Array:
        return np.append(self.terms[HOMOGRAPHY], 1).reshape(3, 3)

    @cached_property
    def _frame_H_event(self) -> Array:
        return np.linalg.inv(_unit_H_pixel(self.frame_size)) @ self._units @ _unit_H_pixel(self.event_size)


def _unit_H_pixel(size: Size) -> Array:
    (cx, cy), radius = centre(size), np.hypot(*size) / 2
    return np.array([[1, 0, -cx], [0, 1, -cy], [0, 0, radius]]) / radius


def _bends(rays: Array) -> Array:
    """(points, 2, 5): what each of OpenCV's coefficients adds to a ray."""
    x, y = rays.T
    r2 = x * x + y * y
    across = [x * r2, x * r2 * r2, 2 * x * y, r2 + 2 * x * x, x * r2 * r2 * r2]
    down = [y * r2, y * r2 * r2, r2 + 2 * y * y, 2 * x * y, y * r2 * r2 * r2]
    return np.array([across, down]).transpose(2, 0, 1)


def _stretches(rays: Array, coefficients: Array) -> Array:
    """(points, 2, 2): the derivative of the bent ray by the straight one."""
    if not coefficients.any():
        return np.broadcast_to(np.eye(2), (len(rays), 2, 2))
    step, here = 1e-5, _bends(rays)
    columns = [(_bends(rays + step * axis) - here) @ coefficients / step for axis in np.eye(2)]
    return np.eye(2) + np.stack(columns, axis=2)


def _inverses(matrices: Array) -> Array:
    """Of 2x2 matrices; NaN for a singular one."""
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    determinants = a * d - b * c
    return (np.array([[d, -b], [-c, a]]) / np.where(determinants == 0, np.nan, determinants)).transpose(2, 0, 1)
