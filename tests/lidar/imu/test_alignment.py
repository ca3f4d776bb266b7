import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from evmill.geometry.camera import Camera
from evmill.geometry.transforms import rigid, rotation_angle_deg
from evmill.lidar.imu.alignment import Turns, UnobservableError, align, missing_motion
from evmill.lidar.imu.camera_turns import camera_turn
from evmill.lidar.imu.readings import Imu, unit_fault
from evmill.simulation import imu
from evmill.simulation.rigs import turn
from evmill.simulation.rough_motion import shake
from support.driving import simulated


def recorded(pose_at, late_us=0):
    """A camera's turns at 25 Hz, with 0.01 degrees of noise and a few wild ones, and its IMU."""
    t_us, rng = np.arange(0, 3_000_000, 40_000), np.random.default_rng(0)
    rotations = Rotation.from_matrix([pose_at(t)[:3, :3] for t in t_us])
    rotvecs = (rotations[:-1].inv() * rotations[1:]).as_rotvec() + rng.normal(0, 2e-4, (len(t_us) - 1, 3))
    rotvecs[::17] += 0.02
    stamps_us, values = imu.readings(pose_at, -300_000, 3_300_000, 0)
    return Turns(t_us[:-1], t_us[1:], rotvecs), Imu(stamps_us + late_us, values[:, :3], values[:, 3:])


def test_readings_are_integrated_and_their_gaps_known():
    t_us = np.array([0, 10_000, 10_000, 20_000, 30_000, 100_000])
    rates = np.outer(t_us / 1e4, [0, 0, 1.0])
    readings = Imu(t_us, np.tile([0, 0, 1.0], (6, 1)), rates)
    assert readings.turns(np.array([5_000]), np.array([25_000]))[0] == pytest.approx([0, 0, 1.5 * 0.02])
    assert readings.covers(np.array([-1, 0, 20_000]), np.array([5, 30_000, 40_000])).tolist() == [False, True, False]
    assert "reads 1 where gravity" in unit_fault(readings)


@pytest.mark.parametrize("late_us", [0, -120_000])
def test_rotation_and_offset_of_a_shaken_rig(late_us):
    found = align(*recorded(lambda t_us: shake(t_us, 1), late_us))
    assert rotation_angle_deg(found.sensor_T_imu @ np.linalg.inv(imu.FRAME_T_IMU)) < 0.5
    assert found.offset_us == pytest.approx(-imu.LATE_US - late_us, abs=1000)
    assert np.degrees(found.rotation_error_rad) < 1


def test_missing_motion_is_named():
    turns, readings = recorded(lambda t_us: rigid(turn(0, 10 * np.sin(t_us / 2e5), 0)))
    assert np.degrees(align(turns, readings).rotation_error_rad) > 1
    assert missing_motion(turns) == "the camera did little but yaw; it must also pitch or roll"
    with pytest.raises(UnobservableError, match="hardly turned"):
        align(*recorded(lambda t_us: np.eye(4)))


def test_the_turn_of_a_camera_that_drives_and_of_one_that_only_turns():
    rig = simulated(2, 10, "16 x 512", rough=True).rig
    frames, K = rig.frames(), rig.calibration.frame_camera.K
    first, second = (cv2.cvtColor(next(frames), cv2.COLOR_BGR2GRAY) for _ in range(2))
    before, after = (rig.world_T_frame(t_us)[:3, :3] for t_us in rig.frame_times_us[:2])
    true_deg, everywhere = Rotation.from_matrix(before.T @ after).as_rotvec(degrees=True), np.ones(first.shape, bool)
    assert np.degrees(camera_turn(first, second, Camera(first.shape[::-1], K), everywhere)) == pytest.approx(
        true_deg, abs=0.08
    )
    turned = cv2.warpPerspective(first, K @ turn(0.5, -1, 0.3).T @ np.linalg.inv(K), first.shape[::-1])
    assert np.degrees(camera_turn(first, turned, Camera(first.shape[::-1], K), everywhere)) == pytest.approx(
        [0.5, -1, 0.3], abs=0.02
    )
    assert camera_turn(np.zeros_like(first), second, Camera(first.shape[::-1], K), everywhere) is None
