"""The simulator's sensors and truth, against values that follow from physics and geometry."""

import numpy as np
import pytest

from evmill.simulation import imu, lidar
from evmill.simulation.dense_truth import depth_and_flow
from evmill.simulation.rigs import Scenario, SimulatedRig
from evmill.simulation.sensor import EventSensor, SensorModel

SIZE = (160, 120)


@pytest.mark.parametrize(("before", "after", "polarity"), [(0.2, 0.8, 1), (0.8, 0.2, 0)])
def test_a_pixel_fires_once_for_each_threshold_of_log_brightness(before, after, polarity):
    sensor = EventSensor(SIZE, SensorModel(threshold=0.2, noise_hz=0, hot_pixels=0), seed=0)
    sensor.see(0, np.full(SIZE[::-1], before, np.float32))
    events, _ = sensor.see(1000, np.full(SIZE[::-1], after, np.float32))
    assert set(events.p.tolist()) == {polarity}
    assert len(events) / np.prod(SIZE) == pytest.approx(np.log(4) / 0.2, abs=1)


def test_an_imu_at_rest_feels_gravity_as_a_force_upwards():
    _, values = imu.readings(lambda t_us: np.eye(4), 0, 200_000, seed=0)
    force = imu.FRAME_T_IMU[:3, :3] @ values[:, :3].mean(axis=0)
    assert force == pytest.approx([0, 0, 9.81], abs=0.3)


def test_the_lidar_puts_the_road_at_height_zero_and_nothing_below_it():
    rig = SimulatedRig(Scenario(0.2, drives=True))
    points, _ = lidar.sweep(rig, 0, lidar.Pattern((-25, -15), 90))
    heights_m = []
    for x, y, z, _, time_s in points.tolist():
        in_world = lidar.world_T_lidar(rig, time_s * 1e6) @ [x, y, z, 1]
        heights_m.append(in_world[2])
    assert np.median(heights_m) == pytest.approx(0, abs=0.01)
    assert min(heights_m) > -0.05


def test_from_a_mast_only_traffic_flows_and_it_flows_with_its_boxes():
    rig = SimulatedRig(Scenario(0.2, quiet=True, event_size=(480, 360)))
    _, flow_px, is_moving = depth_and_flow(rig, rig.calibration, 0, 100_000)
    assert np.nanmax(np.abs(flow_px[~is_moving])) < 0.01

    view = rig.view(0, of_events=True)
    before = max((box for box in rig.true_boxes(0, view) if box.moving), key=lambda box: box.width)
    after = next(box for box in rig.true_boxes(100_000, view) if box.body == before.body)
    row = round(before.y + before.height / 2)
    column = round(before.x + before.width / 2)
    shift_px = (after.x + after.width / 2) - (before.x + before.width / 2)
    assert flow_px[row, column, 0] == pytest.approx(shift_px, rel=0.5)
