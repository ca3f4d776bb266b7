"""Defines the model that a calibration without a target fits: a homography, and the two lenses.

Little but the difference between the lenses shows in the images. So the mapping as a whole is measured, and neither
lens by itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import OFF_IMAGE, centre, homogeneous, local_scale, map_points, pixel_grid, resizing

TERMS = 18
"""The number of a mapping's terms."""
HOMOGRAPHY = slice(0, 8)
"""The terms that hold the homography from event units to frame units, row by row. Its ninth entry is 1."""
FRAME_LENS = slice(8, 13)
"""The terms that hold k1, k2, p1, p2 and k3 of the frame camera's lens."""
EVENT_LENS = slice(13, 18)
"""The same for the event camera's lens."""

_KNOT_STEP_PX = 4
"""A map for `cv2.remap` is worked out at knots this far apart. A mapping is smooth enough to be interpolated."""
_FARTHEST_PX = 30_000
"""Such a map is cut off here, since OpenCV holds its places in 16 bits."""


@dataclass(frozen=True, eq=False)
class Mapping:
    """Takes pixels between the two cameras, through one lens, a homography and the other lens.

    Its terms are in unit coordinates, which start in the middle of an image and reach a radius of 1 in its corners.
    """

    frame_size: Size
    event_size: Size
    terms: Array

    @staticmethod
    def of(event_H_frame: Array, frame_size: Size, event_size: Size) -> "Mapping":
        """Makes the mapping of a homography between pixels, without lenses."""
        unit_H_frame = _unit_H_pixel(event_size) @ event_H_frame
        matrix = _unit_H_pixel(frame_size) @ np.linalg.inv(unit_H_frame)
        terms = np.zeros(TERMS)
        terms[HOMOGRAPHY] = matrix.ravel()[:8] / matrix[2, 2]
        return Mapping(frame_size, event_size, terms)

    @cached_property
    def event_H_frame(self) -> Array:
        """Gives the homography between the two cameras' undistorted pixels."""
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
        """Gives the event pixels per frame pixel, in the middle of the frame."""
        return local_scale(self.event_H_frame, centre(self.frame_size))

    @property
    def determinant(self) -> float:
        """Gives the determinant of the homography's linear part, in unit coordinates. It is negative for a mirror."""
        (a, b), (c, d) = self._unit_homography[:2, :2]
        return a * d - b * c

    def moved(self, step: Array) -> "Mapping":
        """Gives the mapping with `step` added to its terms."""
        return replace(self, terms=self.terms + step)

    def without_lenses(self) -> "Mapping":
        """Gives the mapping of this one's homography alone."""
        return Mapping.of(self.event_H_frame, self.frame_size, self.event_size)

    def applied_to(self, side: Calibration) -> Calibration:
        """Gives a calibration this homography, and each lens that was fitted. A stated pose no longer holds."""
        return replace(
            side,
            frame_camera=self.frame_lens if self.frame_lens.is_distorted else side.frame_camera,
            event_camera=self.event_lens if self.event_lens.is_distorted else side.event_camera,
            event_H_frame=self.event_H_frame,
            event_T_frame=None,
        )

    def to_frame(self, event_pixels: Array) -> Array:
        """Gives the frame pixels of event pixels of shape (..., 2), or NaN where there are none."""
        straight = self.event_lens.undistort(event_pixels)
        return self.frame_lens.distort(map_points(self._frame_H_event, straight))

    def to_event(self, frame_pixels: Array) -> Array:
        """Gives the event pixels of frame pixels of shape (..., 2), or NaN where there are none."""
        straight = self.frame_lens.undistort(frame_pixels)
        return self.event_lens.distort(map_points(self.event_H_frame, straight))

    def frame_map(self, event_size: Size, frame_size: Size) -> Array:
        """Gives each event pixel's place in the frame for `cv2.remap`, where the images are resized to these sizes."""
        width, height = event_size
        step = _KNOT_STEP_PX
        # A margin of one knot lets the border be interpolated too.
        knots = pixel_grid((width + 2 * step, height + 2 * step), step) - (step + 1) / 2
        in_frame = self.to_frame(map_points(resizing(event_size, self.event_size), knots))
        at_knots = map_points(resizing(self.frame_size, frame_size), in_frame).astype(np.float32)

        places = cv2.resize(at_knots, None, fx=step, fy=step)
        places = places[step : step + height, step : step + width]
        return np.clip(np.nan_to_num(places, nan=OFF_IMAGE), OFF_IMAGE, _FARTHEST_PX)

    def jacobians(self, event_pixels: Array) -> Array:
        """Gives how far each term moves the frame's picture at each point, in event pixels, as (points, 2, terms).

        It is NaN at a point that a lens cannot undistort.
        """
        matrix = self._unit_homography
        event_rays = map_points(_unit_H_pixel(self.event_size), self.event_lens.undistort(event_pixels))
        frame_rays = map_points(matrix, event_rays)
        lifted = homogeneous(event_rays)
        depths = (lifted @ matrix[2])[:, None, None]

        # How the frame's ray follows the event's ray, and how it follows each entry of the homography.
        by_event_ray = (matrix[:2, :2] - frame_rays[:, :, None] * matrix[2, :2]) / depths
        by_entry = np.zeros((len(event_rays), 2, 8))
        by_entry[:, 0, :3] = lifted
        by_entry[:, 1, 3:6] = lifted
        by_entry[:, :, 6:] = -frame_rays[:, :, None] * event_rays[:, None, :]

        # A term that moves the frame's ray one way moves the frame's picture on the events the other way.
        onto_events = -_lens_derivatives(event_rays, self.terms[EVENT_LENS]) @ _inverses(by_event_ray)
        through_frame_lens = _inverses(_lens_derivatives(frame_rays, self.terms[FRAME_LENS]))
        by_frame_lens = through_frame_lens @ _distortion_basis(frame_rays)

        moves = [
            onto_events @ by_entry / depths,
            onto_events @ by_frame_lens,
            _distortion_basis(event_rays),
        ]
        return np.concatenate(moves, axis=2) * np.hypot(*self.event_size) / 2

    @property
    def _unit_homography(self) -> Array:
        return np.append(self.terms[HOMOGRAPHY], 1).reshape(3, 3)

    @cached_property
    def _frame_H_event(self) -> Array:
        frame_H_unit = np.linalg.inv(_unit_H_pixel(self.frame_size))
        return frame_H_unit @ self._unit_homography @ _unit_H_pixel(self.event_size)


