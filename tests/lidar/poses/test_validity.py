import numpy as np
import pytest

from evmill.geometry.trajectory import Trajectory
from evmill.lidar.poses.path import Drive, PathEstimate
from evmill.lidar.poses.validity import is_good_enough, is_improvement, sweeps_with_pose, with_breaks

STARTS_US = 100_000 * np.arange(6)
DRIVE = Drive(None, STARTS_US, STARTS_US + 100_000, 100_000)
"""The middles of its sweeps lie at 50, 150, ... 550 ms."""


def still_path(first_us, last_us):
    t_us = np.arange(first_us, last_us + 1, 10_000)
    return Trajectory(t_us, np.tile(np.eye(4), (len(t_us), 1, 1)))


def with_errors(errors_m):
    return PathEstimate(still_path(0, 600_000), np.array(errors_m), np.zeros(len(errors_m), bool))


def test_a_sweep_may_lie_one_period_past_the_poses_but_not_two():
    assert sweeps_with_pose(DRIVE, still_path(250_000, 350_000)).tolist() == [1, 2, 3, 4]


def test_a_path_is_broken_across_a_poor_sweep_and_between_two_that_do_not_line_up():
    is_poor = np.arange(6) == 1
    is_misaligned = np.arange(1, 6) == 4
    path = with_breaks(DRIVE, still_path(0, 600_000), is_poor, is_misaligned)
    first, poor, third, fourth, fifth, sixth = DRIVE.stretches(path).tolist()
    assert first < third == fourth < fifth == sixth
    assert poor not in (first, third)


@pytest.mark.parametrize(
    ("errors_m", "expected"),
    [([0.01] * 7 + [0.09], True), ([0.01] * 7 + [0.11], False), ([0.05] * 8, False)],
    ids=["one near the limit", "one over it", "all at half of it"],
)
def test_given_poses_are_kept_only_if_most_are_well_within_the_limit_and_none_is_over(errors_m, expected):
    assert is_good_enough(with_errors(errors_m), 0.1) == expected


def test_one_lost_sweep_does_not_outweigh_the_gain_of_all_others():
    given = with_errors([0.06] * 4)
    assert is_improvement(with_errors([0.01, 0.01, 0.01, 5.0]), given, 0.1)
    assert not is_improvement(with_errors([0.07] * 4), given, 0.1)
