import cv2
import numpy as np
import pytest

from evmill.geometry import boxes
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import is_rigid, map_points, pixel_grid, resizing, rigid
from evmill.geometry.warp import EventWarp, FrameWarp, resized_mask
from evmill.simulation.rigs import turn

K = np.array([[300.0, 0, 160], [0, 305, 120], [0, 0, 1]])
LENSES = [("radtan", (-0.3, 0.1, 0.002, -0.001, 0.01)), ("equidistant", (-0.05, 0.02, -0.01, 0.003))]


@pytest.mark.parametrize(("model", "coefficients"), LENSES)
def test_lens_models_equal_opencvs(model, coefficients):
    camera, pixels = Camera((320, 240), K, model, coefficients), pixel_grid((320, 240), 29).reshape(-1, 2)
    rays = np.column_stack([map_points(np.linalg.inv(K), pixels), np.ones(len(pixels))])[None]
    project = cv2.projectPoints if model == "radtan" else cv2.fisheye.projectPoints
    expected = project(rays, np.zeros(3), np.zeros(3), K, np.array(coefficients))[0].reshape(-1, 2)
    assert np.allclose(camera.distort(pixels), expected, atol=1e-6)
    assert np.allclose(camera.undistort(expected), pixels, atol=1e-3)


def test_a_point_that_distortion_folds_into_view_is_dropped():
    far_out = map_points(K, np.array([[np.tan(np.radians(60)), 0]]))
    assert np.isnan(Camera((320, 240), K, "radtan", (-0.3, 0, 0, 0)).distort(far_out)).all()


def test_events_and_frames_meet_on_the_undistorted_grid():
    frame_K = resizing((320, 240), (1280, 960)) @ K
    rig = Calibration(
        Camera((1280, 960), frame_K, *LENSES[1]), Camera((320, 240), K, *LENSES[0]), K @ np.linalg.inv(frame_K)
    )
    ray = np.array([[[(20 - 160) / 300, (25 - 120) / 305, 1]]])
    in_events = cv2.projectPoints(ray, np.zeros(3), np.zeros(3), K, np.array(LENSES[0][1]))[0].ravel()
    in_frame = cv2.fisheye.projectPoints(ray, np.zeros(3), np.zeros(3), frame_K, np.array(LENSES[1][1]))[0].ravel()
    for warp, size, place, sigma in (
        (EventWarp(rig), (320, 240), in_events, 2),
        (FrameWarp(rig), (1280, 960), in_frame, 8),
    ):
        blob = (255 * np.exp(-np.square(pixel_grid(size) - place).sum(axis=-1) / (2 * sigma**2))).astype(np.uint8)
        assert np.average(pixel_grid((320, 240)).reshape(-1, 2), 0, warp(blob).ravel()) == pytest.approx(
            [20, 25], abs=0.3
        )


@pytest.mark.parametrize("scale", [1, 2, 5])
def test_a_frame_with_no_lens_lands_where_the_homography_says_and_is_black_beyond(scale):
    size = 320 * scale, 240 * scale
    event_H_frame = np.array([[0.9, 0.1, 30], [-0.1, 0.9, 20], [1e-4, 0, 1]]) @ resizing(size, (320, 240))
    warp = FrameWarp(Calibration(Camera(size), Camera((320, 240)), event_H_frame))
    place = map_points(np.linalg.inv(event_H_frame), np.array([[200.3, 90.6]]))
    blob = (255 * np.exp(-np.square(pixel_grid(size) - place).sum(axis=-1) / (18 * scale**2))).astype(np.uint8)
    centre = np.average(pixel_grid((320, 240)).reshape(-1, 2), 0, warp(blob).ravel())
    assert centre == pytest.approx([200.3, 90.6], abs=0.03)
    assert 0.5 < warp.seen.mean() < 0.9
    assert np.array_equal(warp(np.full((*size[::-1], 3), 200, np.uint8)), np.dstack([200 * warp.seen] * 3))


def test_the_boxes_of_a_long_recording_are_all_mapped_in_order():
    many = np.arange(4 * 25_001, dtype=float).reshape(-1, 4)
    assert np.array_equal(boxes.map_boxes(lambda points: 2 * points, many), 2 * many)


def test_boxes_by_hand():
    whole = np.array([[-0.5, -0.5, 100, 50]])
    assert boxes.map_boxes(lambda p: map_points(resizing((100, 50), (50, 25)), p), whole).tolist() == [
        [-0.5, -0.5, 50, 25]
    ]
    assert boxes.iou(np.array([[0, 0, 2, 2]]), np.array([[1, 0, 2, 2], [5, 5, 1, 1]])).tolist() == [
        [pytest.approx(1 / 3), 0]
    ]
    assert boxes.clip(np.array([[-10.0, 5, 20, 10], [200, 0, 5, 5]]), (100, 50))[:, 2].tolist() == [10, 0]


def test_a_homography_splits_into_the_pinhole_that_made_it():
    event_K, rotation = K * [[0.5], [0.5], [1]], turn(2, -3, 8)
    rig = Calibration(Camera((320, 240), K), Camera((160, 120)), -3 * -event_K @ rotation @ np.linalg.inv(K))
    found_K, grid_T_frame = rig.grid_pinhole()
    assert np.allclose(found_K, event_K)
    assert np.allclose(grid_T_frame, rigid(rotation))


def test_poses_are_interpolated_within_their_span_only():
    times_us = np.array([0, 100_000, 200_000, 300_000, 2_000_000, 2_100_000])
    path = Trajectory(times_us, np.array([rigid(turn(0, 0, t / 10_000 % 90), (t / 100_000, 0, 0)) for t in times_us]))
    assert np.allclose(path.at(40_000), rigid(turn(0, 0, 4), (0.4, 0, 0)))
    assert np.allclose(Trajectory(times_us[:1], path.poses[1:2]).at(40_000), path.poses[1]), "one pose holds throughout"
    assert path.stretch(np.array([-1, 0, 300_000, 900_000, 2_050_000, 2_100_001])).tolist() == [-1, 0, 0, -1, 1, -1]


def test_a_part_of_a_path_keeps_its_breaks():
    times_us = 100_000 * np.arange(5)
    path = Trajectory(times_us, np.tile(np.eye(4), (5, 1, 1)), breaks=np.array([False, False, True, False]))
    part = path.between(50_000, 350_000)
    assert part.stretch(np.array([150_000, 250_000, 320_000])).tolist() == [0, -1, 1]


def test_a_mirror_is_not_rigid():
    assert is_rigid(rigid(np.diag([-1.0, -1, 1]), (1, 2, 3)))
    assert not is_rigid(rigid(np.diag([-1.0, 1, 1]), (1, 2, 3)))


def test_a_shrunk_mask_hides_every_pixel_that_covers_a_hidden_one():
    mask = np.ones((4, 8), bool)
    mask[3, 5] = False
    assert resized_mask(mask, (2, 1)).tolist() == [[True, False]]
