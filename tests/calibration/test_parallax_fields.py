"""Fields of parallax that are small enough to work by hand."""

import cv2
import numpy as np
import pytest

from evmill.calibration.parallax.depth_law import DepthLaw
from evmill.calibration.parallax.fields import Matcher
from evmill.calibration.parallax.survey import reach_px
from evmill.geometry.camera import Camera
from evmill.geometry.parallax import Field, onto_events, onto_frames
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import rigid, shifting
from evmill.geometry.warp import FrameWarp

SIZE, RIGHT = (80, 40), np.array([1.0, 0, 0])


def field(left_px, right_px):
    """One shift in each half of the image."""
    shift_px = np.repeat([[left_px, right_px]], 10, axis=0).repeat(10, axis=1).astype(np.float32)
    return Field(SIZE, RIGHT, shift_px, np.ones_like(shift_px))


def test_each_box_takes_the_shift_of_its_own_events():
    boxes, frames = np.array([[8.0, 8, 12, 12], [50, 8, 12, 12]]), np.array([7, 7])
    moved = onto_events(boxes, frames, np.array([-1, -1]), {7: field(3, -2)}.get)
    assert moved.tolist() == [[11, 8, 12, 12], [48, 8, 12, 12]]
    assert onto_frames(moved, frames, {7: field(3, -2)}.get).tolist() == boxes.tolist()


def test_a_track_is_not_thrown_by_one_frame():
    boxes, frames = np.tile([8.0, 8, 12, 12], (7, 1)), np.array([3, 0, 1, 2, 4, 5, 6])
    moved = onto_events(boxes, frames, np.zeros(7, int), lambda frame: field(9 if frame == 3 else 3, 0))
    assert moved[:, 0] == pytest.approx(11, abs=0.1)


def test_the_frame_moves_as_the_boxes_do():
    frame = np.zeros(SIZE[::-1], np.uint8)
    frame[:, [10, 60]] = 255
    warped = FrameWarp(Calibration(Camera(SIZE), Camera(SIZE), np.eye(3)))(frame, field(3, -2).moves())
    assert np.flatnonzero(warped[20]).tolist() == [13, 58]


@pytest.mark.parametrize("size", [(346, 260), (640, 480), (1280, 720)])
def test_a_shifted_picture_is_matched_at_every_sensor_size(size):
    change = cv2.GaussianBlur(np.random.default_rng(0).normal(size=size[::-1]).astype(np.float32), (0, 0), 2.5)
    events = 20 * cv2.warpAffine(change, np.array([[1, 0, 6.5], [0, 1, 0]]), size)
    matcher = Matcher(size, RIGHT, reach_px(size))
    assert matcher.field(matcher.products(events, 3 * change)).shift_px[5:-5, 5:-5] == pytest.approx(6.5, abs=0.4)


def test_depth_gives_focal_length_times_baseline_over_depth():
    """The frame camera stands 20 cm to the left, so the event camera sees near things further left."""
    camera = Camera(SIZE, np.array([[100.0, 0, 39.5], [0, 100, 19.5], [0, 0, 1]]))
    calibration = Calibration(camera, camera, np.eye(3), rigid(np.eye(3), (-0.2, 0, 0)))
    assert calibration.epipole() == pytest.approx([-20, 0, 0])
    assert DepthLaw.of(calibration).shift_px(np.array([1 / 5]), np.zeros((1, 2))) == pytest.approx([4])


def test_a_homography_for_a_near_plane_gives_no_law():
    camera = Camera(SIZE, np.array([[100.0, 0, 39.5], [0, 100, 19.5], [0, 0, 1]]))
    calibration = Calibration(camera, camera, shifting(-4, 0), rigid(np.eye(3), (-0.2, 0, 0)))
    assert DepthLaw.of(calibration) is None


def test_a_law_is_fitted_only_to_depth_that_explains_the_shifts():
    inverse_depth, unrelated = np.random.default_rng(0).uniform(0.05, 0.5, (2, 15, 20))
    measured = Field(SIZE, RIGHT, 20 * inverse_depth, np.ones_like(inverse_depth))
    assert DepthLaw.fitted([measured], [inverse_depth]).px_m == pytest.approx(20)
    assert DepthLaw.fitted([measured], [unrelated]) is None


def test_edges_along_the_baseline_measure_nothing():
    rows = np.random.default_rng(0).normal(size=(SIZE[1], 1)).astype(np.float32)
    stripes = np.tile(rows, (1, SIZE[0]))
    matcher = Matcher(SIZE, RIGHT, reach_px(SIZE))
    assert not matcher.field(matcher.products(20 * stripes, 3 * stripes)).weight[:, 6:-6].any()
