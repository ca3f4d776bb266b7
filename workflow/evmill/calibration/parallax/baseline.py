"""Works out the parallax to expect from a rig's calibration, before any recording is looked at."""

from dataclasses import replace

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.geometry.orientation import Orientation
from evmill.geometry.parallax import directions, mean_length_px
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre

_VISIBLE_PX = 0.5
"""A smaller shift stays within one pixel, and counts as no parallax."""


def is_targetless(calibration: Calibration) -> bool:
    """Tells whether a calibration was measured without a target, which also shows whether there is parallax."""
    return calibration.verdict["source"] in ("correlation", "clusters")


def may_show_parallax(calibration: Calibration) -> bool:
    """Tells whether the calibration shows parallax or leaves it open, as a bare homography does."""
    if is_targetless(calibration):
        return "parallax_direction" in calibration.verdict
    return calibration.event_T_frame is None or has_baseline(calibration)


def has_baseline(calibration: Calibration) -> bool:
    """Tells whether the two cameras are known to stand apart."""
    return parallax_direction(calibration) is not None


def parallax_direction(calibration: Calibration) -> Array | None:
    """Gives the parallax's unit vector in the middle of the event image, if the rig is known to have any."""
    calibration = replace(calibration, orientation=Orientation(), rectification=None)
    epipole = calibration.epipole()
    if epipole is None:
        measured = calibration.verdict.get("parallax_direction")
        return None if measured is None else np.array(measured)

    at_one_metre_px = mean_length_px(epipole, calibration.grid_size)
    if at_one_metre_px < _VISIBLE_PX:
        return None
    direction = directions(epipole, centre(calibration.grid_size)) + 1e-9
    return direction / np.linalg.norm(direction)


def with_parallax_noted(side: Calibration, notes: Notes) -> Calibration:
    """Adds the parallax of a stated baseline at 5 m and at 50 m to the verdict, if it shows at 5 m."""
    if side.event_T_frame is None or side.event_camera is None or side.event_camera.K is None:
        return side
    sideways_m = np.linalg.norm(side.event_T_frame[:2, 3])
    parallax_px = side.event_camera.focal_px * sideways_m / np.array([5, 50])
    if parallax_px[0] <= _VISIBLE_PX:
        return side

    near_px, far_px = parallax_px.round(2).tolist()
    notes.remark(f"The cameras' baseline leaves {near_px:.1f} px of parallax at 5 m and {far_px:.1f} px at 50 m.")
    return replace(side, verdict=side.verdict | {"parallax_at_5_m_px": near_px, "parallax_at_50_m_px": far_px})
