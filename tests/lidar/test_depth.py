from dataclasses import replace

import cv2
import numpy as np
import pytest

from evmill.geometry.camera import Camera
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.cloud import deskew
from evmill.lidar.depth import ClassifiedSweep, DepthMap, DepthRules, label_depth
from evmill.lidar.flow import FlowLabels, against_images, is_contradicted, label_flow
from evmill.lidar.ground import on_ground
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, STILL, PointKinds
from evmill.lidar.objects.movers import find_movers
from evmill.lidar.objects.scan import Scan

K, SIZE = np.array([[100.0, 0, 50], [0, 100, 40], [0, 0, 1]]), (100, 80)
CAMERA = Camera(SIZE, K)
CAMERA_T_LIDAR = rigid(np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]))
STILL_PATH = Trajectory(np.array([0]), np.eye(4)[None])


def cloud(t_us, points, kinds, velocity_m_s=(0, 0, 0), error_m_s=0):
    count = len(points)
    velocities, errors = np.full((count, 3), velocity_m_s, np.float32), np.full(count, error_m_s, np.float32)
    movers, gaps_m = PointKinds(np.array(kinds, np.uint8), velocities, errors), np.full(count, 0.1, np.float32)
    return ClassifiedSweep(
        t_us, np.eye(4), np.array(points, np.float32), np.zeros(count, np.int32), movers, gaps_m, 0.0035
    )


def test_a_wall_stays_flat_at_ten_metres_a_second():
    delay_us = np.arange(0, 100_000, 1000, dtype=np.int32)
    path = Trajectory(np.array([0, 100_000]), np.array([np.eye(4), rigid(np.eye(3), (1, 0, 0))]))
    measured = np.column_stack([20 - delay_us * 1e-5, np.linspace(-5, 5, 100), np.zeros(100)]).astype(np.float32)
    assert deskew(0, measured, delay_us, path).points[:, 0] == pytest.approx(20, abs=0.005)


def test_the_nearest_point_wins_and_points_behind_are_dropped():
    points = [[10, -1, 0.5], [20, -2, 1], [-10, 1, -0.5], [30, 9, 0]]
    depth_m = label_depth([cloud(0, points, [STILL] * 4)], 0, CAMERA, CAMERA_T_LIDAR, DepthRules()).depth_m
    assert {tuple(place): depth_m[tuple(place)] for place in np.argwhere(depth_m > 0).tolist()} == {
        (35, 60): 10,
        (40, 20): 30,
    }


def flow_map(own, *more):
    labels, flow_px = label_flow(own, *more), np.full((*own.depth_m.shape, 2), np.nan)
    flow_px.reshape(-1, 2)[labels.places] = labels.flow_px
    return flow_px


def scan_of_box_before_wall(t_us, centre_m):
    """A 1 m box at 8 m crosses before a wall at 20 m, above a floor."""
    azimuths, elevations = np.meshgrid(np.radians(np.arange(-30, 30, 0.2)), np.radians(np.arange(-20, 10, 0.5)))
    rays = np.stack([np.ones_like(azimuths), np.tan(azimuths), np.tan(elevations) / np.cos(azimuths)], axis=-1).reshape(
        -1, 3
    )
    on_box = (np.abs(8 * rays[:, 1] - centre_m) < 0.5) & (np.abs(8 * rays[:, 2] + 0.5) < 0.7)
    reach_m = np.minimum(np.where(on_box, 8, 20), 1.8 / np.maximum(-rays[:, 2], 1e-9))
    return Scan(deskew(t_us, (rays * reach_m[:, None]).astype(np.float32), np.zeros(len(rays), np.int32), STILL_PATH))


