"""Which rows of a frame a detector is shown, for white squares that it finds without fail."""

from functools import partial

import cv2
import numpy as np
import pytest

from evmill.labels.detectors.bands import Bands
from evmill.labels.detectors.sampling import detect_where_needed

HEIGHT = 400
TIMES_US = 100_000 * np.arange(9)


def examine(squares_in):
    """Gives the boxes found in each of nine frames at 10 Hz, and the heights of the pictures that were examined."""
    heights = []

    def draw(frame):
        image = np.zeros((HEIGHT, 640), np.uint8)
        for square in squares_in(frame):
            cv2.rectangle(image, square, 255, -1)
        return image

    def detect(decoders):
        for decode in decoders:
            image = decode()
            heights.append(len(image))
            boxes = cv2.connectedComponentsWithStats(image)[2][1:, :4].astype(float)
            yield boxes, np.full(len(boxes), 0.9), ["square"] * len(boxes)

    decoders = (partial(draw, frame) for frame in range(len(TIMES_US)))
    results = detect_where_needed(decoders, 1, 640 * HEIGHT, detect, True, Bands.of(HEIGHT, TIMES_US, 1))
    return [sorted(boxes.tolist()) for boxes, _, _ in results], heights


@pytest.mark.parametrize("top", [0, 180, 360])
def test_frames_between_whole_ones_are_seen_in_a_band_and_give_the_same_boxes(top):
    boxes, heights = examine(lambda frame: [[10 * frame, top, 40, 40]])
    assert boxes == [[[10 * frame, top, 40, 40]] for frame in range(9)]
    assert heights == [400, 400, 400] + [100] * 6


def test_an_object_that_comes_elsewhere_is_found_from_its_first_frame():
    def squares_in(frame):
        return [[0, 100, 20, 20]] + ([[300, 300, 30, 30]] if frame >= 6 else [])

    assert examine(squares_in)[0] == [squares_in(frame) for frame in range(9)]


@pytest.mark.parametrize("top", [120, 220])
def test_a_frame_whose_band_cuts_an_object_is_seen_whole(top):
    def squares_in(frame):
        return [[0, 180, 40, 40]] + ([[300, top, 60, 60]] if frame == 2 else [])

    assert examine(squares_in)[0] == [squares_in(frame) for frame in range(9)]


def test_an_empty_scene_is_seen_whole():
    boxes, heights = examine(lambda frame: [[5, 370, 20, 20]] if frame == 2 else [])
    assert boxes[2] == [[5, 370, 20, 20]]
    assert set(heights) == {400}


@pytest.mark.parametrize(
    ("rate_hz", "stride", "whole_step"), [(1, 1, 1), (4, 1, 1), (7, 1, 3), (25, 3, 9), (30, 3, 12)]
)
def test_whole_frames_lie_under_half_a_second_apart(rate_hz, stride, whole_step):
    assert Bands.of(HEIGHT, np.arange(50) * 1e6 / rate_hz, stride).whole_step == whole_step
