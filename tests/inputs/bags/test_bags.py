"""Bags as recorders and drivers leave them."""

import struct

import cv2
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2

from evmill.arrays import Events
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags import records
from evmill.inputs.bags.ros_bag import Bag
from evmill.inputs.events.bag_tables import read_table
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions, join_columns
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from evmill.inputs.frames.reader import FrameReader
from support.event_bytes import BagWriter, rows
from support.project import random_events
from support.shared import real

EVENTS = random_events(0, 2000, span_us=400_000, start_us=100_000_000)
GREY = np.full((4, 6), 9, np.uint8)
TIMES_US = [100_000_000 + 40_000 * index for index in range(10)]


def read_events(path, **options):
    source = EventFile(path, EventOptions(**options))
    return rows(Events.join(list(source))), source.found


def read_frames(path, **options):
    options, notes = FrameOptions(**options), Notes()
    frames = list_frames(path, options, notes)
    return frames, list(FrameReader(path, options, frames).read(frames.frame)), notes


@pytest.mark.parametrize(
    ("name", "scan"),
    [
        ("ev-ros/test_events_1.bag", records.ros1_messages),
        ("lidar-bag/test.bag", records.ros1_messages),
        ("ev-ros/test_events_2/test_events_2_0.mcap", records.mcap_messages),
    ],
)
def test_reading_record_by_record_gives_what_rosbags_gives_by_the_index(name, scan):
    bag = Bag(real(name))
    expected = list(bag.timed_messages({stream.name for stream in bag.streams}))
    assert bag.parts[0].is_indexed and expected
    assert sorted((link.topic, link.kind, t, raw) for link, t, raw in scan(real(name))) == sorted(expected)


@pytest.mark.parametrize("name", ["ev-ros/test_events_1.bag", "ev-ros/test_events_2/test_events_2_0.mcap"])
def test_a_real_bag_whose_recorder_died_gives_its_good_part_on_request(name, tmp_path):
    data = real(name).read_bytes()
    (tmp_path / "cut").write_bytes(data[: len(data) * 3 // 4])
    with pytest.raises(EvmillError, match=r"cut or damaged after [\d,]+ good events.*keep_good_part"):
        read_events(tmp_path / "cut")
    whole, part = read_events(real(name))[0], read_events(tmp_path / "cut", keep_good_part=True)[0]
    assert len(part) > 0.3 * len(whole) and part == whole[: len(part)]


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (1, {"compression": [rosbag1.Writer.CompressionFormat.LZ4]}),
        (2, {"compression": [rosbag2.CompressionMode.FILE, rosbag2.CompressionFormat.ZSTD]}),
        (2, {"compression": [rosbag2.CompressionMode.MESSAGE, rosbag2.CompressionFormat.ZSTD]}),
        (2, {"storage_plugin": rosbag2.StoragePlugin.MCAP}),
        (1, {"package": "a_labs_own_msgs"}),
        (2, {"package": "a_labs_own_msgs"}),
    ],
)
def test_any_storage_and_any_package_with_the_fields_of_dvs_msgs(version, options, tmp_path):
    with BagWriter(tmp_path / "bag", version, **options) as bag:
        bag.add_events(EVENTS)
    assert read_events(tmp_path / "bag")[0] == rows(EVENTS)


def test_ros1_messages_in_mcap(tmp_path):
    def record(code, *parts):
        body = b"".join(struct.pack("<I", len(p)) + p.encode() if isinstance(p, str) else p for p in parts)
        return struct.pack("<BQ", code, len(body)) + body

    with BagWriter(tmp_path / "a.bag", 1) as bag:
        bag.add_events(EVENTS)
    data = b"\x89MCAP0\r\n" + record(1, "ros1", "") + record(3, b"\1\0", "dvs_msgs/EventArray", "ros1msg", "")
    data += record(4, b"\1\0\1\0", "/dvs/events", "ros1", bytes(4)) + record(4, b"\2\0\0\0", "/log", "json", bytes(4))
    for _, _, t_ns, raw in Bag(tmp_path / "a.bag").timed_messages({"/dvs/events"}):
        data += record(5, struct.pack("<HIQQ", 1, 0, t_ns, t_ns), raw)
    (tmp_path / "a.mcap").write_bytes(data + record(5, struct.pack("<HIQQ", 2, 0, 0, 0), b"{}") + record(15, bytes(4)))
    assert read_events(tmp_path / "a.mcap")[0] == rows(EVENTS)
    assert [stream.role for stream in Bag(tmp_path / "a.mcap").streams] == ["events", "other"]