def test_a_crossing_box_leaves_no_trail_shows_no_wall_and_gets_its_own_flow():
    scans, clouds = [scan_of_box_before_wall(100_000 * i, 0.6 * i) for i in range(-3, 4)], []
    for scan in scans:
        sweep, movers = scan.sweep, find_movers(scan, [other for other in scans if other is not scan])
        clouds.append(
            ClassifiedSweep(
                sweep.t_us, np.eye(4), sweep.points, sweep.delay_us, movers, scan.rays.gaps_m, scan.rays.step_rad
            )
        )
    box, beside, shift = np.s_[40:53, 46:55], np.s_[39:46, 62:75], rigid(np.eye(3), (0.2, 0, 0))
    result = label_depth(clouds, 0, CAMERA, CAMERA_T_LIDAR, DepthRules())
    assert result.depth_m[box] == pytest.approx(8, abs=0.02)
    assert result.depth_m[beside] == pytest.approx(20)
    flow_px = flow_map(result, CAMERA, shift, 0.1, result.front_m)
    assert flow_px[box].reshape(-1, 2).mean(axis=0) == pytest.approx([100 * (0.2 - 0.6) / 8, 0], abs=0.3)
    assert flow_px[beside].reshape(-1, 2).mean(axis=0) == pytest.approx([1, 0], abs=1e-3)
    unfollowed = label_depth(clouds, 0, CAMERA, CAMERA_T_LIDAR, DepthRules(follow_moving=False))
    assert np.isnan(flow_map(unfollowed, CAMERA, shift, 0.1, result.front_m)[box]).all()
    plain = label_depth(clouds, 0, CAMERA, CAMERA_T_LIDAR, DepthRules(drop_moving=False, drop_hidden=False))
    assert plain.depth_m[beside] == pytest.approx(8), (
        "plain accumulation must show the trail that the test guards against"
    )


@pytest.mark.parametrize(
    ("kind", "error_m_s", "age_us", "column", "flow_px"),
    [
        (MOVING, 0.1, 100_000, 60, 10),
        (MOVING, 0.5, 100_000, None, None),
        (MOVING, 1.0, 10_000, 51, None),
        (DOUBTFUL, 0, 10_000, 50, None),
        (DOUBTFUL, 0, 40_000, None, None),
    ],
)
def test_a_moving_point_gets_the_labels_that_its_velocity_is_good_for(kind, error_m_s, age_us, column, flow_px):
    crossing = cloud(0, [[10, 0, 0]], [kind], (0, -10, 0), error_m_s)
    result = label_depth([crossing], age_us, CAMERA, CAMERA_T_LIDAR, DepthRules())
    found_px = flow_map(result, CAMERA, np.eye(4), 0.1, result.front_m)[..., 0]
    assert np.argwhere(result.moving & (result.depth_m == 10)).tolist() == ([[40, column]] if column else [])
    assert found_px[~np.isnan(found_px)].tolist() == pytest.approx([flow_px] if flow_px else [])


def test_a_point_seen_from_elsewhere_is_hidden_by_a_near_surface():
    near = [[5, y, z] for y in np.arange(-1, 1, 0.02) for z in np.arange(-1, 1, 0.15)]
    far = [[30, y, 0.75] for y in (0, 12)]
    result = label_depth([cloud(0, near + far, [STILL] * (len(near) + 2))], 0, CAMERA, CAMERA_T_LIDAR, DepthRules())
    assert (np.argwhere(result.depth_m == 30)[:, 1].tolist(), result.removed["hidden"]) == ([10], 1)


def test_a_point_covers_the_gaps_to_the_rays_around_it_and_a_doubtful_one_more():
    """At 10 m a cell is 0.2 m. The point reaches 0.28 m up and 0.41 m sideways, and in doubt 0.06 and 0.12 m more."""

    def covered(kind):
        point = replace(cloud(0, [[10, -0.05, -0.05]], [kind]), gaps_m=np.float32([0.28]), step_rad=0.036)
        front_m = label_depth([point], 0, CAMERA, CAMERA_T_LIDAR, DepthRules()).front_m
        return cv2.boundingRect(np.uint8(front_m == 10))

    assert (covered(STILL), covered(DOUBTFUL)) == ((23, 19, 5, 3), (22, 18, 7, 5))


def test_the_nearest_sweep_is_the_one_whose_beams_crossed_the_view_nearest_in_time():
    """Most of each sweep lies behind the camera or beside its view, and is measured at another time."""

    def sweep(y_m, in_view_us, elsewhere_us):
        points = np.repeat([[10, y_m, 0], [-10, 0, 0], [1, 9, 0], [1, -9, 0]], [61, 122, 122, 122], axis=0)
        delay_us = np.repeat(np.int32([in_view_us, elsewhere_us]), [61, 366])
        return replace(cloud(0, points, [DOUBTFUL] * len(points)), delay_us=delay_us)

    result = label_depth([sweep(1, 10_000, 0), sweep(-1, 5000, 90_000)], 0, CAMERA, CAMERA_T_LIDAR, DepthRules())
    assert np.argwhere(result.depth_m == 10).tolist() == [[40, 60]]


