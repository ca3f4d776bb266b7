"""Parallax from depth: the shift rises in step with the inverse depth."""

from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.parallax import Field, cell_points, mean_length_px
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import map_points, pixel_grid

_LEAST_CELLS = 200
_MOST_MISFIT_PX = 0.6


@dataclass(frozen=True)
class DepthLaw:
    px_m: float
    """The shift at one metre."""
    plane: Array
    """Adds `plane @ (x, y, 1)`, for a homography that holds on a plane in the scene and not at infinity."""

    @staticmethod
    def of(calibration: Calibration) -> "DepthLaw | None":
        """From the baseline, if the calibration gives one and its homography is the one at infinity."""
        frame, event, epipole = calibration.frame_camera, calibration.event_camera, calibration.epipole()
        event_T_frame, event_H_frame = calibration.event_T_frame, calibration.event_H_frame
        if epipole is None or not (frame and frame.has_intrinsics and event) or event_H_frame is None:
            return None
        if calibration.is_wide:  # the law is a pinhole's
            return None
        assert event_T_frame is not None
        probes, at_infinity = pixel_grid(frame.size, 64), homography_at_infinity(frame, event, event_T_frame)
        if not np.allclose(map_points(at_infinity, probes), map_points(event_H_frame, probes), atol=0.1):
            return None
        return DepthLaw(mean_length_px(epipole, calibration.grid_size), np.zeros(3))

    @staticmethod
    def fitted(fields: list[Field], inverse_depths: list[Array]) -> "DepthLaw | None":
        """From shifts that events measured; None if the depth does not explain them."""
        points = cell_points(fields[0].size, fields[0].weight.shape)
        is_sure = (np.array([field.weight for field in fields]) > 0.5) & np.isfinite(inverse_depths)
        if is_sure.sum() < _LEAST_CELLS:
            return None
        places = np.broadcast_to(points, (*is_sure.shape, 2))[is_sure]
        design = np.column_stack([np.array(inverse_depths)[is_sure], places, np.ones(len(places))])
        shifts_px, trust = np.array([field.shift_px for field in fields])[is_sure], np.ones(len(places))
        for _ in range(8):  # towards the least absolute error
            terms = np.linalg.lstsq(design * trust[:, None], shifts_px * trust)[0]
            misfits_px = np.abs(design @ terms - shifts_px)
            trust = 1 / np.sqrt(np.maximum(misfits_px, 0.2))
        return DepthLaw(float(terms[0]), terms[1:]) if np.median(misfits_px) < _MOST_MISFIT_PX else None

    def shift_px(self, inverse_depth: Array, points: Array) -> Array:
        return self.px_m * inverse_depth + points @ self.plane[:2] + self.plane[2]


def inverse_depths(depth_m: Array, points: Array) -> Array:
    """The mean over each of the cells about `points`, in 1/m; NaN in a cell that has no depth."""
    is_known = depth_m > 0
    inverse = np.divide(1, depth_m, out=np.zeros(depth_m.shape, np.float32), where=is_known)
    both = cv2.resize(
        np.dstack([inverse, is_known]).astype(np.float32), points.shape[1::-1], None, 0, 0, cv2.INTER_AREA
    )
    return np.asarray(both[..., 0] / np.where(both[..., 1] > 0, both[..., 1], np.nan))
