"""A textured patch moves 3 pixels a frame over a flat background, and is followed from its first box."""

import cv2
import numpy as np

from evmill.labels.reviewing.following import SampleEvidence, follow

PATCH = cv2.resize(np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8), (40, 30))
NO_BOXES = np.empty((0, 4))


def true_box(frame):
    return np.array([19.5 + 3 * frame, 39.5, 40, 30])


def followed(hidden=(), labelled=()):
    """Gives the boxes that are found in frames 1 to 11, by frame."""
    samples = []
    for frame in range(12):
        picture = np.full((120, 160), 128, np.uint8)
        if frame not in hidden:
            left = 20 + 3 * frame
            picture[40:70, left : left + 40] = PATCH
        known = true_box(frame)[None] if frame in labelled else NO_BOXES
        samples.append(SampleEvidence(frame, [picture], NO_BOXES, known))
    return {frame: box for frame, box, _ in follow(true_box(0), samples[0], samples[1:])}


def test_an_object_is_found_again_after_three_hidden_frames():
    boxes = followed(hidden=[4, 5, 6])
    assert list(boxes) == [1, 2, 3, 7, 8, 9, 10, 11]
    assert np.allclose(boxes[11], true_box(11), atol=2)


def test_the_search_ends_after_four_hidden_frames():
    assert list(followed(hidden=[4, 5, 6, 7])) == [1, 2, 3]


def test_the_search_ends_where_the_object_is_labelled_already():
    assert list(followed(labelled=[5])) == [1, 2, 3, 4]
