import struct

import numpy as np
import pytest

from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.ros_bag import Bag
from evmill.inputs.lidar.clouds import CloudOptions, read_cloud, read_sweeps
from support.event_bytes import BagWriter
from support.shared import real

VELODYNE = "lidar-velodyne-packets/vlp32/1713492677464078412"


def sweeps(path):
    return list(read_sweeps(path, CloudOptions(), Notes()))


@pytest.mark.parametrize(("name", "count"), [("calib", 101_340), ("left", 8572), ("qt", 12_414)])
def test_pcd_keeps_point_times(name, count):
    from pypcd4 import PointCloud

    path = real(f"lidar-opencalib/pcd/{name}.pcd")
    fields = PointCloud.from_path(path).pc_data
    times_s = fields[fields.dtype.names[-1]]
    sweep = read_cloud(path, round(times_s.min() * 1e6))
    assert len(sweep.points) == count
    assert np.allclose(sweep.delay_us, (times_s - times_s.min()) * 1e6, atol=1.5)
    with pytest.raises(EvmillError, match="on their points' clock"):
        read_cloud(path, 5_000_000)


def test_ascii_pcd_and_a_cut_one(tmp_path):
    path = real("lidar-opencalib/cam/0.pcd")
    assert len(read_cloud(path).points) == 78_238
    for source in (path, real("lidar-opencalib/pcd/qt.pcd"), real("lidar-opencalib/pcd/left.pcd")):
        (tmp_path / "cut.pcd").write_bytes(source.read_bytes()[:50_000])
        with pytest.raises(EvmillError, match=r"cut\.pcd is cut or damaged"):
            read_cloud(tmp_path / "cut.pcd")


def test_velodyne_packets_in_a_bag_and_in_a_capture(tmp_path):
    found = sweeps(real(VELODYNE))
    assert [len(sweep.points) for sweep in found] == pytest.approx([26_300] * 5, rel=0.02)
    assert all(30_000 < np.ptp(sweep.delay_us) < 110_000 for sweep in found)
    bag, capture = Bag(real(VELODYNE)), [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)]
    for _, kind, raw in bag.messages(set(bag.topics({"velodyne_msgs/msg/VelodyneScan"}))):
        for packet in bag.parse(raw, kind).packets:
            frame = bytes(12) + b"\x08\x00" + struct.pack(">BBHHHBBH8x", 0x45, 0, 1234, 0, 0, 64, 17, 0)
            frame += struct.pack(">4H", 2368, 2368, 1214, 0) + packet.data.tobytes()
            capture.append(
                struct.pack("<4I", packet.stamp.sec, packet.stamp.nanosec // 1000, len(frame), len(frame)) + frame
            )
    (tmp_path / "a.pcap").write_bytes(b"".join(capture))
    captured, recorded = (np.concatenate([s.points for s in each]) for each in (sweeps(tmp_path / "a.pcap"), found))
    assert np.allclose(captured, recorded, atol=0.05)


@pytest.mark.parametrize("version", [1, 2])
def test_point_cloud_messages(version, tmp_path):
    points = np.zeros(
        3, {"names": ["x", "y", "z", "t"], "formats": ["<f4"] * 3 + ["<u4"], "offsets": [0, 4, 8, 16], "itemsize": 24}
    )
    points["x"], points["t"] = [1, 2, 3], [0, 40_000_000, 90_000_000]
    bag = BagWriter(tmp_path / "bag", version)
    field = bag.store.types["sensor_msgs/msg/PointField"]
    fields = [
        field(name, offset, kind, 1) for name, offset, kind in (("x", 0, 7), ("y", 4, 7), ("z", 8, 7), ("t", 16, 6))
    ]
    bag.add(
        "/points", "sensor_msgs/msg/PointCloud2", 2_500_000, 1, 3, fields, False, 24, 72, points.view(np.uint8), True
    )
    bag.close()
    (sweep,) = sweeps(tmp_path / "bag")
    assert (sweep.t_us, sweep.points[:, 0].tolist(), sweep.delay_us.tolist()) == (
        2_500_000,
        [1, 2, 3],
        [0, 40_000, 90_000],
    )


def test_a_fifth_column_must_be_named(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, 2, 3, 9, 0.0], [4, 5, 6, 9, 0.05]]))
    with pytest.raises(EvmillError, match="name the columns"):
        read_cloud(tmp_path / "a.npy")
    assert read_cloud(tmp_path / "a.npy", 7, ["x", "y", "z", "intensity", "t"]).delay_us.tolist() == [0, 50_000]
