"""The paper's matching, on edges whose transform is known."""

import cv2
import numpy as np
import pytest

from evmill.calibration.clusters.matching import match_clusters
from evmill.geometry.transforms import map_points, similarity

OUTLINES = [
    np.array([[80, 90], [190, 80], [200, 150], [130, 170], [70, 140]], float),
    np.array([[430, 110], [560, 130], [540, 200], [440, 180]], float),
    np.array([[250, 340], [340, 300], [420, 400], [270, 420]], float),
]


def dotted(outlines, size):
    image = np.zeros(size[::-1], np.uint8)
    cv2.polylines(image, [np.rint(points).astype(np.int32) for points in outlines], True, 1)
    return (image > 0) & (np.random.default_rng(0).random(image.shape) < 0.6)


def test_thin_broken_outlines_give_their_transform_without_shear():
    truth = similarity(0.5, 4, np.array([320, 240]), np.array([178, 126]))
    events = dotted([map_points(truth, points) for points in OUTLINES], (346, 260))
    found, corners = match_clusters(events, dotted(OUTLINES, (640, 480))), np.concatenate(OUTLINES)
    errors_px = [np.abs(map_points(H, corners) - map_points(truth, corners)).mean() for H in found]
    assert len(errors_px) == 4
    assert sum(error_px < 0.5 for error_px in errors_px) >= 3
    for H in found:
        assert (H[0, 0], H[0, 1]) == pytest.approx((H[1, 1], -H[1, 0]))


def test_nothing_matches_an_empty_image():
    assert match_clusters(np.zeros((260, 346), bool), dotted(OUTLINES, (640, 480))) == []
