"""ROS 1 bags, ROS 2 bags and MCAP files, read without ROS."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from evmill.arrays import Array, Events, trigger_table
from evmill.errors import EvmillError
from evmill.formats.bags import ros_messages
from evmill.formats.events.evt_words import WordDecoder
from evmill.formats.events.source import (
    GNSS_COLUMNS,
    IMU_COLUMNS,
    CutFileError,
    EventOptions,
    Found,
    choose_stream,
    timed_columns,
)

_PACKETS = {"event_camera_msgs/msg/EventPacket", "event_array_msgs/msg/EventArray"}
_ARRAYS = {f"{package}/msg/EventArray" for package in ("dvs_msgs", "prophesee_event_msgs", "dv_ros_msgs")}
_IMAGES = {"sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"}
_IMU, _FIX = "sensor_msgs/msg/Imu", "sensor_msgs/msg/NavSatFix"


class Bag:
    def __init__(self, path: Path) -> None:
        self.path = path
        with (path / "metadata.yaml" if path.is_dir() else path).open("rb") as file:
            self.cdr = file.read(7) != b"#ROSBAG"
        # A folder's storage files are opened one by one: metadata.yaml does not always name their kind.
        self.parts = [path]
        if path.is_dir():
            parts = [*path.glob("*.db3"), *path.glob("*.mcap")]
            if parts and "compression_mode: message" not in (path / "metadata.yaml").read_text().lower():
                self.parts = sorted(parts, key=lambda part: (len(part.name), part.name))

    @contextmanager
    def _reader(self, part: Path) -> Iterator[Any]:
        reader = (rosbag2 if self.cdr else rosbag1).Reader
        try:
            opened = reader(part)
            opened.open()
        except Exception as error:  # the storage back ends raise many kinds on damaged bytes
            raise EvmillError(
                f"{part}: the bag is cut or damaged ({error}). Copy it again, or mend a copy with "
                "`rosbag reindex`, `ros2 bag reindex` or `mcap recover`."
            ) from None
        try:
            yield opened
        finally:
            opened.close()

    def topics(self, kinds: set[str]) -> list[str]:
        names = set()
        for part in self.parts:
            with self._reader(part) as reader:
                names |= {link.topic for link in reader.connections if link.msgtype in kinds and link.msgcount}
        return sorted(names)

    def messages(self, topics: set[str]) -> Iterator[tuple[str, str, bytes]]:
        """Topic, message type and bytes, in the order of recording."""
        for part in self.parts:
            with self._reader(part) as reader:
                if links := [link for link in reader.connections if link.topic in topics]:
                    try:
                        for link, _, raw in reader.messages(links):
                            yield link.topic, link.msgtype, raw
                    except Exception as error:
                        raise CutFileError(f"a message of {part.name} is damaged ({error})") from None

    def parse(self, raw: bytes, kind: str) -> Any:
        store = _types(self.cdr)
        try:
            return store.deserialize_cdr(raw, kind) if self.cdr else store.deserialize_ros1(raw, kind)
        except Exception as error:
            raise CutFileError(f"a {kind} message is damaged ({error})") from None


@cache
def _types(cdr: bool) -> Any:
    store = get_typestore(Stores.ROS2_HUMBLE if cdr else Stores.ROS1_NOETIC)
    packet = f"{'builtin_interfaces/Time' if cdr else 'time'} stamp\nuint8[1206] data"
    store.register(get_types_from_msg(packet, "velodyne_msgs/msg/VelodynePacket"))
    scan = "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets"
    store.register(get_types_from_msg(scan, "velodyne_msgs/msg/VelodyneScan"))
    return store


def read(path: Path, options: EventOptions, found: Found) -> Iterator[Events]:
    bag = Bag(path)
    found.format = "ROS 2 bag" if bag.cdr else "ROS 1 bag"
    offered = bag.topics(_PACKETS | _ARRAYS)
    trigger_topics = {name for name in offered if name.rsplit("/", 1)[-1].startswith("trigger")}
    topic = choose_stream(path, "events", [name for name in offered if name not in trigger_topics], options.stream)
    beside = {name for name in trigger_topics if name.rsplit("/", 1)[0] == topic.rsplit("/", 1)[0]}
    tables = {_nearest(path, bag.topics({kind}), topic, found) for kind in (_IMU, _FIX)} - {""}
    packets = _PacketDecoder(path, found)
    for number, (name, kind, raw) in enumerate(bag.messages({topic, *beside, *tables}), 1):
        try:
            if kind in _ARRAYS:
                found.size, events = ros_messages.event_array(raw, bag.cdr)
                yield events
            elif kind in _PACKETS:
                yield from packets.decode(ros_messages.event_packet(raw, bag.cdr))
            else:
                _add_row(bag.parse(raw, kind), kind, found)
        except (ValueError, OverflowError, struct.error) as error:
            raise CutFileError(f"message {number:,}, on {name}, is damaged: {error}") from None
    if packets.lost:
        found.notes.warn(f"{path}: {packets.lost:,} event packets were lost while it was recorded.")


def frame_times(path: Path, stream: str | None) -> Iterator[int]:
    bag = Bag(path)
    return ((ros_messages.header_stamp_ns(raw, bag.cdr) + 500) // 1000 for _, _, raw in _frame_messages(bag, stream))


def has_frames(path: Path) -> bool:
    return bool(Bag(path).topics(_IMAGES))


def read_frames(path: Path, stream: str | None, wanted: list[int]) -> Iterator[Array | bytes]:
    """Grey or BGR pixels, or the bytes of a compressed image."""
    bag, chosen = Bag(path), set(wanted)
    for index, (_, kind, raw) in enumerate(_frame_messages(bag, stream)):
        if index in chosen:
            image = bag.parse(raw, kind)
            yield image.data.tobytes() if "Compressed" in kind else _pixels(path, image)


def _frame_messages(bag: Bag, stream: str | None) -> Iterator[tuple[str, str, bytes]]:
    if offered := bag.topics(_IMAGES):
        yield from bag.messages({choose_stream(bag.path, "frames", offered, stream)})


def _pixels(path: Path, image: Any) -> Array:
    import cv2

    # ROS names a Bayer pattern by its first row, OpenCV by its second.
    bayer = {"rggb": cv2.COLOR_BayerBG2BGR, "bggr": cv2.COLOR_BayerRG2BGR}
    bayer |= {"gbrg": cv2.COLOR_BayerGR2BGR, "grbg": cv2.COLOR_BayerGB2BGR}
    name = image.encoding.lower().replace("8uc1", "mono8").replace("8uc3", "bgr8").replace("16uc1", "mono16")
    layout, wide = name.removeprefix("bayer_").removesuffix("8").removesuffix("16"), name.endswith("16")
    if layout not in {"mono", "rgb", "bgr", "rgba", "bgra", *bayer}:
        raise EvmillError(f"{path}: images encoded as {image.encoding} are not read. Save them to a folder of frames.")
    channels = 1 if layout in ("mono", *bayer) else len(layout)
    if len(image.data) != image.height * image.step or image.step < image.width * channels * (1 + wide):
        raise CutFileError("an image message is shorter than it says")
    rows = np.ascontiguousarray(image.data.reshape(image.height, image.step)[:, : image.width * channels * (1 + wide)])
    if wide:
        rows = rows.view(">u2" if image.is_bigendian else "<u2").astype(np.uint16)
    pixels = rows.reshape(image.height, image.width, channels)
    if layout in bayer:
        return cv2.cvtColor(pixels, bayer[layout])
    return pixels[..., 2::-1] if layout.startswith("rgb") else pixels


def _nearest(path: Path, topics: list[str], event_topic: str, found: Found) -> str:
    """Of several IMU or GNSS topics, the one in the event camera's namespace."""
    if not topics:
        return ""
    chosen = max(topics, key=lambda name: len(set(name.split("/")) & set(event_topic.split("/"))))
    if len(topics) > 1:
        found.notes.warn(f"{path}: of {', '.join(topics)}, only {chosen} is carried along.")
    return chosen