def _unit_H_pixel(size: Size) -> Array:
    """Gives the homography from an image's pixels to its unit coordinates."""
    cx, cy = centre(size)
    radius = np.hypot(*size) / 2
    return np.array([[1, 0, -cx], [0, 1, -cy], [0, 0, radius]]) / radius


def _distortion_basis(rays: Array) -> Array:
    """Gives what one unit of each of k1, k2, p1, p2 and k3 adds to each ray, as (points, 2, 5)."""
    x, y = rays.T
    r2 = x * x + y * y
    across = [
        x * r2,
        x * r2 * r2,
        2 * x * y,
        r2 + 2 * x * x,
        x * r2 * r2 * r2,
    ]
    down = [
        y * r2,
        y * r2 * r2,
        r2 + 2 * y * y,
        2 * x * y,
        y * r2 * r2 * r2,
    ]
    return np.array([across, down]).transpose(2, 0, 1)


def _lens_derivatives(rays: Array, coefficients: Array) -> Array:
    """Gives the derivative of each distorted ray by the straight one, as (points, 2, 2)."""
    if not coefficients.any():
        return np.broadcast_to(np.eye(2), (len(rays), 2, 2))

    step = 1e-5
    here = _distortion_basis(rays)
    columns = []
    for axis in np.eye(2):
        change = _distortion_basis(rays + step * axis) - here
        columns.append(change @ coefficients / step)
    return np.eye(2) + np.stack(columns, axis=2)


def _inverses(matrices: Array) -> Array:
    """Inverts each 2x2 matrix. A singular one gives NaN."""
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    determinants = a * d - b * c
    determinants = np.where(determinants == 0, np.nan, determinants)
    adjugates = np.array([[d, -b], [-c, a]])
    return (adjugates / determinants).transpose(2, 0, 1)
