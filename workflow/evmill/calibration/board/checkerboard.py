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
from evmill.geometry.transforms import homogeneous, map_points, move_points, pixel_grid, rigid

Views = Mapping[int, Array]
"""The board's corners in pixels, as (corners, 2), by the number of each frame in which it was found."""

_LEAST_VIEWS = 6
"""A camera, or a pair, needs this many views of the board. With fewer, the lens trades off against the poses."""
_GOOD_FIT_PX = 0.15
"""If the radtan model's reprojection error is within this, the equidistant model is not tried."""
_FISHEYE_GAIN = 0.7
"""The equidistant model is kept if its error is less than this share of the radtan model's."""
_OUTLIER_MEDIANS = 2.5
"""A view whose error is more than this many times the median is dropped, as blurred or wrongly detected."""
_UNSEEN_PX = 1e3
"""The reprojection error that stands for a corner which a fitted lens cannot see."""


@dataclass(frozen=True)
class Board:
    """A checkerboard with square fields."""

    corners: tuple[int, int]
    """The number of inner corners across and down."""
    square_m: float

    @property
    def points(self) -> Array:
        """Gives the inner corners in the board's own axes, in metres, row by row, as (corners, 3)."""
        x, y = pixel_grid(self.corners).reshape(-1, 2).T
        in_squares = np.column_stack([x, y, np.zeros_like(x)])
        return (in_squares * self.square_m).astype(np.float32)

    def find(self, grey: Array) -> Array | None:
        """Gives the corners to a fraction of a pixel, row by row from any corner of the board, or None."""
        is_found, corners = cv2.findChessboardCornersSB(grey, self.corners, flags=cv2.CALIB_CB_ACCURACY)
        return np.asarray(corners).reshape(-1, 2) if is_found else None

    def ordered_like(self, corners: Array, expected: Array) -> Array:
        """Gives the corners in that order in which they lie most like the expected ones, wherever those are."""
        columns, rows = self.corners
        grids = [corners.reshape(rows, columns, 2)]
        if rows == columns:
            grids.append(grids[0].swapaxes(0, 1))

        orders = []
        for grid, down, across in product(grids, (1, -1), (1, -1)):
            orders.append(grid[::down, ::across].reshape(-1, 2))
        centred = expected - expected.mean(axis=0)
        return max(orders, key=lambda order: (order * centred).sum()).copy()


@dataclass(frozen=True)
class Intrinsics:
    """A camera that was fitted to views of the board."""

    camera: Camera
    views: Views
    """The views that were used."""
    error_px: float
    """The root mean square of the reprojection errors."""
    focal_uncertainty: float
    """One standard deviation of the focal length, as a share of it."""


def flipped_views(views: Views, size: Size, flip: Flip | None) -> Views:
    """Gives the views as they would be in flipped pictures of this size."""
    matrix = Orientation(flip).matrix(size)
    return {frame: map_points(matrix, corners).astype(np.float32) for frame, corners in views.items()}


def mounting_between(board: Board, src: Views, dst: Views) -> Orientation:
    """Gives the flip and the turn that take one camera's picture to another's.

    A board looks the same flipped, so only its path through the two pictures can tell: under the right orientation,
    one affine map fits the corners of all views.
    """
    frames = sorted(set(src) & set(dst))
    if len(frames) < _LEAST_VIEWS:
        return Orientation()
    design = homogeneous(np.concatenate([src[frame] for frame in frames]))

    def misfit_px(orientation: Orientation) -> float:
        targets = np.concatenate(_ordered_views(board, src, dst, frames, orientation))
        affine = np.linalg.lstsq(design, targets)[0]
        return float(np.median(np.abs(design @ affine - targets)))

    return min(Orientation.every(), key=misfit_px)


def calibrate_camera(board: Board, views: Views, size: Size) -> Intrinsics:
    """Fits a radtan camera with k3 = 0, as Kalibr does, or an equidistant one if that fits clearly better."""
    radtan = _fit_radtan(board, views, size)
    if radtan.error_px > _GOOD_FIT_PX:
        equidistant = _fit_equidistant(board, views, size)
        if equidistant and equidistant.error_px < _FISHEYE_GAIN * radtan.error_px:
            return equidistant
    return radtan


