"""Measures motion in a sequence's frames: the flow in boxes, and things that move without a box."""

import math
from collections.abc import Callable
from functools import lru_cache

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.optical_flow import camera_moves
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre
from evmill.labels.detectors.sampling import automatic_stride
from evmill.labels.motion import movement
from evmill.labels.quality.unlabelled import changed_pixels, fills_the_image, unlabelled_motion

_HELD_PICTURES = 32
"""This many decoded frames are kept, since neighbouring samples share them."""
_CHANGE_SIDE_PX = 800
"""Larger frames are reduced before they are compared. Unlabelled motion counts only where it is large."""
_NORMAL_FOCAL_WIDTHS = 0.8
"""The focal length of an uncalibrated lens, in picture widths. It is near enough to tell rotation from travel."""
_TO_CORNER = np.array([0.5, 0.5, 0, 0])
"""Adding this to a box moves its origin from the first pixel's centre to the image's corner, which scaling keeps."""


class PictureMotion:
    """Measures motion at a sequence's samples, which it names by their rows. Threads may share one."""

    def __init__(self, t_us: Array, calibration: Calibration, grey_at: Callable[[int], Array] | None) -> None:
        """Takes the samples' times, and a function that gives a sample's grey frame, or None without a frame camera."""
        self._t_us = t_us
        self._K = _intrinsics(calibration)
        self._reduction = math.ceil(max(calibration.grid_size) / _CHANGE_SIDE_PX)
        self._stride = automatic_stride(t_us)
        self._baseline_rows = _baseline_rows(t_us)

        self._grey_at = lru_cache(_HELD_PICTURES)(grey_at) if grey_at else None
        self._reduced_at = lru_cache(_HELD_PICTURES)(self._reduced)
        self._camera_moves_at = lru_cache(_HELD_PICTURES)(self._camera_moves)

    def flow(self, row: int, boxes: Array) -> Array:
        """Gives what optical flow says of each of a sample's boxes, as `FLOW_DTYPE`."""
        other = self._partner(row)
        if self._grey_at is None or other == row:
            return np.zeros(len(boxes), movement.FLOW_DTYPE)
        seconds = (self._t_us[other] - self._t_us[row]) / 1e6
        return movement.flow_evidence(boxes, self._grey_at(row), self._grey_at(other), seconds, self._K)

    def unlabelled(self, row: int, fired: Array | None, boxes: Array, seems_to_travel: bool) -> Array | None:
        """Gives the boxes of what moves without a label, by the pixels that fired or else by the frames.

        Gives None where that cannot be judged, as when the camera moves and so sees motion everywhere. If it
        `seems_to_travel`, that is asked first, which spares the search.
        """
        if seems_to_travel and self._is_camera_moving(row, fired):
            return None
        if fired is not None:
            motion = unlabelled_motion(fired, boxes)
        elif self._grey_at is not None and len(self._t_us) >= 3:
            motion = self._unlabelled_in_frames(row, boxes)
        else:
            return None

        if len(motion) and self._is_camera_moving(row, fired):
            return None
        return motion

    def _is_camera_moving(self, row: int, fired: Array | None) -> bool:
        """Tells whether the camera moves at a sample, by the frames or else by the pixels that fired."""
        if self._grey_at is None:
            return fired is not None and fills_the_image(fired)
        # Samples that are close in time share one measurement.
        return self._camera_moves_at(row - row % self._stride)

    def _unlabelled_in_frames(self, row: int, boxes: Array) -> Array:
        """Gives the boxes of what changes outside the labels, between a frame and both of its neighbours."""
        middle = min(max(row, 1), len(self._t_us) - 2)  # the first and the last frame have only one neighbour
        before = self._reduced_at(middle - 1)
        grey = self._reduced_at(middle)
        after = self._reduced_at(middle + 1)
        changed = changed_pixels(before, grey, after)

        reduced_boxes = (boxes + _TO_CORNER) / self._reduction - _TO_CORNER
        reduced_motion = unlabelled_motion(changed, reduced_boxes)
        return np.asarray((reduced_motion + _TO_CORNER) * self._reduction - _TO_CORNER)

    def _reduced(self, row: int) -> Array:
        """Gives a sample's grey frame, reduced to at most `_CHANGE_SIDE_PX` a side."""
        assert self._grey_at
        scale = 1 / self._reduction
        return cv2.resize(self._grey_at(row), None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)

    def _camera_moves(self, row: int) -> bool:
        """Tells whether the camera moves between a sample's frame and its partner's."""
        assert self._grey_at
        return camera_moves(self._grey_at(row), self._grey_at(self._partner(row)))

    def _partner(self, row: int) -> int:
        """Gives the sample to measure movement against: a little later, else earlier, else the last one."""
        count = len(self._t_us)
        if row + self._baseline_rows < count:
            return row + self._baseline_rows
        if row > 0:
            return max(row - self._baseline_rows, 0)
        return count - 1


def _baseline_rows(t_us: Array) -> int:
    """Gives the number of samples over which flow is measured, which is at least 1."""
    steps_us = np.diff(t_us)
    if not len(steps_us):
        return 1
    return max(round(movement.BASELINE_US / np.median(steps_us)), 1)


def _intrinsics(calibration: Calibration) -> Array:
    """Gives the grid's camera matrix, or that of a normal lens if the camera is not calibrated."""
    placed = calibration.grid_camera()
    if placed and placed[0].K is not None:
        return placed[0].K

    cx, cy = centre(calibration.grid_size)
    focal_px = _NORMAL_FOCAL_WIDTHS * calibration.grid_size[0]
    return np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]])
