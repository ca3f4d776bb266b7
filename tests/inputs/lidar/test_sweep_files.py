"""Sweeps in the formats and with the glitches that drivers and converters produce."""

import laspy
import numpy as np
import pytest
from rosbags.typesys import get_types_from_msg

from evmill.errors import EvmillError, Notes
from evmill.inputs.lidar.clouds import CloudOptions, check_sweeps, read_cloud, read_sweeps
from support.event_bytes import BagWriter
from support.shared import real

COUNT = 2000
AROUND = np.linspace(-np.pi, np.pi, COUNT, endpoint=False)
POINTS = np.column_stack([12 * np.cos(AROUND), 7 * np.sin(AROUND), np.arange(COUNT) % 16 * 0.21 - 1.7]).astype("f4")
SHADES = (np.arange(COUNT) * 7 % 200).astype("f4")
DELAYS_US = np.arange(COUNT) * 50
T_US = 1_716_000_123_400_000


def save(path, **fields):
    np.savez(path, x=POINTS[:, 0], y=POINTS[:, 1], z=POINTS[:, 2], **fields)
    return path


def folder_of(path, count=10, fields=lambda t_us: {}):
    for index in range(count):
        save(path / f"{index:06d}.npz", **fields(T_US + 100_000 * index))
    return path


@pytest.mark.parametrize("dtype", ["<f4", "<f8"])
@pytest.mark.parametrize("width", [3, 4, 5, 6, 7])
@pytest.mark.parametrize("shuffled", [False, True])
def test_bare_floats_show_their_width(width, dtype, shuffled, tmp_path):
    stored = np.fromfile(next(real("lidar-nuscenes").glob("*.bin")), "<f4").reshape(-1, 5)[: 420 * 60]
    rng = np.random.default_rng(width)
    table = np.column_stack([stored, np.linspace(0, 0.05, len(stored)), np.ones(len(stored))])[:, :width]
    table = rng.permutation(table) if shuffled else table
    table.astype(dtype).tofile(tmp_path / "a.bin")
    notes = Notes()
    assert np.array_equal(read_cloud(tmp_path / "a.bin", notes=notes).points, table[:, :3].astype("f4"))
    assert any("columns" in warning for warning in notes.notices) == (width > 4)


@pytest.mark.parametrize(
    ("data", "columns", "message"),
    [
        (np.column_stack([POINTS, SHADES, SHADES % 16]).tobytes(), list("xyzi"), "5 values a point, but .* names 4"),
        (np.column_stack([POINTS, SHADES]).T.tobytes(), None, "all x, then all y"),
        (np.random.default_rng(0).bytes(32_000), None, "packed in some other way"),
        (np.column_stack([POINTS, SHADES]).tobytes()[:-6], None, "cut or damaged"),
    ],
    ids=["columns", "planes", "packed", "cut"],
)
def test_bare_floats_are_refused_for_the_true_cause(data, columns, message, tmp_path):
    (tmp_path / "a.bin").write_bytes(data)
    with pytest.raises(EvmillError, match=message):
        read_cloud(tmp_path / "a.bin", columns=columns)


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply(encoding, tmp_path):
    head = (
        f"ply\r\nformat {encoding} 1.0\r\nelement vertex 2\r\nproperty double x\r\nproperty float32 y\r\n"
        "property float z\r\nproperty uchar intensity\r\nelement face 0\r\nproperty list uchar int vertex_index\r\n"
        "end_header\r\n"
    )
    order = ">" if "big" in encoding else "<"
    rows = np.array([(1, 2, 3, 9), (4, 5.5, 6, 200)], f"{order}f8,{order}f4,{order}f4,u1")
    body = b"1 2 3 9\r\n4 5.5 6 200\r\n" if encoding == "ascii" else rows.tobytes()
    (tmp_path / "a.ply").write_bytes(head.encode() + body)
    sweep = read_cloud(tmp_path / "a.ply")
    assert (sweep.points.tolist(), sweep.intensity.tolist()) == ([[1, 2, 3], [4, 5.5, 6]], [9, 200])


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_las(suffix, tmp_path):
    cloud = laspy.create(point_format=1)
    cloud.header.scales = [0.001] * 3
    cloud.x, cloud.y, cloud.z = POINTS.T
    cloud.intensity, cloud.gps_time = SHADES.astype("u2"), (T_US + DELAYS_US) / 1e6
    cloud.write(tmp_path / f"a.{suffix}")
    sweep = read_cloud(tmp_path / f"a.{suffix}", T_US)
    assert np.allclose(sweep.points, POINTS, atol=1e-3)
    assert (sweep.intensity.tolist(), sweep.delay_us.tolist()) == (SHADES.tolist(), DELAYS_US.tolist())