def _add_row(message: Any, kind: str, found: Found) -> None:
    t_us = np.array([message.header.stamp.sec * 10**6 + (message.header.stamp.nanosec + 500) // 1000])
    if kind == _IMU:
        vectors = (message.linear_acceleration, message.angular_velocity)
        found.imu.append(timed_columns(t_us, IMU_COLUMNS, np.array([[v.x, v.y, v.z] for v in vectors])))
    else:
        fix = np.array([message.latitude, message.longitude, message.altitude])
        found.gnss.append(timed_columns(t_us, GNSS_COLUMNS, fix))


class _PacketDecoder:
    def __init__(self, path: Path, found: Found) -> None:
        self.lost = 0
        self._path, self._found = path, found
        self._evt3 = WordDecoder("evt3", found.triggers)
        self._libcaer_state = np.zeros(3, np.int64)
        self._last_number: int | None = None
        self._clock_known = False

    def decode(self, packet: ros_messages.Packet) -> Iterator[Events]:
        if packet.encoding == "trigger":
            edges = ros_messages.mono_events(packet)
            self._found.triggers.append(trigger_table(edges.t, 0, edges.p))
            return
        self._found.size = packet.width, packet.height
        if self._last_number is not None:
            self.lost += max(packet.number - self._last_number - 1, 0)
        self._last_number = packet.number
        for events in self._events(packet):
            # These two encodings keep the sensor's clock, while images and IMU samples carry the host's.
            if len(events) and not self._clock_known and packet.encoding in ("evt3", "mono"):
                self._found.host_offset_us = int(events.t[0]) - packet.stamp_ns // 1000
                self._clock_known = True
            yield events

    def _events(self, packet: ros_messages.Packet) -> Iterator[Events]:
        if packet.encoding == "evt3":
            yield from self._evt3.decode(np.frombuffer(bytes(packet.payload), "<u2"))
        elif packet.encoding == "mono":
            yield ros_messages.mono_events(packet)
        elif packet.encoding == "libcaer":
            yield ros_messages.libcaer_events(packet)
        elif packet.encoding == "libcaer_cmp":
            yield ros_messages.compressed_libcaer_events(packet, self._libcaer_state)
        else:
            raise EvmillError(
                f"{self._path}: events encoded as {packet.encoding[:40]!r} are not read. "
                "Republish them as dvs_msgs with event_camera_tools."
            )
