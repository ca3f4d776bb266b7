"""What hides a box: nearer boxes, the picture's edge and the mask."""

import numpy as np
import pytest

from evmill.labels.grid import is_masked
from evmill.labels.table import box_table
from evmill.labels.visibility import occlusions, truncations

SIZE = (100, 100)


@pytest.mark.parametrize(("distances_m", "hidden"), [([np.nan, 9], [0.25, 0]), ([5, 9], [0, 0.25])])
def test_the_lower_box_hides_the_other_unless_both_have_distances(distances_m, hidden):
    boxes = box_table(frame=[0, 0], x=[9.5, 19.5], y=[9.5, 19.5], w=20, h=20, distance_m=distances_m)
    assert occlusions(boxes, SIZE).tolist() == hidden


def test_an_object_that_has_half_left_the_picture_is_half_truncated():
    boxes = np.array([[40.0, 30, 40, 20], [79, 30, 20, 20]])
    assert truncations(np.array([0, 40_000]), boxes, SIZE).tolist() == [0, 0.5]


def test_a_box_is_masked_once_over_half_of_it_is_hidden():
    visible = np.ones(SIZE, bool)
    visible[:, 50:] = False
    boxes = np.array([[left - 0.5, 9.5, 10, 10] for left in (44, 45, 46)])
    assert is_masked(boxes, visible).tolist() == [False, False, True]
