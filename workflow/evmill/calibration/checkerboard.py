"""Intrinsics and extrinsics from a checkerboard that is moved before the cameras (CoSEC, section IV-B)."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.orientation import Flip, Orientation
from evmill.geometry.transforms import homogeneous, map_points, move_points, rigid

Views = Mapping[int, Array]
"""The board's corners in each frame where it was found."""

LEAST_VIEWS = 6
_FISHEYE_GAIN = 0.7
"""The equidistant model is kept if its error is at most this share of the radtan model's."""
_GOOD_FIT_PX = 0.15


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
        """Gives the corners to a fraction of a pixel, row by row from any corner of the board."""
        is_found, corners = cv2.findChessboardCornersSB(grey, self.corners, flags=cv2.CALIB_CB_ACCURACY)
        return np.asarray(corners).reshape(-1, 2) if is_found else None

    def ordered_like(self, corners: Array, expected: Array) -> Array:
        """Gives the corners in that order in which they lie most like the expected ones, wherever those are."""
        grid = corners.reshape(self.corners[1], self.corners[0], 2)
        grids = [grid, grid.swapaxes(0, 1)] if self.corners[0] == self.corners[1] else [grid]
        orders = [own[::down, ::across].reshape(-1, 2) for own in grids for down, across in product((1, -1), repeat=2)]
        return max(orders, key=lambda order: (order * (expected - expected.mean(axis=0))).sum()).copy()


@dataclass(frozen=True)
class Intrinsics:
    camera: Camera
    views: Views
    """Those that were used."""
    error_px: float
    focal_uncertainty: float
    """One standard deviation, as a fraction."""


def flipped_views(views: Views, size: Size, flip: Flip | None) -> Views:
    matrix = Orientation(flip).matrix(size)
    return {frame: map_points(matrix, corners).astype(np.float32) for frame, corners in views.items()}


def mounting_between(board: Board, src: Views, dst: Views) -> Orientation:
    """Gives the flip and the turn that take one camera's picture to another's.

    A board looks the same flipped, so only its path through the two pictures can tell.
    """
    frames = sorted(set(src) & set(dst))
    if len(frames) < LEAST_VIEWS:
        return Orientation()
    design = homogeneous(np.concatenate([src[frame] for frame in frames]))

    def misfit(orientation: Orientation) -> float:
        theirs = np.concatenate([board.ordered_like(dst[frame], src[frame] @ orientation.axes.T) for frame in frames])
        return float(np.median(np.abs(design @ np.linalg.lstsq(design, theirs)[0] - theirs)))

    return min(Orientation.every(), key=misfit)


def calibrate_camera(board: Board, views: Views, size: Size) -> Intrinsics:
    """Fits a radtan camera with k3 = 0, as Kalibr does, or an equidistant one if that fits clearly better."""
    plain = _radtan(board, views, size)
    wide = _equidistant(board, views, size) if plain.error_px > _GOOD_FIT_PX else None
    return wide if wide and wide.error_px < _FISHEYE_GAIN * plain.error_px else plain


def calibrate_pair(board: Board, src: Intrinsics, dst: Intrinsics) -> tuple[Array, float]:
    """Gives `dst_T_src` and its reprojection error, from the views that both cameras have. Neither may mirror."""
    frames = sorted(set(src.views) & set(dst.views))
    if len(frames) < LEAST_VIEWS:
        raise EvmillError(f"two cameras see the board together in {len(frames)} views, and {LEAST_VIEWS} are needed")
    axes = mounting_between(board, src.views, dst.views).axes
    ours = [src.views[frame] for frame in frames]
    theirs = [board.ordered_like(dst.views[frame], src.views[frame] @ axes.T) for frame in frames]
    straight = [
        [side.camera.undistort(corners.astype(np.float64)).astype(np.float32) for corners in views]
        for side, views in ((src, ours), (dst, theirs))
    ]
    if not np.isfinite(straight).all():
        raise EvmillError("the lenses that were found cannot undistort the whole board")
    lenses = src.camera.K, np.zeros(4), dst.camera.K, np.zeros(4)
    *_, rotation, translation, _, _, turns, shifts, _ = cv2.stereoCalibrateExtended(
        [board.points] * len(frames), *straight, *lenses, src.camera.size, None, None, flags=cv2.CALIB_FIX_INTRINSIC
    )
    dst_T_src = rigid(rotation, translation)
    misses = []
    for own, other, turn, shift in zip(ours, theirs, turns, shifts, strict=True):
        points = move_points(rigid(cv2.Rodrigues(turn)[0], shift), board.points)
        misses += [src.camera.project(points) - own, dst.camera.project(move_points(dst_T_src, points)) - other]
    return dst_T_src, float(np.sqrt(np.square(np.nan_to_num(misses, nan=1e3)).sum(axis=2).mean()))


def _radtan(board: Board, views: Views, size: Size) -> Intrinsics:
    """Drops the views that fit far worse than the rest."""
    for _ in range(2):
        if len(views) < LEAST_VIEWS:
            raise EvmillError(f"the board is found in {len(views)} views, and {LEAST_VIEWS} are needed")
        error_px, K, coefficients, _, _, deviations, _, view_errors = cv2.calibrateCameraExtended(
            [board.points] * len(views), list(views.values()), size, None, None, flags=cv2.CALIB_FIX_K3
        )
        used = views
        fits = view_errors.ravel() <= 2.5 * np.median(view_errors)
        views = {frame: corners for (frame, corners), is_kept in zip(used.items(), fits, strict=True) if is_kept}
    camera = Camera(size, K, "radtan", tuple(coefficients.ravel()[:4].tolist()))
    return Intrinsics(camera, used, float(error_px), float(deviations.ravel()[0] / K[0, 0]))


def _equidistant(board: Board, views: Views, size: Size) -> Intrinsics | None:
    """Gives None if OpenCV's fit does not converge. The uncertainty comes from fitting each half of the views."""

    def fit(some: list[Array]) -> tuple[float, Array, Array]:
        names = cv2.fisheye if hasattr(cv2.fisheye, "CALIB_FIX_SKEW") else cv2  # OpenCV 5 has moved them
        flags = names.CALIB_RECOMPUTE_EXTRINSIC | names.CALIB_FIX_SKEW | names.CALIB_FIX_K3 | names.CALIB_FIX_K4
        places = [corners[None].astype(np.float64) for corners in some]
        points = [board.points[None].astype(np.float64)] * len(some)
        error_px, K, coefficients, _, _ = cv2.fisheye.calibrate(points, places, size, None, None, flags=flags)
        return error_px, K, coefficients

    every = list(views.values())
    try:
        error_px, K, coefficients = fit(every)
        halves_px = [fit(every[first::2])[1][0, 0] for first in (0, 1)]
    except cv2.error:
        return None
    camera = Camera(size, K, "equidistant", tuple(coefficients.ravel().tolist()))
    return Intrinsics(camera, views, float(error_px), float(np.ptp(halves_px) / 2 / K[0, 0]))