def test_the_check_on_the_images_tells_the_right_flow_from_its_opposite():
    grey = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 256, (80, 100), np.uint8), (0, 0), 1.5)
    places = np.arange(8000).reshape(80, 100)[15:-15, 15:-15].ravel()

    def check(dx_px):
        labels = FlowLabels(places, np.tile(np.float32([dx_px, 0]), (len(places), 1)), np.zeros(len(places), bool))
        return against_images(labels, grey, np.roll(grey, 3, axis=1))

    right, wrong = check(3), check(-3)
    assert (right["warped"], right["tracked_px"], right["disagreement_px"]) == pytest.approx((0, 3, 0), abs=0.05)
    assert (wrong["warped"] > 5, wrong["disagreement_px"]) == (True, pytest.approx(6, abs=0.05))


def test_one_moving_thing_in_a_plain_image_says_nothing_of_the_labels():
    grey = np.full((120, 160), 70, np.uint8)
    grey[20:36, 30:54] = 230
    labels = FlowLabels(np.arange(grey.size), np.zeros((grey.size, 2), np.float32), np.zeros(grey.size, bool))
    assert against_images(labels, grey, np.roll(grey, 8, axis=1)) is None


def test_flow_by_eq_2_with_occlusion():
    depth_m, front_m = np.full((80, 100), np.nan, np.float32), np.full((40, 50), np.inf, np.float32)
    depth_m[40, [30, 60, 98]], front_m[20, 12] = 10, 4
    own = DepthMap(depth_m, np.zeros((80, 100), bool), np.empty((0, 4)), front_m, {})
    labels = label_flow(own, CAMERA, rigid(np.eye(3), (0, 0, -2)), 0.1, front_m)
    assert labels.places.tolist() == [4030, 4060, 4098]
    assert labels.flow_px[:, 0] == pytest.approx([-5, 2.5, 12])
    assert labels.occluded.tolist() == [True, False, True]
    edge = [label_flow(own, CAMERA, rigid(np.eye(3), (x_m, 0, 0)), 0.1, front_m).occluded[-1] for x_m in (0.14, 0.16)]
    assert edge == [False, True], "the image ends at 99.5"


def test_reflections_under_the_road_do_not_drag_the_ground_down():
    road = np.column_stack([np.random.default_rng(0).uniform(-20, 20, (5000, 2)), np.full(5000, -1.7)])
    is_ground = on_ground(np.vstack([road, [[4, 1, -5], [6, -2, -3], [5, 5, -1]]]).astype(np.float32))
    assert (is_ground[:5000].all(), is_ground[-1]) == (True, False)


def test_a_few_reflections_just_under_the_road_do_not_lift_it_out_of_the_ground():
    x, y = np.mgrid[-10:10:0.05, -10:10:0.05].reshape(2, -1)
    road = np.column_stack([x, y, np.full(len(x), -1.7)])
    reflections = [[4.5, 0.5, -2.0], [4.6, 0.4, -1.97], [-3.5, 2.5, -2.0]]
    post = [[4.5, 0.5, height] for height in (-1.4, -1.2, -1.0)]
    is_ground = on_ground(np.vstack([road, reflections, post]))
    assert is_ground[: len(road)].all()
    assert not is_ground[-len(post) :].any()


@pytest.mark.parametrize(("t_us", "is_labelled"), [(10_000, True), (40_000, False)])
def test_a_doubtful_point_of_the_next_sweep_hides_only_if_the_nearest_sweep_is_old(t_us, is_labelled):
    clouds = [cloud(0, [[30, 0, 0]], [STILL]), cloud(100_000, [[5, 0, 0]], [DOUBTFUL])]
    depth_m = label_depth(clouds, t_us, CAMERA, CAMERA_T_LIDAR, DepthRules()).depth_m
    assert (depth_m[40, 50] == 30) == is_labelled


def test_the_last_pixel_of_a_surface_before_a_further_one_gets_no_label():
    """The points count as ground, which hides nothing."""
    columns = np.arange(20, 40)
    depths_m = np.where(columns < 30, 10, 20)
    points = np.column_stack([depths_m, (50 - columns) * depths_m / 100, np.zeros(20)])
    depth_m = label_depth([cloud(0, points, [GROUND] * 20)], 0, CAMERA, CAMERA_T_LIDAR, DepthRules()).depth_m
    assert columns[np.isnan(depth_m[40, columns])].tolist() == [29]


@pytest.mark.parametrize(
    ("tracked_px", "disagreement_px", "expected"), [(1, 0.8, False), (1, 1.2, True), (20, 4, False), (20, 6, True)]
)
def test_flow_may_be_off_by_a_pixel_or_by_a_quarter_of_the_motion(tracked_px, disagreement_px, expected):
    assert is_contradicted({"tracked_px": tracked_px, "disagreement_px": disagreement_px}) == expected
