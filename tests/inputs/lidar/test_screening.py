from pathlib import Path

import numpy as np
import pytest

from evmill.errors import EvmillError, Notes
from evmill.inputs.lidar.screening import SweepScreen


def ahead(*ranges_m, count=1):
    """Gives `count` points straight ahead at each range."""
    return np.repeat(ranges_m, count)[:, None] * np.array([1.0, 0, 0])


def test_points_that_are_invalid_or_too_near_are_dropped_and_counted():
    screen = SweepScreen(Path("lidar"), min_range_m=1)
    usable = screen.usable_points(np.vstack([ahead(np.nan, 0, 5000, 0.9, 1), ahead(10, count=100)]), "first")
    assert np.flatnonzero(~usable).tolist() == [0, 1, 2, 3]
    assert (screen.invalid_points, screen.too_near, screen.empty_sweeps) == (3, 1, 0)
    assert screen.usable_points(ahead(10, count=99), "second") is None
    assert screen.empty_sweeps == 1


def test_a_few_covered_sweeps_are_dropped_and_many_are_refused():
    screen = SweepScreen(Path("lidar"), min_range_m=0.1)
    for _ in range(4):
        screen.usable_points(ahead(10, count=200), "sound")
    assert screen.usable_points(ahead(0.2, count=200), "covered") is None
    screen.check_units(Notes())

    screen.usable_points(ahead(0.2, count=200), "covered again")
    with pytest.raises(EvmillError, match="covered: its median range is 0.2 m"):
        screen.check_units(Notes())
