import numpy as np

from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.lidar.masked_directions import MaskedDirections


def test_a_point_is_hidden_if_either_camera_would_see_it_in_a_masked_pixel():
    """All three sensors stand in one place, and a point 10 m ahead falls on column 50 + 10 x."""
    camera = Camera((100, 60), np.array([[100.0, 0, 50], [0, 100, 30], [0, 0, 1]]))
    calibration = Calibration(camera, camera, event_H_frame=np.eye(3), frame_T_lidar=np.eye(4))
    columns = np.tile(np.arange(100), (60, 1))
    directions = MaskedDirections(calibration, frame_mask=columns >= 20, event_mask=columns < 80)

    ahead = [[x, 0, 10] for x in (-9, -3.1, -3, 0, 2.9, 3, 9)]
    assert directions.hides(np.array(ahead)).tolist() == [False, True, False, False, False, True, False]
    assert not directions.hides(np.array([[4.0, 0, -10], [-4, 0, -10]])).any(), "points behind the cameras stay"
