import numpy as np
import pytest

from evmill.geometry.transforms import rigid
from evmill.lidar.imu.against_camera import best_mounting, known_lever_m
from evmill.lidar.imu.alignment import UnobservableError
from evmill.lidar.imu.readings import ImuMounting


def no_frames():
    raise UnobservableError("there are no frames")


def through_lidar(error_deg=0.1, error_us=500):
    return ImuMounting(np.eye(4), rotation_error_rad=np.radians(error_deg), offset_error_us=error_us)


def test_without_frames_a_precise_mounting_through_the_lidar_is_given():
    assert best_mounting(None, no_frames, through_lidar())[0] == "lidar"


@pytest.mark.parametrize("mounting", [through_lidar(error_deg=1), through_lidar(error_us=5000), None])
def test_without_frames_a_rough_one_is_refused(mounting):
    with pytest.raises(UnobservableError, match="no frames"):
        best_mounting(None, no_frames, mounting)


def test_only_the_known_parts_of_a_lever_arm_are_given():
    mounting = ImuMounting(rigid(np.eye(3), (0.1, 0.2, 0.3)), lever_error_m=np.array([0.01, 0.5, 0.01]))
    assert known_lever_m(mounting) == [0.1, None, 0.3]
