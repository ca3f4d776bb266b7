"""Intrinsics and extrinsics from a checkerboard that is moved before the cameras (CoSEC, section IV-B)."""

from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import rigid

Views = Mapping[int, Array]
"""The board's corners in each frame where it was found."""

LEAST_VIEWS = 6


@dataclass(frozen=True)
class Board:
    corners: tuple[int, int]
    """Inner corners across and down."""
    square_m: float

    @property
    def points(self) -> Array:
        across, down = np.meshgrid(np.arange(self.corners[0]), np.arange(self.corners[1]))
        return (np.column_stack([across.ravel(), down.ravel(), 0 * down.ravel()]) * self.square_m).astype(np.float32)

    def find(self, grey: Array) -> Array | None:
        """Corners to a fraction of a pixel, in an order that does not depend on the camera."""
        is_found, corners = cv2.findChessboardCornersSB(grey, self.corners, flags=cv2.CALIB_CB_ACCURACY)
        if not is_found:
            return None
        grid = corners.reshape(self.corners[1], self.corners[0], 2)
        across, down = grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]
        if across[0] * down[1] < across[1] * down[0]:
            grid = grid[::-1]
        return np.ascontiguousarray(grid.reshape(-1, 2))


@dataclass(frozen=True)
class Intrinsics:
    camera: Camera
    views: Views
    """Those that were used."""
    error_px: float
    focal_uncertainty: float
    """One standard deviation, as a fraction."""


def calibrate_camera(board: Board, views: Views, size: Size) -> Intrinsics:
    """A radtan camera with k3 = 0, as in Kalibr. Views that fit far worse than the rest are dropped."""
    for _ in range(2):
        if len(views) < LEAST_VIEWS:
            raise EvmillError(f"the board is found in {len(views)} views, and {LEAST_VIEWS} are needed")
        error_px, K, coefficients, _, _, deviations, _, view_errors = cv2.calibrateCameraExtended(
            [board.points] * len(views), list(views.values()), size, None, None, flags=cv2.CALIB_FIX_K3
        )
        used, limit = views, 2.5 * np.median(view_errors)
        views = {
            frame: corners for (frame, corners), e in zip(views.items(), view_errors.ravel(), strict=True) if e <= limit
        }
    camera = Camera(size, K, "radtan", tuple(coefficients.ravel()[:4].tolist()))
    return Intrinsics(camera, used, float(error_px), float(deviations.ravel()[0] / K[0, 0]))


def calibrate_pair(board: Board, src: Intrinsics, dst: Intrinsics) -> tuple[Array, float]:
    """`dst_T_src` and its reprojection error, from the views that both cameras have."""
    frames = sorted(set(src.views) & set(dst.views))
    if len(frames) < LEAST_VIEWS:
        raise EvmillError(f"two cameras see the board together in {len(frames)} views, and {LEAST_VIEWS} are needed")
    ours = [src.views[frame] for frame in frames]
    # A board looks the same turned by half, so each view is given the order that the other camera has.
    theirs = [
        dst.views[frame][:: 1 if (dst.views[frame][-1] - dst.views[frame][0]) @ (own[-1] - own[0]) > 0 else -1].copy()
        for frame, own in zip(frames, ours, strict=True)
    ]
    lenses = [value for side in (src, dst) for value in (side.camera.K, np.array(side.camera.coefficients))]
    error_px, *_, rotation, translation, _, _ = cv2.stereoCalibrate(
        [board.points] * len(frames), ours, theirs, *lenses, src.camera.size, flags=cv2.CALIB_FIX_INTRINSIC
    )
    return rigid(rotation, translation), float(error_px)
