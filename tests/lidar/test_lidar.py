import cv2
import numpy as np
import pytest

from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.cloud import deskew
from evmill.lidar.depth import Cloud, DepthRules, label_depth
from evmill.lidar.flow import label_flow
from evmill.lidar.ground import on_ground
from evmill.lidar.movers import STILL, Scan, classify
from evmill.lidar.night import NightFusion
from evmill.lidar.odometry import estimate_poses, polished_path
from evmill.lidar.reference import aligned, disagrees, stereo_depth
from evmill.simulation import lidar
from evmill.simulation.rigs import Scenario, SimulatedRig
from support.driving import av2_moving_points, opencalib_views, refined_after, simulated_views

K, SIZE = np.array([[100.0, 0, 50], [0, 100, 40], [0, 0, 1]]), (100, 80)
CAMERA_T_LIDAR = rigid(np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]))
STILL_PATH = Trajectory(np.array([0]), np.eye(4)[None])


def cloud(t_us, points, kinds):
    points = np.array(points, np.float32)
    return Cloud(
        t_us,
        np.eye(4),
        points,
        np.array(kinds, np.uint8),
        np.full(len(points), 0.1, np.float32),
        np.zeros(len(points), np.int32),
    )


def test_a_wall_stays_flat_at_ten_metres_a_second():
    delay_us = np.arange(0, 100_000, 1000, dtype=np.int32)
    path = Trajectory(np.array([0, 100_000]), np.array([np.eye(4), rigid(np.eye(3), (1, 0, 0))]))
    measured = np.column_stack([20 - delay_us * 1e-5, np.linspace(-5, 5, 100), np.zeros(100)]).astype(np.float32)
    assert deskew(0, measured, delay_us, path).points[:, 0] == pytest.approx(20, abs=0.005)


def test_the_nearest_point_wins_and_points_behind_are_dropped():
    points = [[10, -1, 0.5], [20, -2, 1], [-10, 1, -0.5], [30, 9, 0]]
    depth_m = label_depth([cloud(0, points, [STILL] * 4)], 0, K, CAMERA_T_LIDAR, SIZE, DepthRules()).depth_m
    assert {tuple(place): depth_m[tuple(place)] for place in np.argwhere(depth_m > 0).tolist()} == {
        (35, 60): 10,
        (40, 20): 30,
    }


def scan_of_box_before_wall(t_us, centre_m):
    """A 1 m box at 8 m crosses before a wall at 20 m, above a floor."""
    azimuths, elevations = np.meshgrid(np.radians(np.arange(-30, 30, 0.2)), np.radians(np.arange(-20, 10, 0.5)))
    rays = np.stack([np.ones_like(azimuths), np.tan(azimuths), np.tan(elevations) / np.cos(azimuths)], axis=-1).reshape(
        -1, 3
    )
    on_box = (np.abs(8 * rays[:, 1] - centre_m) < 0.5) & (np.abs(8 * rays[:, 2] + 0.5) < 0.7)
    reach_m = np.minimum(np.where(on_box, 8, 20), 1.8 / np.maximum(-rays[:, 2], 1e-9))
    return Scan(deskew(t_us, (rays * reach_m[:, None]).astype(np.float32), np.zeros(len(rays), np.int32), STILL_PATH))


def test_a_crossing_box_leaves_no_trail_shows_no_wall_and_gets_no_flow():
    scans = [scan_of_box_before_wall(100_000 * i, 0.6 * i) for i in range(-3, 4)]
    clouds = [
        Cloud(
            s.sweep.t_us,
            np.eye(4),
            s.sweep.points,
            classify(s, [o for o in scans if o is not s]),
            s.gaps_m,
            s.sweep.delay_us,
        )
        for s in scans
    ]
    result = label_depth(clouds, 0, K, CAMERA_T_LIDAR, SIZE, DepthRules())
    box, beside = np.s_[39:54, 45:56], np.s_[39:46, 62:75]
    assert result.depth_m[box] == pytest.approx(8)
    assert result.depth_m[beside] == pytest.approx(20)
    flow_px, _ = label_flow(result.depth_m, result.moving, K, rigid(np.eye(3), (0.2, 0, 0)), result.front_m)
    assert np.isnan(flow_px[box]).all()
    assert flow_px[beside].reshape(-1, 2).mean(axis=0) == pytest.approx([1, 0], abs=1e-3)
    plain = label_depth(clouds, 0, K, CAMERA_T_LIDAR, SIZE, DepthRules(drop_moving=False, drop_hidden=False))
    assert plain.depth_m[beside] == pytest.approx(8), (
        "plain accumulation must show the trail that the test guards against"
    )


