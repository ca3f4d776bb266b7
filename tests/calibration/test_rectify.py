"""Rectification of two pinhole cameras that stand 20 cm apart."""

import numpy as np
import pytest

from evmill.calibration.rectify import rectify
from evmill.errors import EvmillError
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import rigid

CAMERA = Camera((160, 120), np.array([[100.0, 0, 80], [0, 100, 60], [0, 0, 1]]))


def stereo_rig(right_camera_at_m):
    right_T_left = rigid(np.eye(3), -np.array(right_camera_at_m))
    return Calibration(CAMERA, right=Calibration(CAMERA), right_T_left=right_T_left)


def test_the_disparity_is_focal_length_times_baseline_over_depth():
    """A point 4 m ahead of the left camera lies 5 px left of the right camera's axis."""
    rig = rectify(stereo_rig([0.2, 0, 0]))
    on_left = rig.frame_to_grid(np.array([80.0, 60]))
    on_right = rig.right.frame_to_grid(np.array([75.0, 60]))
    assert on_left - on_right == pytest.approx([5, 0])
    assert rig.rectification.baseline_m == pytest.approx(0.2)


@pytest.mark.parametrize("right_camera_at_m", [[-0.2, 0, 0], [0.02, 0.2, 0]], ids=["swapped", "stacked"])
def test_a_right_camera_that_is_not_on_the_right_is_refused(right_camera_at_m):
    with pytest.raises(EvmillError, match="are the sides swapped"):
        rectify(stereo_rig(right_camera_at_m))