def calibrate_pair(board: Board, src: Intrinsics, dst: Intrinsics) -> tuple[Array, float]:
    """Gives `dst_T_src` and its reprojection error, from the views that both cameras have. Neither may mirror."""
    frames = sorted(set(src.views) & set(dst.views))
    if len(frames) < _LEAST_VIEWS:
        raise EvmillError(f"two cameras see the board together in {len(frames)} views, and {_LEAST_VIEWS} are needed")
    mounting = mounting_between(board, src.views, dst.views)
    src_corners = [src.views[frame] for frame in frames]
    dst_corners = _ordered_views(board, src.views, dst.views, frames, mounting)

    # OpenCV's stereo fit knows only one lens model, so it gets undistorted corners and no lenses.
    *_, rotation, translation, _, _, board_turns, board_shifts, _ = cv2.stereoCalibrateExtended(
        [board.points] * len(frames),
        _undistorted(src.camera, src_corners),
        _undistorted(dst.camera, dst_corners),
        src.camera.K,
        np.zeros(4),
        dst.camera.K,
        np.zeros(4),
        src.camera.size,
        None,
        None,
        flags=cv2.CALIB_FIX_INTRINSIC,
    )
    dst_T_src = rigid(rotation, translation)

    # The error is measured in raw pixels.
    misses_px = []
    for in_src, in_dst, turn, shift in zip(src_corners, dst_corners, board_turns, board_shifts, strict=True):
        src_T_board = rigid(cv2.Rodrigues(turn)[0], shift)
        points_m = move_points(src_T_board, board.points)
        misses_px.append(src.camera.project(points_m) - in_src)
        misses_px.append(dst.camera.project(move_points(dst_T_src, points_m)) - in_dst)
    squares = np.square(np.nan_to_num(misses_px, nan=_UNSEEN_PX)).sum(axis=2)
    return dst_T_src, float(np.sqrt(squares.mean()))


def _ordered_views(board: Board, src: Views, dst: Views, frames: list[int], mounting: Orientation) -> list[Array]:
    """Gives the corners of `dst` in some frames, in the order of those of `src`, for cameras that are so mounted."""
    return [board.ordered_like(dst[frame], src[frame] @ mounting.axes.T) for frame in frames]


def _undistorted(camera: Camera, views: list[Array]) -> list[Array]:
    """Undistorts the corners of each view, and refuses a lens that cannot."""
    straight = [camera.undistort(corners.astype(np.float64)).astype(np.float32) for corners in views]
    if not np.isfinite(straight).all():
        raise EvmillError("the lenses that were found cannot undistort the whole board")
    return straight


def _fit_radtan(board: Board, views: Views, size: Size) -> Intrinsics:
    """Fits a radtan camera, and then again without the views that fit far worse than the rest."""
    _, view_errors_px = _fit_radtan_once(board, views, size)
    limit_px = _OUTLIER_MEDIANS * np.median(view_errors_px)
    kept = {}
    for frame, error_px in zip(views, view_errors_px, strict=True):
        if error_px <= limit_px:
            kept[frame] = views[frame]
    return _fit_radtan_once(board, kept, size)[0]


def _fit_radtan_once(board: Board, views: Views, size: Size) -> tuple[Intrinsics, Array]:
    """Fits a radtan camera to all the views. Also gives each view's reprojection error in pixels."""
    if len(views) < _LEAST_VIEWS:
        raise EvmillError(f"the board is found in {len(views)} views, and {_LEAST_VIEWS} are needed")
    error_px, K, coefficients, _, _, deviations, _, view_errors_px = cv2.calibrateCameraExtended(
        [board.points] * len(views), list(views.values()), size, None, None, flags=cv2.CALIB_FIX_K3
    )
    camera = Camera(size, K, "radtan", tuple(coefficients.ravel()[:4].tolist()))
    focal_uncertainty = float(deviations.ravel()[0] / K[0, 0])
    return Intrinsics(camera, views, float(error_px), focal_uncertainty), view_errors_px.ravel()


def _fit_equidistant(board: Board, views: Views, size: Size) -> Intrinsics | None:
    """Fits an equidistant camera, or gives None if that does not converge.

    OpenCV gives no uncertainty for this model, so it comes from fitting each half of the views.
    """
    corners = list(views.values())
    try:
        camera, error_px = _fit_equidistant_once(board, corners, size)
        even, _ = _fit_equidistant_once(board, corners[0::2], size)
        odd, _ = _fit_equidistant_once(board, corners[1::2], size)
    except cv2.error:
        return None
    assert camera.K is not None and even.K is not None and odd.K is not None
    focal_deviation_px = abs(even.K[0, 0] - odd.K[0, 0]) / 2
    return Intrinsics(camera, views, error_px, float(focal_deviation_px / camera.K[0, 0]))


def _fit_equidistant_once(board: Board, views: list[Array], size: Size) -> tuple[Camera, float]:
    """Gives an equidistant camera with k3 = k4 = 0, and its reprojection error in pixels."""
    names = cv2.fisheye if hasattr(cv2.fisheye, "CALIB_FIX_SKEW") else cv2  # OpenCV 5 has moved the flags
    flags = names.CALIB_RECOMPUTE_EXTRINSIC | names.CALIB_FIX_SKEW | names.CALIB_FIX_K3 | names.CALIB_FIX_K4
    pixels = [corners[None].astype(np.float64) for corners in views]
    points_m = [board.points[None].astype(np.float64)] * len(views)
    error_px, K, coefficients, _, _ = cv2.fisheye.calibrate(points_m, pixels, size, None, None, flags=flags)
    return Camera(size, K, "equidistant", tuple(coefficients.ravel().tolist())), float(error_px)
