"""Speeds and 3D boxes from LiDAR points that are placed by hand. The camera stands at the origin and looks along x."""

from types import SimpleNamespace

import numpy as np
import pytest

from evmill.labels.objects.cuboids import TrackObservations, fit_cuboids
from evmill.labels.objects.points import ObjectPoints, SweepInView, Viewpoint
from evmill.labels.objects.speeds import lidar_motion
from evmill.lidar.objects.movers import STILL

CAR_M = np.array([4.2, 1.75, 1.55])


class Pinhole:
    size = (640, 480)

    def project(self, points):
        return 500 * points[:, :2] / points[:, 2:] + [320, 240]


VIEW = Viewpoint(Pinhole(), np.array([[0.0, -1, 0, 0], [0, 0, -1, 1], [1, 0, 0, 0], [0, 0, 0, 1]]))


def rear_of_a_car(distance_m):
    y, z = np.meshgrid(np.linspace(-0.875, 0.875, 30), np.linspace(0.2, 1.55, 20))
    return np.column_stack([np.full(y.size, distance_m), y.ravel(), z.ravel()])


BOX_AT_10_M = np.array([276.25, 212.5, 87.5, 77.5])


@pytest.mark.parametrize(("distance_m", "is_judged"), [(40, True), (50, False)])
def test_a_lidar_judges_motion_only_within_45_m(distance_m, is_judged):
    sighting = ObjectPoints(rear_of_a_car(distance_m), 0, np.array([0, 0, 600]), np.array([3.0, 4, 0]))
    motion = lidar_motion(np.array([0]), [sighting], [VIEW])
    assert (motion is not None) == is_judged
    if motion:
        assert motion.speeds_m_s.tolist() == pytest.approx([5])


def test_a_box_rests_on_the_seen_face_and_reaches_away_by_the_usual_length():
    sighting = ObjectPoints(rear_of_a_car(10), 0, np.array([600, 0, 0]), np.full(3, np.nan))
    cuboids = fit_cuboids(TrackObservations(np.zeros(1), [sighting], [VIEW], BOX_AT_10_M[None], True, CAR_M))
    assert cuboids.size_m == pytest.approx(CAR_M, rel=0.1)
    assert cuboids.centres_m[0] == pytest.approx([12.1, 0, 0.78], abs=0.25)


def test_a_hidden_object_does_not_get_the_points_of_what_hides_it():
    points = rear_of_a_car(10).astype(np.float32)
    movers = SimpleNamespace(kinds=np.full(len(points), STILL), velocities_m_s=np.zeros_like(points))
    cloud = SimpleNamespace(
        t_us=0, world_T_sweep=np.eye(4), points=points, delay_us=np.zeros(len(points)), movers=movers, step_rad=0.007
    )
    behind = BOX_AT_10_M + np.array([5, 0, -10, -8])
    hidden, seen = SweepInView(cloud, 0, VIEW, np.eye(3)).sightings(np.array([behind, BOX_AT_10_M]), ["car", "car"])
    assert hidden is None
    assert seen.kind_counts.tolist() == [600, 0, 0]
