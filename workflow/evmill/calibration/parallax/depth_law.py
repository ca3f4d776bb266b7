"""Parallax from depth: the shift rises in step with the inverse depth."""

from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.calibration.parallax.fields import sure_shifts
from evmill.geometry.parallax import Field, mean_length_px
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import homogeneous, map_points, pixel_grid

_LEAST_CELLS = 200
"""A law is fitted only to at least this many cells with a sure shift and a depth, or one object could decide it."""
_MOST_MISFIT_PX = 0.6
"""If the law leaves a median misfit this large, the depth does not explain the shifts."""
_SMALL_MISFIT_PX = 0.2
"""All misfits up to this weigh the same in the fit, so that an exact cell does not take over."""
_SAME_HOMOGRAPHY_PX = 0.1
"""A homography is taken for the one at infinity if it maps the whole frame to within this distance of that one."""


@dataclass(frozen=True)
class DepthLaw:
    """Gives the shift at a place from the inverse depth there."""

    px_m: float
    """The shift at a depth of one metre."""
    plane: Array
    """Adds `plane @ (x, y, 1)`, for a homography that holds on a plane in the scene and not at infinity."""

    @staticmethod
    def of(calibration: Calibration) -> "DepthLaw | None":
        """Gives the law of a calibration's baseline, if it has one and its homography is the one at infinity."""
        epipole = calibration.epipole()
        if epipole is None or calibration.is_wide:  # the law is a pinhole's
            return None
        if not _holds_at_infinity(calibration):
            return None
        return DepthLaw(mean_length_px(epipole, calibration.grid_size), np.zeros(3))

    @staticmethod
    def fitted(fields: list[Field], inverse_depths: list[Array]) -> "DepthLaw | None":
        """Fits the law to shifts that the events measured. Gives None if the depth does not explain them."""
        sure = sure_shifts(fields, among=np.isfinite(inverse_depths))
        if len(sure.shifts_px) < _LEAST_CELLS:
            return None
        design = np.column_stack([np.array(inverse_depths)[sure.mask], homogeneous(sure.points)])

        scales = np.ones(len(design))
        for _ in range(8):  # reweighting leads towards the least absolute error
            terms = np.linalg.lstsq(design * scales[:, None], sure.shifts_px * scales)[0]
            misfits_px = np.abs(design @ terms - sure.shifts_px)
            scales = 1 / np.sqrt(np.maximum(misfits_px, _SMALL_MISFIT_PX))

        if np.median(misfits_px) < _MOST_MISFIT_PX:
            return DepthLaw(float(terms[0]), terms[1:])
        return None

    def shift_px(self, inverse_depth: Array, points: Array) -> Array:
        """Gives the shift at grid pixels of shape (..., 2), from their inverse depths in 1/m."""
        return self.px_m * inverse_depth + points @ self.plane[:2] + self.plane[2]


def inverse_depths(depth_m: Array, points: Array) -> Array:
    """Gives the mean inverse depth in each of the cells about `points`, in 1/m, or NaN where a cell has no depth."""
    is_known = depth_m > 0
    inverse = np.divide(1, depth_m, out=np.zeros(depth_m.shape, np.float32), where=is_known)
    both = np.dstack([inverse, is_known]).astype(np.float32)

    means = cv2.resize(both, points.shape[1::-1], interpolation=cv2.INTER_AREA)
    known_share = means[..., 1]
    return np.asarray(means[..., 0] / np.where(known_share > 0, known_share, np.nan))


def _holds_at_infinity(calibration: Calibration) -> bool:
    """Tells whether a calibration's homography is the one that its intrinsics and pose give for distant things."""
    frame = calibration.frame_camera
    event = calibration.event_camera
    if not (frame and frame.has_intrinsics and event):
        return False
    if calibration.event_H_frame is None or calibration.event_T_frame is None:
        return False

    probes = pixel_grid(frame.size, 64)
    at_infinity = map_points(homography_at_infinity(frame, event, calibration.event_T_frame), probes)
    return np.allclose(at_infinity, map_points(calibration.event_H_frame, probes), atol=_SAME_HOMOGRAPHY_PX)
