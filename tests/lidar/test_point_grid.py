import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from evmill.lidar.cells import number_cells
from evmill.lidar.point_grid import PointGrid


def cloud(seed, count):
    """It is wider than the grid, so that far points share columns."""
    return (np.random.default_rng(seed).normal(size=(count, 3)) * [15, 4, 1]).astype(np.float32)


@pytest.mark.parametrize("count", [1, 8])
def test_neighbours_are_those_of_scipy(count):
    points, places = cloud(0, 5000), cloud(1, 500)
    expected = KDTree(points).query(places, range(1, count + 1), distance_upper_bound=0.9)[1]
    expected[expected == len(points)] = -1
    assert (expected < 0).any()
    assert PointGrid(points, 0.2).around(places, count, 0.9).tolist() == expected.tolist()


def test_an_empty_grid_has_no_neighbours():
    assert PointGrid(np.empty((0, 3)), 0.2).nearest(cloud(0, 2), 1.0).tolist() == [-1, -1]


def test_linked_groups_are_the_connected_components():
    points = cloud(2, 1500)
    links_m = 0.5 + 0.02 * np.abs(points[:, 0])
    count, expected = connected_components(cdist(points, points) < links_m[:, None], directed=False)
    groups = PointGrid(points, 0.4).linked_groups(links_m)
    assert 10 < count < 1200
    assert len(set(groups)) == len(set(zip(groups, expected, strict=True))) == count


def test_cells_are_numbered_as_they_are_met():
    firsts, cells = number_cells(np.array([[0.1, 0, 0], [-0.1, 0, 0], [0.9, 0.9, 0.9], [0, 0, -1], [-1, 0, 0]]), 1)
    assert (firsts.tolist(), cells.tolist()) == ([0, 1, 3], [0, 1, 0, 2, 1])