def test_parts_are_read_in_the_order_of_their_times(tmp_path):
    for name, part in (("b_9.bag", EVENTS[:700]), ("b_10.bag", EVENTS[700:1500]), ("a.bag", EVENTS[1500:])):
        with BagWriter(tmp_path / name, 1) as bag:
            bag.add_events(part)
    assert read_events(tmp_path)[0] == rows(EVENTS)


def test_a_missing_part_of_a_ros2_bag_is_named(tmp_path):
    with BagWriter(tmp_path / "bag", 2) as bag:
        bag.add_events(EVENTS)
    metadata = tmp_path / "bag" / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("  - bag.db3", "  - bag.db3\n  - bag_1.db3"))
    with pytest.raises(EvmillError, match="lacks bag_1.db3"):
        read_events(tmp_path / "bag")


@pytest.mark.parametrize(("version", "package"), [(1, "dv_ros_msgs"), (2, "dv_ros2_msgs")])
def test_each_dv_camera_gets_its_own_triggers_and_imu(version, package, tmp_path):
    with BagWriter(tmp_path / "bag", version, package) as bag:
        for side, ax, t_us in (("left", 1, 100_000_001), ("right", 2, 100_000_002)):
            bag.add_events(EVENTS, topic=f"/{side}/events")
            bag.add_imu(t_us, ax, f"/{side}/imu")
            for source in (0, 1, 2):
                bag.write(f"/{side}/triggers", f"{package}/msg/Trigger", t_us, (source, bag.time(t_us + source)))
    found = read_events(tmp_path / "bag", stream="right")[1]
    assert np.concatenate(found.triggers).tolist() == [(100_000_003, 0, True), (100_000_004, 0, False)]
    assert join_columns(found.imu)["ax_m_s2"].tolist() == [2]
    with pytest.raises(EvmillError, match="/left/events, /right/events, and none in `middle`"):
        read_events(tmp_path / "bag", stream="middle")


def test_a_damaged_message_costs_only_itself(tmp_path):
    with BagWriter(tmp_path / "bag", 1) as bag:
        bag.add_events(EVENTS)
        bag.write("/dvs/events", "dvs_msgs/msg/EventArray", 100_200_000, b"\1\2\3")
    events, found = read_events(tmp_path / "bag")
    assert (events, found.notes.count("dropped", "messages")) == (rows(EVENTS), 1)


def changed(values, **changes):
    return [changes.get(f"at{index}", value) for index, value in enumerate(values)]