def test_a_point_seen_from_elsewhere_is_hidden_by_a_near_surface():
    near = [[5, y, z] for y in np.arange(-1, 1, 0.02) for z in np.arange(-1, 1, 0.15)]
    far = [[30, y, 0.75] for y in (0, 12)]
    result = label_depth([cloud(0, near + far, [STILL] * (len(near) + 2))], 0, K, CAMERA_T_LIDAR, SIZE, DepthRules())
    assert (np.argwhere(result.depth_m == 30)[:, 1].tolist(), result.removed["hidden"]) == ([10], 1)


def test_flow_by_eq_2_with_occlusion():
    depth_m, front_m = np.full((80, 100), np.nan, np.float32), np.full((40, 50), np.inf, np.float32)
    depth_m[40, [30, 60, 98]], front_m[20, 12] = 10, 4
    flow_px, occluded = label_flow(depth_m, np.zeros((80, 100), bool), K, rigid(np.eye(3), (0, 0, -2)), front_m)
    assert flow_px[40, [30, 60, 98], 0] == pytest.approx([-5, 2.5, 12])
    assert occluded[40, [30, 60, 98]].tolist() == [True, False, True]


def test_reflections_under_the_road_do_not_drag_the_ground_down():
    road = np.column_stack([np.random.default_rng(0).uniform(-20, 20, (5000, 2)), np.full(5000, -1.7)])
    is_ground = on_ground(np.vstack([road, [[4, 1, -5], [6, -2, -3], [5, 5, -1]]]).astype(np.float32))
    assert (is_ground[:5000].all(), is_ground[-1]) == (True, False)


def test_stereo_depth_of_a_shifted_picture():
    left = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 255, (60, 200), np.uint8), (0, 0), 1)
    assert np.nanmedian(stereo_depth(left, np.roll(left, -8, axis=1), 80)) == pytest.approx(10, rel=0.02)


def test_a_monocular_scale_is_aligned_before_it_judges():
    true_m = np.linspace(4, 60, 400, dtype=np.float32).reshape(20, 20)
    labels_m = true_m.copy()
    labels_m[3] *= 2
    assert np.unique(np.nonzero(disagrees(labels_m, aligned(0.3 * true_m**0.8, labels_m), 0.2))[0]).tolist() == [3]


def test_night_fusion_averages_noise_away_without_smearing_what_events_report():
    rng, scenes = (
        np.random.default_rng(0),
        [np.where(np.arange(60) < 10 + 4 * i, 50.0, 14) * np.ones((40, 1)) for i in range(8)],
    )
    fusion = NightFusion(lambda a, b: (np.log((scenes[b] + 6) / (scenes[a] + 6)) / 0.2).astype(np.float32))
    for i, scene in enumerate(scenes):
        noisy = (scene + rng.normal(0, 3, scene.shape)).clip(0).astype(np.uint8)
        fused = fusion(noisy, i, 0)
    assert np.abs(fused - scene).mean() < 0.8 * np.abs(noisy - scene).mean()


def test_refinement_mends_two_degrees_and_keeps_a_right_guess():
    views, intrinsics = simulated_views(0, 2)
    left_deg, result = refined_after(views, intrinsics, 2)
    assert (left_deg < 0.3, result.score_after > result.score_before) == (True, True)
    assert refined_after(views, intrinsics, 0)[1].angle_deg == 0
    blank = [(points, intensity, np.full_like(grey, 90)) for points, intensity, grey in views]
    assert refined_after(blank, intrinsics, 2)[1].angle_deg == 0


def test_refinement_keeps_the_published_calibration_of_a_real_rig():
    assert refined_after(*opencalib_views(), 0)[0] < 0.5


def test_real_moving_points_are_found_far_above_chance():
    assert av2_moving_points()["precision"] > 0.3  # 2% of the points are dynamic


@pytest.mark.parametrize("seed", [4, 5])
def test_odometry_has_the_speed_from_the_first_sweep_of_a_flying_start(seed):
    rig = SimulatedRig(Scenario(1, seed, seed, drives=True))
    sweeps = []
    for t_us in range(0, 400_000, 100_000):
        points = lidar.sweep(rig, t_us)[0]
        sweeps.append(
            (t_us, np.column_stack([points[axis] for axis in "xyz"]), (points["time"] * 1e6).astype(np.int32))
        )
    rough = Trajectory(*map(np.array, zip(*estimate_poses(sweeps, 100), strict=True)))
    path = polished_path((deskew(*sweep, rough) for sweep in sweeps), 0)
    true_m = np.linalg.norm(lidar.world_T_lidar(rig, 100_000)[:3, 3] - lidar.world_T_lidar(rig, 0)[:3, 3])
    assert np.diff(path.poses[:, 0, 3]) == pytest.approx([true_m] * 3, rel=0.15)
