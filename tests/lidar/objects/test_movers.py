import numpy as np
import pytest

from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.cloud import deskew
from evmill.lidar.objects.kinds import DOUBTFUL, MOVING
from evmill.lidar.objects.movers import companions, find_movers
from evmill.lidar.objects.scan import Scan
from support.driving import av2_moving_points, simulated


def hall_scan(index, beams, columns, returns=1):
    """From a LiDAR that drives through an empty hall at 10 m/s."""
    up, around = np.meshgrid(np.radians(np.linspace(-15, 15, beams)), np.linspace(-np.pi, np.pi, columns, False))
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1).reshape(-1, 3) + 1e-12
    shares = (around.ravel() + np.pi) / (2 * np.pi)
    origins = np.outer(index + shares, [1, 0, 0])
    points = rays * ((np.where(rays > 0, [20, 7, 6], [-12, -9, -1.8]) - origins) / rays).min(axis=1)[:, None]
    path = Trajectory(np.array([0, 100_000]), np.array([np.eye(4), rigid(np.eye(3), (1, 0, 0))]))
    columns = points.astype(np.float32), (shares * 100_000).astype(np.int32)
    return Scan(deskew(100_000 * index, *(column.repeat(returns, axis=0) for column in columns), path))


@pytest.mark.parametrize(("beams", "columns", "returns"), [(16, 512, 1), (16, 2048, 1), (128, 512, 1), (32, 1024, 2)])
def test_the_resolution_is_measured_and_no_wall_moves(beams, columns, returns):
    own, *others = (hall_scan(index, beams, columns, returns) for index in (2, 0, 1, 3))
    assert np.degrees(own.rays.step_rad) == pytest.approx(360 / columns, rel=0.02)
    gaps_rad = own.rays.gaps_m / np.linalg.norm(own.sweep.points - own.sweep.origins, axis=1)
    assert np.degrees(np.median(gaps_rad)) == pytest.approx(30 / (beams - 1), rel=0.02)
    assert not (find_movers(own, others).kinds >= DOUBTFUL).any()


@pytest.mark.parametrize("pattern", ["16 x 512", "32 x 1800", "non-repeating"])
def test_traffic_is_found_with_its_velocity(pattern):
    scene = simulated(3, 5, pattern)
    own, speeds = scene.scan(2), scene.speeds[2]
    found = find_movers(own, [scene.scan(index) for index in (0, 1, 3, 4)])
    is_followed, true_m_s = found.kinds == MOVING, np.outer(speeds, own.sweep.world_T_sweep[1, :3])
    assert (found.kinds >= DOUBTFUL)[speeds != 0].mean() > 0.8
    assert is_followed[speeds != 0].mean() > 0.5
    assert (speeds != 0)[is_followed].mean() > 0.98
    assert np.median(np.linalg.norm(found.velocities_m_s - true_m_s, axis=1)[is_followed]) < 0.2


def test_real_moving_points_are_found_with_their_flow():
    scores = av2_moving_points()
    assert (scores["marked_recall"] > 0.7, scores["marked_precision"] > 0.5) == (True, True)
    assert (scores["followed_precision"] > 0.9, scores["flow_error_m"] < 0.06) == (True, True)


def test_sweeps_are_compared_within_their_stretch_at_any_rate():
    stretches = np.array([0] * 30 + [-1, 1, 1, -1, 2])
    assert companions(15, stretches, 100_000) == [9, 13, 14, 16, 17, 21]
    assert companions(15, stretches, 50_000) == [3, 11, 13, 17, 19, 27]
    assert [companions(index, stretches, 100_000) for index in (29, 30, 31, 34)] == [[23, 27, 28], [], [32], []]
