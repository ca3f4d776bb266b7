"""Public files against the values that other readers give for them."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from evmill.errors import EvmillError, Notes
from evmill.inputs.lidar.clouds import CloudOptions, check_sweeps, is_cloud, read_sweeps
from evmill.inputs.lidar.dense_maps import KITTI_FLOW_SCALE, read_depth, read_flow
from evmill.inputs.lidar.pose_files import is_pose_file, read_poses
from support.shared import real


@pytest.mark.parametrize(
    ("folder", "sweeps", "count", "mean"),
    [
        ("lidar-nuscenes", 1, 34_688, (0.983, -0.982, -0.503)),
        ("lidar-padded-pcd", 1, 68_242, (3.885, 2.562, -0.559)),
        ("lidar-nebula", 1, 14_831, (-1.077, 0.371, 0.384)),
        ("lidar-ply", 1, 69_792, None),
        ("lidar-av2/sensors/lidar", 2, 99_229, None),
        ("lidar-kitti-raw/velodyne_points/data", 5, 1_828_448 // 16, None),
    ],
)
def test_folders_of_sweeps(folder, sweeps, count, mean):
    found = list(read_sweeps(real(folder), CloudOptions(rate_hz=10, stamp="start"), Notes()))
    assert (len(found), len(found[0].points)) == (sweeps, count)
    assert mean is None or np.nanmean(found[0].points, axis=0, dtype=float) == pytest.approx(mean, abs=1e-3)
    assert found[0].intensity.any()
    assert all(map(is_cloud, real(folder).iterdir()))


@pytest.mark.parametrize(
    ("source", "t_us", "delays_us"),
    [
        ("lidar-bag/test.bag", 1583971570_015300, (-87_765, -1)),
        ("lidar-av2/sensors/lidar", 315966265_259836, (2654, 106_086)),
        ("lidar-dgp/scene_01/point_cloud/LIDAR", 1556919593_820375, (0, 0)),
        ("lidar-nebula", 1673400472_138017, (2, 1306)),
        ("lidar-nuscenes", 1532402927_647951, (0, 0)),
    ],
)
def test_times_without_any_setting(source, t_us, delays_us):
    sweep = next(read_sweeps(real(source), CloudOptions(), Notes()))
    assert sweep.t_us == t_us
    assert (sweep.delay_us.min(), sweep.delay_us.max()) == pytest.approx(delays_us, abs=1)


def test_point_cloud_messages():
    found = list(read_sweeps(real("lidar-bag/test.bag"), CloudOptions(), Notes()))
    assert (len(found), len(found[0].points)) == (5, 35_707)


def test_ouster_packets_are_named_with_their_conversion():
    with pytest.raises(EvmillError, match="holds Ouster packets.*ouster-cli"):
        check_sweeps(real("lidar-ouster/OS-0-128-U1_v2.3.0_1024x10.pcap"), CloudOptions(), Notes())


def test_labels_and_poses_are_no_sweeps():
    assert not any(is_cloud(real(f"lidar-av2/{name}")) for name in ("flow_labels.feather", "ego_motion.npz"))
    assert not is_cloud(real("ev-pedro-labelled/numpy/val/frame0000009.npy"))
    assert not is_pose_file(real("ef-davis240-slider/events_chunk.txt"))


@pytest.mark.parametrize(
    ("name", "rows", "dropped", "t_us", "position", "xyzw"),
    [
        (
            "poses/fr2_desk_groundtruth.txt",
            *(20_957, 1, 1311868163_869700),
            *((-0.1357, -1.4217, 1.4764), (0.6453, -0.5498, 0.3363, -0.4101)),
        ),
        (
            "poses/V102_groundtruth.csv",
            *(16_702, 0, 1403715524_907143),
            *((0.515356, 1.996773, 0.971104), (0.789985, -0.205376, 0.554528, 0.161996)),
        ),
        (
            "lidar-av2/city_SE3_egovehicle.feather",
            *(2706, None, 315966253_572413),
            *((5172.668216, 2419.1028, 66.929798), (0.0027177, -0.0143074, -0.2411614, 0.9703758)),
        ),
    ],
)
def test_pose_files(name, rows, dropped, t_us, position, xyzw):
    notes = Notes()
    times_us, poses = read_poses(real(name), t_us + 100_000 * np.arange(20), notes)
    assert (len(poses) + notes.count("dropped"), times_us[0]) == (rows, t_us)
    assert dropped in (None, notes.count("dropped"))
    assert poses[0, :3, 3] == pytest.approx(position, abs=1e-6)
    assert np.allclose(poses[0, :3, :3], Rotation.from_quat(xyzw).as_matrix(), atol=1e-6)


def test_odometry_in_a_bag():
    times_us, poses = read_poses(real("lidar-bag/test.bag"), np.array([0]), Notes())
    assert poses.shape == (5, 4, 4)
    assert (np.diff(times_us) > 0).all()


def test_dense_maps():
    flow_px = read_flow(real("gt-kitti-flow/flow_gt.png"), KITTI_FLOW_SCALE)
    valid = flow_px[np.isfinite(flow_px[..., 0])]
    assert (len(valid), *valid.mean(axis=0, dtype=float)) == pytest.approx((75_453, -29.8573, 14.9843), abs=1e-3)
    depth_m = read_depth(real("gt-kitti-depth/depth/0000000005.png"))
    assert (np.isfinite(depth_m).sum(), np.nanmean(depth_m, dtype=float)) == pytest.approx((90_839, 17.8984), abs=1e-3)
