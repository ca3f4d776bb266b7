import numpy as np
import pytest

from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid, rotation_angle_deg
from evmill.lidar.cloud import RawSweep
from evmill.lidar.imu.alignment import UnobservableError
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses import path as paths
from evmill.lidar.poses.mounting import find_mounting
from evmill.lidar.poses.path import adjust_path, checked, odometry
from evmill.simulation.imu import LATE_US
from support.driving import LIDAR_T_IMU, drive_of, simulated

TRUE_MOUNTING = ImuMounting(LIDAR_T_IMU, -LATE_US)


@pytest.mark.parametrize("seed", [4, 5])
def test_odometry_has_the_speed_from_the_first_sweep_of_a_flying_start(seed):
    scene = simulated(seed, 4)
    course = adjust_path(scene.drive, odometry(scene.drive))
    assert scene.error_m(course.path) < 0.015
    assert course.errors_m.max() < 0.05


def test_on_a_rough_road_an_imu_of_unknown_mounting_is_placed_and_halves_the_error():
    scene = simulated(2, 10, "128 x 512", rough=True)
    mounting = find_mounting(scene.drive, scene.imu, None)
    assert rotation_angle_deg(mounting.sensor_T_imu @ np.linalg.inv(LIDAR_T_IMU)) < 0.5
    assert mounting.offset_us == pytest.approx(-LATE_US, abs=2000)
    assert mounting.sensor_T_imu[:3, 3] == pytest.approx(LIDAR_T_IMU[:3, 3], abs=0.08)
    guess = odometry(scene.drive, (scene.imu, mounting))
    alone, aided = (adjust_path(scene.drive, guess, imu) for imu in (None, (scene.imu, mounting)))
    assert aided.inertial.all()
    assert scene.error_m(aided.path) < min(0.5 * scene.error_m(alone.path), 0.005)


def test_an_imu_in_degrees_or_with_a_gap_is_not_believed():
    scene = simulated(2, 10, "16 x 512", rough=True)
    t_us, force, rate = scene.imu.t_us, scene.imu.force_m_s2, scene.imu.rate_rad_s
    with pytest.raises(UnobservableError, match="units"):
        find_mounting(scene.drive, Imu(t_us, force, np.degrees(rate)), None)
    kept = np.abs(t_us - 400_000) > 60_000
    for imu in (Imu(t_us[kept], force[kept], rate[kept]), Imu(t_us, force, -rate)):
        assert not adjust_path(scene.drive, scene.path, (imu, TRUE_MOUNTING)).inertial.any()


def test_windows_join_without_a_seam_and_a_long_gap_breaks_the_path(monkeypatch):
    monkeypatch.setattr(paths, "WINDOW_US", 500_000)
    scene = simulated(2, 10, "128 x 512", rough=True)
    whole = adjust_path(scene.drive, scene.path, (scene.imu, TRUE_MOUNTING)).path
    assert (whole.breaks.any(), scene.error_m(whole) < 0.005) == (False, True)
    gapped = scene.drive.part(np.array([0, 1, 2, 7, 8, 9]))
    stretches = adjust_path(gapped, scene.path).path.stretch(scene.drive.middles_us[[1, 5, 8]])
    assert stretches.tolist() == [0, -1, 1]


def test_given_poses_show_their_error_where_it_is_and_exact_rough_ones_none():
    scene = simulated(2, 10, "128 x 512", rough=True)
    assert checked(scene.drive, scene.path).errors_m.max() < 0.005
    jumped = scene.path.poses.copy()
    jumped[scene.path.t_us > 470_000, 0, 3] += 0.1
    errors_m = checked(scene.drive, Trajectory(scene.path.t_us, jumped)).errors_m
    assert np.flatnonzero(errors_m > 0.05).tolist() == [4, 5]
    assert errors_m[4] == pytest.approx(0.1, abs=0.03)


def test_a_tunnel_leaves_the_speed_uncertain():
    rng, sweeps = np.random.default_rng(0), []
    for index in range(5):
        rays = rng.normal(size=(20_000, 3))
        points = rays * (np.where(rays[:, 1:] > 0, [4, 3], [-4, -2]) / rays[:, 1:]).min(axis=1)[:, None]
        points = (points + rng.normal(0, 0.01, points.shape))[np.abs(points[:, 0]) < 40].astype(np.float32)
        sweeps.append(RawSweep(100_000 * index, points, np.zeros(len(points), np.int32)))
    guess = Trajectory(np.array([0, 400_000]), np.array([np.eye(4), rigid(np.eye(3), (2, 0, 0))]), np.array([False]))
    assert adjust_path(drive_of(sweeps), guess).errors_m.min() > 0.05


@pytest.mark.parametrize("count", [1, 2])
def test_the_shortest_drives_have_a_path(count):
    scene = simulated(2, 10, "16 x 512", rough=True)
    drive = scene.drive.part(np.arange(count))
    assert checked(drive, scene.path).errors_m.max() < 0.01
    assert adjust_path(drive, odometry(drive)).path.stretch(drive.middles_us).tolist() == [0] * count
