"""Where events are shuffled between two samples, and far from any."""

import numpy as np

from evmill.anonymising.patches import patch_intervals
from evmill.anonymising.regions import Region


def face_at(x):
    return Region("face", np.array([x, 10.0, 20, 20]), is_held=False)


def boxes_at(intervals, t_us):
    (interval,) = [interval for interval in intervals if interval.start_us <= t_us < interval.end_us]
    return None if interval.patches is None else [patch.box.tolist() for patch in interval.patches]


def test_a_patch_covers_the_way_between_two_samples_unless_the_regions_are_far_apart():
    regions = [[face_at(0)], [face_at(50)], [face_at(200)]]
    intervals = list(patch_intervals(np.array([0, 100, 200]), regions, 0, 200, hold_us=0))
    assert boxes_at(intervals, 50) == [[0, 10, 70, 20]]
    assert boxes_at(intervals, 150) == [[50, 10, 20, 20], [200, 10, 20, 20]]


def test_all_time_is_covered_and_far_from_any_sample_nothing_is_known():
    t_us = np.array([1000, 1100, 1200, 1300, 3000])
    intervals = list(patch_intervals(t_us, [[face_at(0)]] * 5, 0, 4000, hold_us=300))
    unknown_us = [t for t in range(0, 4000, 100) if boxes_at(intervals, t) is None]
    assert unknown_us == [*range(0, 700, 100), *range(1600, 2700, 100), *range(3300, 4000, 100)]
