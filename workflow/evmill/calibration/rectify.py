"""Rectifies a stereo rig's frames and events to one common crop (CoSEC, section IV-B)."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration, Rectification
from evmill.geometry.transforms import inside, pixel_grid, rigid

_STEP_PX = 4
"""The common view is probed at points this far apart."""
_SIDE_MULTIPLE = 8
"""The crop's sides are rounded down to multiples of this many pixels."""
_LEAST_SIDE_PX = 16
"""A crop with a shorter side is refused."""
_LEAST_SIDEWAYS_SHARE = 0.7
"""At least this share of the baseline must point to the right. With less, the sides are swapped or not side by side."""
_LEAST_BASELINE_M = 1e-3
"""A shorter baseline has no direction to rectify along."""


@dataclass(frozen=True)
class _StereoPinhole:
    """One side of the rig, with the pinhole camera whose image is its grid before rectification."""

    calibration: Calibration
    K: Array
    grid_T_frame: Array

    def rectified(self, rotation: Array, K: Array, size: Size, baseline_m: float) -> Calibration:
        """Gives the side with the grid of a camera that is turned by `rotation` and has these intrinsics."""
        grid_H_base = K @ rotation @ np.linalg.inv(self.K) @ self.calibration.grid_H_base
        rectification = Rectification(size, K, grid_H_base, rigid(rotation) @ self.grid_T_frame, baseline_m)
        return replace(self.calibration, rectification=rectification)


def rectify(left: Calibration) -> Calibration:
    """Gives both sides of a rig one K and one size, so that every pixel of the crop is seen by all the cameras."""
    assert left.right is not None and left.right_T_left is not None
    left_pinhole = _pinhole_of(left)
    right_pinhole = _pinhole_of(left.right)

    # The paper's eq. 1.
    left_T_right = left_pinhole.grid_T_frame @ np.linalg.inv(right_pinhole.grid_T_frame @ left.right_T_left)
    baseline_m = float(np.linalg.norm(left_T_right[:3, 3]))
    left_rotation = _rectifying_rotation(left_T_right)
    right_rotation = left_rotation @ left_T_right[:3, :3]

    def on_grid(K: Array, size: Size) -> list[Calibration]:
        return [
            left_pinhole.rectified(left_rotation, K, size, baseline_m),
            right_pinhole.rectified(right_rotation, K, size, baseline_m),
        ]

    # The crop is looked for on a canvas of twice the grid's size.
    focal_px = np.mean([*np.diag(left_pinhole.K)[:2], *np.diag(right_pinhole.K)[:2]])
    width, height = left.grid_size
    canvas_K = np.array([[focal_px, 0, width], [0, focal_px, height], [0, 0, 1]])
    corner, size = _common_crop(on_grid(canvas_K, (2 * width, 2 * height)))

    K = canvas_K.copy()
    K[:2, 2] -= corner
    new_left, new_right = on_grid(K, size)
    return replace(new_left, right=new_right)


def _pinhole_of(side: Calibration) -> _StereoPinhole:
    pinhole = side.grid_pinhole()
    if pinhole is None:
        raise EvmillError("rectifying needs the intrinsics of both sides")
    return _StereoPinhole(side, *pinhole)


def _rectifying_rotation(left_T_right: Array) -> Array:
    """Gives the left camera's turn that lays x along the baseline, and z between the two cameras' optical axes."""
    baseline = left_T_right[:3, 3]
    length_m = np.linalg.norm(baseline)
    if baseline[0] < _LEAST_SIDEWAYS_SHARE * length_m or baseline[0] < _LEAST_BASELINE_M:
        raise EvmillError(f"the right camera lies at {baseline.round(3)} m from the left one; are the sides swapped?")

    across = baseline / length_m
    both_ahead = np.array([0, 0, 1]) + left_T_right[:3, 2]
    down = np.cross(both_ahead, across)
    down /= np.linalg.norm(down)
    return np.array([across, down, np.cross(across, down)])


def _common_crop(sides: list[Calibration]) -> tuple[tuple[int, int], Size]:
    """Gives the top left corner and the size of the largest part of the sides' grid that all their cameras see."""
    probes = pixel_grid(sides[0].grid_size, _STEP_PX)
    seen = np.ones(probes.shape[:2], bool)
    for side in sides:
        seen &= inside(side.grid_to_event(probes), side.base_camera.size)
        if side.frame_camera:
            seen &= inside(side.grid_to_frame(probes), side.frame_camera.size)

    # Nothing is known beyond the last probe, so the crop ends there.
    left, top, columns, rows = _largest_rectangle(seen)
    width = _STEP_PX * (columns - 1) // _SIDE_MULTIPLE * _SIDE_MULTIPLE
    height = _STEP_PX * (rows - 1) // _SIDE_MULTIPLE * _SIDE_MULTIPLE
    if min(width, height) < _LEAST_SIDE_PX:
        raise EvmillError("the cameras share almost no view")
    return (_STEP_PX * left, _STEP_PX * top), (width, height)


def _largest_rectangle(mask: Array) -> tuple[int, int, int, int]:
    """Gives the left, top, width and height of the largest rectangle of true cells.

    It takes only the first run of true cells in each row, which is all of them in a convex region.
    """
    starts = np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])
    ends = starts.copy()
    for row, start in enumerate(starts):
        ends[row] += np.append(mask[row, start:], False).argmin()

    best = (0, 0, 0, 0)
    best_area = 0
    for top in range(len(mask)):
        # One rectangle for each bottom row.
        lefts = np.maximum.accumulate(starts[top:])
        widths = np.minimum.accumulate(ends[top:]) - lefts
        areas = widths * np.arange(1, len(widths) + 1)
        last = int(areas.argmax())
        if areas[last] > best_area:
            best_area = areas[last]
            best = int(lefts[last]), top, int(widths[last]), last + 1
    return best
