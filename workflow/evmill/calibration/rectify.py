"""Rectifies a stereo rig's frames and events to one common crop (CoSEC, section IV-B)."""

from dataclasses import replace

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration, Rectification
from evmill.geometry.transforms import inside, pixel_grid, rigid

_STEP_PX = 4


def rectify(left: Calibration) -> Calibration:
    """Both sides get one K and one size, and every pixel of the crop is seen by all the cameras."""
    assert left.right is not None and left.right_T_left is not None
    sides = [left, left.right]
    pinholes = [pinhole for side in sides if (pinhole := side.grid_pinhole())]
    if len(pinholes) < 2:
        raise EvmillError("rectifying needs the intrinsics of both sides")
    (left_K, left_T_frame), (right_K, right_T_frame) = pinholes
    left_T_right = left_T_frame @ np.linalg.inv(right_T_frame @ left.right_T_left)  # the paper's eq. 1
    baseline = left_T_right[:3, 3]
    if baseline[0] < 0.7 * np.linalg.norm(baseline) or baseline[0] < 1e-3:
        raise EvmillError(f"the right camera lies at {baseline.round(3)} m from the left one; are the sides swapped?")
    across = baseline / np.linalg.norm(baseline)
    down = np.cross(np.array([0, 0, 1]) + left_T_right[:3, 2], across)
    down /= np.linalg.norm(down)
    rotation = np.array([across, down, np.cross(across, down)])
    rotations = [rotation, rotation @ left_T_right[:3, :3]]

    def on_grid(K: Array, size: tuple[int, int]) -> list[Calibration]:
        return [
            replace(
                side,
                rectification=Rectification(
                    size,
                    K,
                    K @ R @ np.linalg.inv(own_K) @ side.grid_H_base,
                    rigid(R) @ T,
                    float(np.linalg.norm(baseline)),
                ),
            )
            for side, R, (own_K, T) in zip(sides, rotations, pinholes, strict=True)
        ]

    focal_px = np.mean([left_K[0, 0], left_K[1, 1], right_K[0, 0], right_K[1, 1]])
    width, height = left.grid_size
    canvas = np.array([[focal_px, 0, width], [0, focal_px, height], [0, 0, 1]])
    grid = pixel_grid((2 * width, 2 * height), _STEP_PX)
    seen = np.ones(grid.shape[:2], bool)
    for side in on_grid(canvas, (2 * width, 2 * height)):
        seen &= inside(side.grid_to_event(grid), side.base_camera.size)
        seen &= inside(side.grid_to_frame(grid), side.frame_camera.size) if side.frame_camera else True
    x, y, crop_width, crop_height = (_STEP_PX * value for value in _largest_rectangle(seen))
    size = (crop_width - _STEP_PX) // 8 * 8, (crop_height - _STEP_PX) // 8 * 8
    if min(size) < 16:
        raise EvmillError("the cameras share almost no view")
    new_left, new_right = on_grid(canvas - np.array([[0, 0, x], [0, 0, y], [0, 0, 0]]), size)
    return replace(new_left, right=new_right)


def _largest_rectangle(mask: Array) -> tuple[int, int, int, int]:
    """Left, top, width and height. It takes each row's true cells for one run, as in a convex region."""
    lefts = np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])
    rights = lefts + np.array([np.append(row[left:], False).argmin() for row, left in zip(mask, lefts, strict=True)])
    best = (0, 0, 0, 0)
    for top in range(len(mask)):
        left, right = np.maximum.accumulate(lefts[top:]), np.minimum.accumulate(rights[top:])
        last = int(((right - left) * np.arange(1, len(left) + 1)).argmax())
        if (right[last] - left[last]) * (last + 1) > best[2] * best[3]:
            best = int(left[last]), top, int(right[last] - left[last]), last + 1
    return best
