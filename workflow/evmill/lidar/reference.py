"""CoSEC's filter: a LiDAR label stays only if it agrees with a depth that was estimated from the images."""

import cv2
import numpy as np

from evmill.arrays import Array

_DISPARITY_NOISE_PX = 1.0


def stereo_depth(left: Array, right: Array, focal_baseline: float, nearest_m: float = 2.5) -> Array:
    """Semi-global matching of rectified grey images; NaN where it finds no match."""
    reach = int(np.clip(np.ceil(focal_baseline / nearest_m / 16), 1, 16)) * 16
    matcher = cv2.StereoSGBM_create(
        0,
        reach,
        5,
        P1=200,
        P2=1600,
        disp12MaxDiff=1,
        uniquenessRatio=10,
        speckleWindowSize=60,
        speckleRange=2,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    # The matcher gives up on the first `reach` columns, so they are padded.
    padded = (cv2.copyMakeBorder(image, 0, 0, reach, 0, cv2.BORDER_CONSTANT) for image in (left, right))
    disparity_px = matcher.compute(*padded)[:, reach:] / np.float32(16)
    is_valid = (disparity_px > 0.5) & (disparity_px < np.arange(left.shape[1]) - 2)
    return np.where(is_valid, np.float32(focal_baseline) / np.maximum(disparity_px, 0.5), np.float32("nan"))


def aligned(reference: Array, depth_m: Array) -> Array:
    """A monocular depth, brought to the LiDAR's scale by a robust line through their logarithms."""
    both = (reference > 0) & (depth_m > 0)
    if both.sum() < 50:
        return np.full_like(depth_m, np.nan)
    ours, theirs = np.log(reference[both]), np.log(depth_m[both])
    slope, offset = 1.0, float(np.median(theirs - ours))
    for _ in range(5 if ours.std() > 0.05 else 0):
        misfit = np.abs(slope * ours + offset - theirs)
        close = misfit <= np.percentile(misfit, 70)
        slope, offset = np.polyfit(ours[close], theirs[close], 1) if np.ptp(ours[close]) > 0.05 else (slope, offset)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.exp(slope * np.log(reference) + offset).astype(np.float32)


def disagrees(depth_m: Array, reference_m: Array, tolerance: float, focal_baseline: float | None = None) -> Array:
    """False where either is unknown. Stereo depth blurs with distance, so it is allowed a pixel of disparity."""
    slack = depth_m * _DISPARITY_NOISE_PX / focal_baseline if focal_baseline else 0
    return np.abs(depth_m - reference_m) > (tolerance + slack) * np.minimum(depth_m, reference_m)
