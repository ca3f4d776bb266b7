"""The camera's own motion, fitted to the flow of points whose true motion is known."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from evmill.labels.motion.ego_motion import fit_ego_motion


@pytest.mark.parametrize("travel_m", [(0.1, -0.03, 0.6), (0.5, 0.05, 0.1), (0.2, 0.1, -0.5)])
def test_travel_and_rotation_are_found_though_a_fifth_of_the_points_move(travel_m):
    rng = np.random.default_rng(0)
    rotation_rad = np.array([0.004, -0.008, 0.003])
    depths_m = rng.uniform(5, 30, (300, 1))
    points = np.hstack([rng.uniform(-0.5, 0.5, (300, 2)), np.ones((300, 1))]) * depths_m
    later = Rotation.from_rotvec(rotation_rad).inv().apply(points - travel_m)
    first_rays = points[:, :2] / points[:, 2:]
    flows = later[:, :2] / later[:, 2:] - first_rays + rng.normal(0, 1e-4, (300, 2))
    flows[:60] += rng.normal(0, 0.01, (60, 2))

    found = fit_ego_motion(first_rays + flows / 2, flows, noise=3e-4)
    assert found.direction == pytest.approx(travel_m / np.linalg.norm(travel_m), abs=0.02)
    assert found.rotation_rad == pytest.approx(rotation_rad, abs=3e-4)
