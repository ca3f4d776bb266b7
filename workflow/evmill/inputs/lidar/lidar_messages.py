"""Reads sweeps from the messages of a ROS bag: PointCloud2, the older PointCloud, and Livox's and Velodyne's own."""

import struct
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.message_types import LIDAR_TYPES, LIVOX_SCANS, OLD_POINT_CLOUD, PACKET_TYPES, VELODYNE_SCAN
from evmill.inputs.bags.stamps import usable_times
from evmill.inputs.containers.streams import CutFileError
from evmill.inputs.events.source import choose_stream
from evmill.inputs.lidar.captures import undecoded_packets, velodyne_sweep
from evmill.inputs.lidar.cloud_files import DamagedCloudError, Fields
from evmill.inputs.lidar.sweeps import RecordedSweep, SweepLoader, SweepMaker, median_period_us
from evmill.parts import Located

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag

_POINT_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
"""NumPy's type for each `datatype` of a PointField."""
_LIVOX_POINT = np.dtype(
    [
        ("offset_time_ns", "<u4"),
        ("x", "<f4"),
        ("y", "<f4"),
        ("z", "<f4"),
        ("reflectivity", "u1"),
        ("tag", "u1"),
        ("line", "u1"),
    ]
)


class _VelodyneScans:
    """Decodes VelodyneScan messages, which hold the sensor's raw packets."""

    def __init__(self) -> None:
        import velodyne_decoder

        self._library = velodyne_decoder
        self._decoder = velodyne_decoder.ScanDecoder(velodyne_decoder.Config())

    def decode(self, place: str, message: Any) -> RecordedSweep:
        packets = []
        for packet in message.packets:
            stamp_s = packet.stamp.sec + packet.stamp.nanosec / 1e9
            packets.append(self._library.VelodynePacket(stamp_s, packet.data.tolist()))
        stamp, table = self._decoder.decode(self._library.PacketVector(packets))
        return velodyne_sweep(place, stamp.host, table)


def bag_loaders(
    path: Located, stream: str | None, stamp: str | None, notes: Notes, limit: int | None
) -> Iterator[SweepLoader]:
    """Gives a loader for each sweep with a usable time, among the first `limit` or all of a bag's LiDAR topic.

    `stream` chooses the topic, and `stamp` says what a sweep's time marks.
    """
    from evmill.inputs.bags.ros_bag import Bag

    bag = Bag(path)
    topic = _lidar_topic(path, bag, stream)
    stamps_us, recorded_us = _message_times_us(path, bag, topic, limit, notes)
    rows, t_us = usable_times(path, stamps_us, recorded_us, "sweeps", notes)
    times_us = dict(zip(rows, t_us, strict=True))
    maker = SweepMaker(path, notes, median_period_us(t_us), stamp)
    scans = _VelodyneScans() if topic in bag.topics({VELODYNE_SCAN}) else None

    def load(number: int, kind: str, raw: bytes) -> RecordedSweep:
        place = f"{path}, sweep {number}"
        try:
            if scans:
                return scans.decode(place, bag.parse(raw, kind))
            fields = _message_fields(bag, kind, raw)
        except (CutFileError, ValueError, RuntimeError, KeyError, TypeError, struct.error) as error:
            raise DamagedCloudError(f"{place} cannot be decoded ({error}).") from None
        return maker.make(place, int(times_us[number]), fields)

    messages = islice(bag.messages({topic}), len(stamps_us))
    for number, (_, kind, raw) in enumerate(messages):
        if number in times_us:
            yield partial(load, number, kind, raw)


def _lidar_topic(path: Located, bag: "Bag", stream: str | None) -> str:
    """Chooses the topic of sweeps. A bag that has only another maker's raw packets is refused with advice."""
    offered = bag.topics(LIDAR_TYPES)
    if not offered:
        for kind, maker in PACKET_TYPES.items():
            topics = bag.topics({kind})
            if topics:
                raise undecoded_packets(path, maker, f" ({kind} on {topics[0]})")
    return choose_stream(path, "lidar", offered, stream)


def _message_times_us(path: Located, bag: "Bag", topic: str, limit: int | None, notes: Notes) -> tuple[Array, Array]:
    """Gives the stamp in each message's header, and the time at which it was recorded. It stops at any damage."""
    from evmill.inputs.bags.ros_messages import header_stamp_ns

    times_ns = []
    try:
        for _, _, recorded_ns, raw in islice(bag.timed_messages({topic}), limit):
            times_ns.append((header_stamp_ns(raw, bag.cdr), recorded_ns))
    except (CutFileError, ValueError, struct.error) as error:
        if not times_ns:
            raise EvmillError(f"{path} is cut or damaged: {error}. Copy it again.") from None
        notes.leave_out(path, f"all after sweep {len(times_ns):,}", f"the bag is cut or damaged there ({error})")
    stamps_us, recorded_us = (np.array(times_ns, np.int64).T + 500) // 1000
    return stamps_us, recorded_us


def _message_fields(bag: "Bag", kind: str, raw: bytes) -> Fields:
    """Decodes a message of points."""
    if kind in LIVOX_SCANS:
        return _livox_fields(raw, bag.cdr)
    message = bag.parse(raw, kind)
    if kind == OLD_POINT_CLOUD:
        return _point_cloud_fields(message)
    return _point_cloud2_fields(message)


def _point_cloud_fields(message: Any) -> Fields:
    """Gives the points and channels of the older PointCloud message."""
    fields = {}
    for axis in "xyz":
        fields[axis] = np.array([getattr(point, axis) for point in message.points], np.float32)
    for channel in message.channels:
        fields[channel.name] = channel.values
    return fields


def _point_cloud2_fields(message: Any) -> Fields:
    """Gives the fields of a PointCloud2 message, each of shape (height, width), without its padding."""
    if not message.height * message.width:
        return {axis: np.empty(0, np.float32) for axis in "xyz"}
    shape = message.height, message.width
    row_bytes = max(message.row_step, message.width * message.point_step)
    strides = row_bytes, message.point_step
    byte_order = ">" if message.is_bigendian else "<"
    data = message.data.tobytes()

    fields: dict[str, Array] = {}
    for field in message.fields:
        if field.name != "_":
            dtype = byte_order + _POINT_FIELD_TYPES[field.datatype]
            fields[field.name] = np.ndarray(shape, dtype, data, field.offset, strides)
    return fields


def _livox_fields(raw: bytes, cdr: bool) -> Fields:
    """Gives the fields of Livox's CustomMsg, straight from its bytes in ROS 2's CDR or in ROS 1's encoding."""
    from evmill.inputs.bags.ros_messages import Cursor

    cursor = Cursor(raw, cdr)
    cursor.header_stamp_ns()
    for code in "QIBBBB":  # timebase, point_num, lidar_id and three reserved bytes
        cursor.number(code)
    count = cursor.number("I")
    stride = 20 if cdr else 19  # CDR aligns each point's first field
    points = np.ndarray(count, _LIVOX_POINT, cursor.data, cursor.position, stride)
    return {name: points[name] for name in _LIVOX_POINT.names or ()}