@pytest.mark.parametrize(
    ("stamps_us", "kept", "delay_us", "repaired"),
    [
        (changed(TIMES_US, at5=TIMES_US[4]), [0, 1, 2, 3, 4, 6, 7, 8, 9], 0, 0),
        (changed(TIMES_US, at3=999_000_000, at7=5), [0, 1, 2, 4, 5, 6, 8, 9], 0, 0),
        (changed(TIMES_US, at0=0, at6=0), list(range(10)), 0, 2),
        ([0] * 10, list(range(10)), 3000, 10),
        ([100_000_000] * 10, list(range(10)), 3000, 10),
    ],
)
def test_faulty_stamps(stamps_us, kept, delay_us, repaired, tmp_path):
    with BagWriter(tmp_path / "bag", 1) as bag:
        for index, (stamp_us, t_us) in enumerate(zip(stamps_us, TIMES_US, strict=True)):
            bag.add_image(stamp_us, GREY * index, recorded_us=t_us + 3000)
            bag.add_imu(stamp_us, index, recorded_us=t_us + 3000)
    frames, pictures, notes = read_frames(tmp_path / "bag")
    assert [picture[0, 0, 0] // 9 for picture in pictures] == frames.frame.tolist() == kept
    assert frames.t_us.tolist() == [TIMES_US[index] + delay_us for index in kept]
    assert (notes.count("dropped"), notes.count("repaired")) == (10 - len(kept), repaired)
    assert read_table(tmp_path / "bag", "imu", None, Notes())["ax_m_s2"].tolist() == kept


def test_stamps_on_the_cameras_own_clock_are_noticed(tmp_path):
    with BagWriter(tmp_path / "bag", 1) as bag:
        bag.add_events(EVENTS)
        for t_us in TIMES_US:
            bag.add_image(t_us - 90_000_000, GREY, recorded_us=t_us)
    assert "`frames: {times: recorded}`" in read_frames(tmp_path / "bag")[2].notices[0]
    assert read_frames(tmp_path / "bag", times="recorded")[0].t_us.tolist() == TIMES_US


# BT.601's Y, U and V of the colour RGB (200, 110, 30).
Y, U, V = 126, 79, 173
MOSAIC = np.tile(np.uint8([[200, 110], [110, 30]]), (4, 4))


@pytest.mark.parametrize(
    ("encoding", "pixels"),
    [
        ("yuv422", np.tile(np.uint8([[U, Y], [V, Y]]), (8, 4, 1))),
        ("yuv422_yuy2", np.tile(np.uint8([[Y, U], [Y, V]]), (8, 4, 1))),
        ("nv12", np.uint8([[Y] * 8] * 8 + [[U, V] * 4] * 4)),
        ("nv21", np.uint8([[Y] * 8] * 8 + [[V, U] * 4] * 4)),
        ("bayer_rggb8", MOSAIC),
        ("bayer_grbg8", np.roll(MOSAIC, 1, axis=1)),
        ("bayer_bggr16", np.roll(MOSAIC, (1, 1), axis=(0, 1)).astype("<u2") * 256),
        ("rgba8", np.full((8, 8, 4), (200, 110, 30, 255), np.uint8)),
        ("8UC3", np.full((8, 8, 3), (30, 110, 200), np.uint8)),
        ("bayer_rggb8; png compressed ", MOSAIC),
        ("bayer_gbrg8; png compressed bayer_gbrg8", np.roll(MOSAIC, 1, axis=0)),
        ("rgb8; png compressed bgr8", np.full((8, 8, 3), (30, 110, 200), np.uint8)),
        ("png", np.full((8, 8, 3), (30, 110, 200), np.uint8)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_images_have_their_true_colours(encoding, pixels, tmp_path):
    with BagWriter(tmp_path / "bag", 2) as bag:
        if "png" in encoding:
            bag.add("/cam/compressed", "sensor_msgs/msg/CompressedImage", 5, encoding, cv2.imencode(".png", pixels)[1])
        else:
            bag.add_image(5, pixels, encoding, height=8)
    (picture,) = read_frames(tmp_path / "bag")[1]
    assert picture.shape == (8, 8, 3)
    assert np.abs(picture[2:6, 2:6].astype(int) - (30, 110, 200)).max() <= 2


def test_the_camera_is_told_from_depth_and_drawings_and_an_empty_image_is_dropped(tmp_path):
    with BagWriter(tmp_path / "bag", 1) as bag:
        for index, t_us in enumerate(TIMES_US):
            bag.add_image(t_us, GREY[:, :0] if index == 2 else GREY)
            bag.add_image(t_us, GREY + 1, topic="/cam/image_rect")
            bag.add_image(t_us, GREY + 2, topic="/dvs_rendering")
            bag.add_image(t_us, GREY.astype("<f4"), "32FC1", topic="/range")
    frames, pictures, notes = read_frames(tmp_path / "bag")
    assert (len(frames.frame), pictures[0][0, 0, 0], notes.count("dropped", "frames")) == (9, 9, 1)
    assert read_frames(tmp_path / "bag", stream="image_rect")[1][0][0, 0, 0] == 10
