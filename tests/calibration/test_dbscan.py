"""Clusters of points that are few enough to work by hand."""

import numpy as np

from evmill.calibration.clusters.dbscan import dbscan


def test_clusters_are_numbered_by_their_first_points_and_a_lone_point_is_noise():
    points = np.array([[50.0, 50], [90, 0], [0, 0], [3, 4], [94, 0], [6, 8], [6, 14]])
    assert dbscan(points, 5).tolist() == [-1, 0, 1, 1, 0, 1, -1]


def test_two_crowds_are_joined_by_their_nearest_points_alone():
    left = [[x, 0.0] for x in range(10)]
    right = [[x, 0.0] for x in range(98, 88, -1)]
    points = np.array(left + right)
    assert dbscan(points, 80).tolist() == [0] * 20
    assert dbscan(points, 79.9).tolist() == [0] * 10 + [1] * 10
