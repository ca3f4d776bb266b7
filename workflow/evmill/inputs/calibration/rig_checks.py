"""Checks a stated calibration against the recording, and completes it with what follows from it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import centre, inside, pixel_grid
from evmill.inputs.calibration.roles import has_right_side

_LEAST_COVERED_SHARE = 0.05
"""The frames must cover this share of the event image. Less points to a calibration that is inverted or not theirs."""
_COVERAGE_STEP_PX = 4
"""That share is measured on event pixels this far apart, which is fine enough and quicker."""


def checked_rig(
    path: Path | None, stated: Calibration, files: dict[str, Path], sizes: dict[str, Size], same_pixels: bool
) -> Calibration:
    """Gives the calibration of just the recording's cameras, whose `sizes` are keyed by role.

    `path`, and `files` for a role with a file of its own, are only named in errors.
    """

    def checked_side(side: Calibration, prefix: str) -> Calibration:
        frame = _checked_camera(side.frame_camera, f"{prefix}frame_camera", path, files, sizes)
        event = _checked_camera(side.event_camera, f"{prefix}event_camera", path, files, sizes)
        if same_pixels and frame and event and not is_aligned(side):
            # The two are one sensor, so the intrinsics of either hold for both.
            if frame.K is None and event.K is not None:
                frame = event
            else:
                event = frame

        # A build works the grid and the verdict out anew, even where the file is an earlier build's.
        side = replace(
            side,
            frame_camera=frame,
            event_camera=event,
            right=None,
            verdict={},
            rectification=None,
            orientation=Orientation(),
            is_wide=False,
        )
        return _with_homography(path or next(iter(files.values()), None), side)

    left = checked_side(stated, "")
    right = checked_side(stated.right or Calibration(), "right_")
    if not has_right_side(sizes):
        return replace(left, right_T_left=None)

    if left.right_T_left is not None and left.frame_T_lidar is not None and right.frame_T_lidar is None:
        right = replace(right, frame_T_lidar=left.right_T_left @ left.frame_T_lidar)
    return replace(left, right=right)


def is_aligned(side: Calibration) -> bool:
    """Tells whether a side relates its two cameras, by a homography or by a pose."""
    return side.event_H_frame is not None or side.event_T_frame is not None


def _checked_camera(
    camera: Camera | None, role: str, path: Path | None, files: dict[str, Path], sizes: dict[str, Size]
) -> Camera | None:
    """Gives a role's camera: the stated one if its size is right, a bare one if none is stated, or None if unused."""
    if role not in sizes:
        return None
    if camera is None:
        return Camera(sizes[role])
    if camera.size != sizes[role]:
        stated_width, stated_height = camera.size
        width, height = sizes[role]
        raise EvmillError(
            f"{files.get(role, path)}: its {role} is {stated_width}x{stated_height}, but the recording is "
            f"{width}x{height}. Use the calibration that was made at this size."
        )
    return camera


def _with_homography(path: Path | None, side: Calibration) -> Calibration:
    """Gives a side a checked `event_H_frame`: the stated one, or that of its pose for distant things."""
    frame = side.frame_camera
    event = side.event_camera
    if frame is None or event is None:
        return replace(side, event_H_frame=None, event_T_frame=None)

    event_H_frame = side.event_H_frame
    if event_H_frame is None:
        if side.event_T_frame is None:
            return side
        if not (frame.has_intrinsics and event.has_intrinsics):
            raise EvmillError(f"{path}: `event_T_frame` needs the K of both cameras. Give them, or `event_H_frame`.")
        event_H_frame = homography_at_infinity(frame, event, side.event_T_frame)

    # A homography and its negative are the same mapping; keep the one that has the image in front.
    sign = np.sign(event_H_frame[2] @ [*centre(frame.size), 1])
    side = replace(side, event_H_frame=event_H_frame * sign)

    faces_away = side.event_T_frame is not None and side.event_T_frame[2, 2] <= 0
    covered_share = 0.0
    if abs(sign) == 1 and not faces_away:
        frame_px = side.grid_to_frame(pixel_grid(event.size, _COVERAGE_STEP_PX))
        covered_share = inside(frame_px, frame.size).mean()
    if covered_share < _LEAST_COVERED_SHARE:
        raise EvmillError(
            f"{path}: by this calibration the frames cover {covered_share:.0%} of the event image. "
            f"It must map pixels of the {frame.size[0]}x{frame.size[1]} frames "
            f"to the {event.size[0]}x{event.size[1]} events; is it inverted?"
        )
    return side
