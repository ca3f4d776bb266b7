import numpy as np
import pytest

from evmill.geometry.camera import Camera
from evmill.geometry.transforms import rigid
from evmill.lidar.mounting.plausibility import extrinsic_fault

CAMERA = Camera((100, 80), np.array([[100.0, 0, 50], [0, 100, 40], [0, 0, 1]]))
FRAME_R_LIDAR = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
ALL_AROUND = 10 * np.random.default_rng(0).normal(size=(2000, 3))
BEHIND = ALL_AROUND[ALL_AROUND[:, 0] < 0]


def fault_of(frame_T_lidar, points=ALL_AROUND):
    return extrinsic_fault(CAMERA, np.eye(4), frame_T_lidar, points, np.array([0.0, 0, 1]))


def test_a_level_lidar_above_the_camera_is_plausible():
    assert fault_of(rigid(FRAME_R_LIDAR, (0, -0.3, 0))) is None


@pytest.mark.parametrize(
    ("frame_T_lidar", "points", "words"),
    [
        (rigid(FRAME_R_LIDAR, (0, -30, 0)), ALL_AROUND, "30 m from the camera"),
        (rigid(FRAME_R_LIDAR), BEHIND, "almost no points are in view"),
        (rigid(FRAME_R_LIDAR.T), ALL_AROUND, "lays the ground on its side"),
    ],
    ids=["centimetres", "facing away", "inverted"],
)
def test_each_gross_fault_is_named(frame_T_lidar, points, words):
    assert words in fault_of(frame_T_lidar, points)