def test_a_loosely_written_pcd_and_a_csv(tmp_path):
    (tmp_path / "a.pcd").write_bytes(
        b"FIELDS x y z\r\nSIZE 4 4 4\r\nTYPE F F F\r\nWIDTH 1\r\nHEIGHT 2\r\nDATA ascii\r\n1  2\t3 \r\n4 5 6\r\n"
    )
    (tmp_path / "a.csv").write_text("intensity,Z,Y,X,note\n7,3,2,1,ok\n8,6,5,4,ok\n")
    assert all(read_cloud(path).points.tolist() == [[1, 2, 3], [4, 5, 6]] for path in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fields", "offset_us"),
    [
        ({"t": (DELAYS_US * 1000).astype("u4")}, 0),
        ({"t": (DELAYS_US * 1000 - 30_000_000).astype("u4")}, -30_000),
        ({"time": (DELAYS_US / 1e6 - 0.1).astype("f4")}, -100_000),
        ({"timeOffset": DELAYS_US / 1e3}, 0),
        ({"timestamp": (T_US + DELAYS_US) / 1e6}, 0),
        ({"timestamp": (T_US + DELAYS_US) * 1000}, 0),
        ({"timestamp": (T_US + DELAYS_US) % (3600 * 10**6)}, 0),
        ({"time": (T_US + DELAYS_US) / 1e6 + 7200}, 0),
        ({"time": DELAYS_US / 100_000}, 0),
        ({"sec": (T_US + DELAYS_US) // 10**6, "nanosec": (T_US + DELAYS_US) % 10**6 * 1000}, 0),
        ({"time": np.zeros(COUNT), "t_us": DELAYS_US}, 0),
    ],
    ids=["ns", "wrapped", "from end", "ms", "unix s", "unix ns", "hour", "zone", "shares", "split", "second field"],
)
def test_point_times(fields, offset_us, tmp_path):
    sweep = read_cloud(save(tmp_path / "a.npz", **fields), T_US)
    assert np.abs(sweep.delay_us - DELAYS_US - offset_us).max() <= 1


@pytest.mark.parametrize(("stray", "every"), [(0, 400), (0, 4), (np.nan, 400), (1.7e9, 400), (-1e300, 400)])
def test_a_stray_point_time_costs_its_point(stray, every, tmp_path):
    times_s, is_astray, notes = (T_US + DELAYS_US) / 1e6, np.arange(COUNT) % every == 1, Notes()
    sweep = read_cloud(save(tmp_path / "a.npz", time=np.where(is_astray, stray, times_s)), T_US, notes=notes)
    assert np.array_equal(sweep.points, POINTS[~is_astray])
    assert np.array_equal(sweep.delay_us, DELAYS_US[~is_astray])
    assert notes.count("dropped", "points") == is_astray.sum()


def test_times_that_float32_has_lost_are_named(tmp_path):
    notes = Notes()
    sweep = read_cloud(save(tmp_path / "a.npz", time=(500_000 + DELAYS_US / 1e6).astype("f4")), notes=notes)
    assert not sweep.delay_us.any()
    assert "float32 is too coarse" in notes.notices[0]


def test_points_on_the_sensors_clock_need_the_stamps_meaning(tmp_path):
    folder_of(tmp_path, 3, lambda t_us: {"timestamp": (t_us - T_US + DELAYS_US) / 1e6 + 1234})
    with pytest.raises(EvmillError, match="stamp: start"):
        check_sweeps(tmp_path, CloudOptions(rate_hz=10), Notes())
    for sweep in read_sweeps(tmp_path, CloudOptions(rate_hz=10, stamp="end"), Notes()):
        assert np.array_equal(sweep.delay_us, DELAYS_US - DELAYS_US[-1])


def test_sweeps_without_times_take_their_points(tmp_path):
    folder_of(tmp_path, 3, lambda t_us: {"timestamp": (t_us + DELAYS_US) / 1e6})
    assert [s.t_us - T_US for s in read_sweeps(tmp_path, CloudOptions(), Notes())] == [0, 100_000, 200_000]
    folder_of(tmp_path, 3, lambda t_us: {"time": DELAYS_US / 1e6})
    with pytest.raises(EvmillError, match="no times.*rate_hz"):
        check_sweeps(tmp_path, CloudOptions(), Notes())


def test_a_cut_a_missing_and_a_repeated_sweep_cost_only_themselves(tmp_path):
    folder, notes = folder_of(tmp_path), Notes()
    (folder / "000000.npz").write_bytes((folder / "000000.npz").read_bytes()[:900])
    (folder / "000004.npz").unlink()
    tenths = [0, 1, 2, 3, 4, 5, 6, 6, 8, 9]
    (folder / "times.txt").write_text("".join(f"{tenth * 100_000}\n" for tenth in tenths))
    found = read_sweeps(folder, CloudOptions(timestamps=folder / "times.txt"), notes)
    assert [sweep.t_us // 100_000 for sweep in found] == [1, 2, 3, 5, 6, 8, 9]
    assert notes.count("dropped", "sweeps") == 3


def test_many_damaged_sweeps_are_refused(tmp_path):
    for path in sorted(folder_of(tmp_path).iterdir())[5:]:
        path.write_bytes(b"")
    with pytest.raises(EvmillError, match="000005.npz is cut or damaged .it is empty.*5 of 10"):
        list(read_sweeps(tmp_path, CloudOptions(rate_hz=10), Notes()))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("frame_id", ["", "livox", "livox_frame"])
def test_livox_messages(version, frame_id, tmp_path):
    point, scan = "livox_ros_driver2/msg/CustomPoint", "livox_ros_driver2/msg/CustomMsg"
    bag = BagWriter(tmp_path / "bag", version)
    for kind, text in {
        point: "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
        scan: "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
        "livox_ros_driver2/CustomPoint[] points",
    }.items():
        bag.store.register(get_types_from_msg(text, kind))
    rows = [bag.store.types[point](10**7 * i, i + 1, 2, 3, 40 + i, 0, 1) for i in range(9)]
    for t_us in (5_000_000, 5_100_000, 5_100_000, 5_300_000):
        bag.add("/livox/lidar", scan, t_us, t_us * 1000, 9, 0, np.zeros(3, "u1"), rows, frame_id=frame_id)
    bag.close()
    found = list(read_sweeps(tmp_path / "bag", CloudOptions(), Notes()))
    assert [sweep.t_us for sweep in found] == [5_000_000, 5_100_000, 5_300_000]
    assert (found[2].points[8].tolist(), found[2].intensity[8], found[2].delay_us[8]) == ([9, 2, 3], 48, 80_000)
