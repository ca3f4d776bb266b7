"""Estimates how far depth labels are off: from a sweep that is held out, and from the doubt in the LiDAR's mounting."""

from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera

_FILL_DEG = 0.4
"""Sparse labels are spread this far, to tell what a neighbouring direction would have been given."""
_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
"""The mounting may be off either way about each axis, so successive pixels try these signs in turn."""


def relative_errors(held_out_m: Array, fused_m: Array, camera: Camera, error_deg: Array) -> Array:
    """Gives two errors for each pixel that both maps label: that against the held-out sweep, and that of the mounting.

    No sweep can show the second, since all are turned alike. It is how much the depth changes over `error_deg`, the
    mounting's error about each of the camera's axes.
    """
    rows, columns = np.nonzero(np.isfinite(held_out_m + fused_m))
    against_held_out = np.abs(fused_m[rows, columns] / held_out_m[rows, columns] - 1)
    return np.column_stack([against_held_out, _mounting_errors(fused_m, rows, columns, camera, error_deg)])


def summary(errors: Array) -> dict[str, Any]:
    """Gives the figures of `relative_errors`, for both causes together."""
    both = np.hypot(*errors.T)
    return {
        "median_error": round(float(np.median(both)), 5),
        "within_5_percent": round(float((both <= 0.05).mean()), 5),
        "pixels": len(both),
    }


def _mounting_errors(depth_m: Array, rows: Array, columns: Array, camera: Camera, error_deg: Array) -> Array:
    """Gives by what share the depth at some pixels changes when their rays are turned by the mounting's error."""
    from scipy.ndimage import map_coordinates  # it is slow to import, and every plan imports this module

    rays = camera.pixel_rays[rows, columns]
    turns_rad = np.radians(error_deg) * _SIGNS[np.arange(len(rows)) % len(_SIGNS)]
    turned_pixels = np.nan_to_num(camera.project(rays + np.cross(turns_rad, rays)))
    x, y = np.clip(turned_pixels, 0, np.array(camera.size) - 1).T

    sigma_px = max(np.radians(_FILL_DEG) * camera.focal_px, 1)
    inverse = _mean_inverse_depth(depth_m, sigma_px)
    turned_inverse = map_coordinates(inverse, [y, x], order=1)
    return np.nan_to_num(np.abs(turned_inverse / inverse[rows, columns] - 1))


def _mean_inverse_depth(depth_m: Array, sigma_px: float) -> Array:
    """Gives the mean inverse depth of the labels around each pixel, or NaN where there are none."""
    is_known = np.isfinite(depth_m)
    pair = np.dstack([np.where(is_known, 1 / depth_m, 0), is_known]).astype(np.float32)
    total, weight = cv2.split(cv2.GaussianBlur(pair, (0, 0), sigma_px))
    return total / np.where(weight > 0, weight, np.nan)
