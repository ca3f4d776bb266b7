"""Holds CoSEC's filter: a LiDAR label stays only if it agrees with a depth that was estimated from the images."""

import cv2
import numpy as np

from evmill.arrays import Array

_DISPARITY_NOISE_PX = 1.0
"""The error that is allowed of a stereo match."""
_LEAST_DISPARITY_PX = 0.5
"""A smaller disparity cannot be told from none, and gives no depth."""
_LEAST_SHARED_PIXELS = 50
"""A monocular depth is scaled only if this many of its pixels have a label."""
_FITTING_ROUNDS = 5
"""Its line is fitted this often, each time to the pixels that lay nearest to the last one."""
_FITTED_PERCENT = 70
"""So many of the pixels take part in each fit. The others may be the wrong labels that the filter looks for."""
_LEAST_LOG_SPREAD = 0.05
"""Depths whose logarithms vary by less than this show a scale, but no slope."""


def stereo_depth(left: Array, right: Array, focal_baseline: float, nearest_m: float = 2.5) -> Array:
    """Gives the left image's depth in metres by semi-global matching, or NaN where it finds no match.

    The images are grey and rectified. `focal_baseline` is the focal length in pixels times the baseline in metres.
    """
    sixteens = np.ceil(focal_baseline / nearest_m / 16)  # the matcher counts disparities in sixteens
    reach_px = int(np.clip(sixteens, 1, 16)) * 16
    matcher = cv2.StereoSGBM_create(
        minDisparity=0,
        numDisparities=reach_px,
        blockSize=5,
        P1=200,
        P2=1600,
        disp12MaxDiff=1,
        uniquenessRatio=10,
        speckleWindowSize=60,
        speckleRange=2,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )

    # The matcher gives up on the first `reach_px` columns, so they are padded.
    padded_left = cv2.copyMakeBorder(left, 0, 0, reach_px, 0, cv2.BORDER_CONSTANT)
    padded_right = cv2.copyMakeBorder(right, 0, 0, reach_px, 0, cv2.BORDER_CONSTANT)
    disparity_px = matcher.compute(padded_left, padded_right)[:, reach_px:] / np.float32(16)

    is_clear_of_padding = disparity_px < np.arange(left.shape[1]) - 2
    is_valid = (disparity_px > _LEAST_DISPARITY_PX) & is_clear_of_padding
    depth_m = np.float32(focal_baseline) / np.maximum(disparity_px, _LEAST_DISPARITY_PX)
    return np.where(is_valid, depth_m, np.float32("nan"))


def aligned(reference: Array, depth_m: Array) -> Array:
    """Brings a monocular depth to the labels' scale, by a robust line through their logarithms."""
    is_shared = (reference > 0) & (depth_m > 0)
    if is_shared.sum() < _LEAST_SHARED_PIXELS:
        return np.full_like(depth_m, np.nan)
    slope, offset = _robust_line(np.log(reference[is_shared]), np.log(depth_m[is_shared]))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.exp(slope * np.log(reference) + offset).astype(np.float32)


def disagrees(depth_m: Array, reference_m: Array, tolerance: float, focal_baseline: float | None = None) -> Array:
    """Tells where two depths differ by more than a share of the smaller one. It is False where either is unknown.

    Stereo depth blurs with distance, so with a `focal_baseline` it is also allowed a pixel of disparity.
    """
    slack = depth_m * _DISPARITY_NOISE_PX / focal_baseline if focal_baseline else 0
    return np.abs(depth_m - reference_m) > (tolerance + slack) * np.minimum(depth_m, reference_m)


def _robust_line(x: Array, y: Array) -> tuple[float, float]:
    """Gives the slope and the offset of the line that most points lie near. The slope is 1 unless they show one."""
    slope = 1.0
    offset = float(np.median(y - x))
    if x.std() > _LEAST_LOG_SPREAD:
        for _ in range(_FITTING_ROUNDS):
            misfits = np.abs(slope * x + offset - y)
            is_close = misfits <= np.percentile(misfits, _FITTED_PERCENT)
            if np.ptp(x[is_close]) > _LEAST_LOG_SPREAD:
                slope, offset = np.polyfit(x[is_close], y[is_close], 1)
    return slope, offset
