"""The ROS messages and network packets that carry sweeps."""

import struct
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.inputs.bags.message_types import (
    LIVOX_SCANS,
    OLD_POINT_CLOUD,
)
from evmill.inputs.sniff import signed_format
from evmill.parts import Located

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag


_CONVERSIONS = {
    "Ouster": "Convert them to PCD, PLY or LAS files with `ouster-cli source FILE save`, or record the driver's points",
    "Hesai": "Replay them through Hesai's driver, and record its PointCloud2 topic",
    "RoboSense": "Replay them through rslidar_sdk, and record its PointCloud2 topic",
    "Livox": "Replay them through Livox's driver, and record its CustomMsg or PointCloud2 topic",
}

_POINT_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_LIVOX_POINT = np.dtype(
    [
        ("offset_time_ns", "<u4"),
        *((axis, "<f4") for axis in "xyz"),
        *((n, "u1") for n in ("reflectivity", "tag", "line")),
    ]
)


def undecoded(path: Located, maker: str, where: str = "") -> EvmillError:
    return EvmillError(f"{path} holds {maker} packets{where}, which evmill does not decode. {_CONVERSIONS[maker]}.")


def message_fields(bag: "Bag", kind: str, raw: bytes) -> dict[str, Array]:
    if kind in LIVOX_SCANS:
        return _livox_fields(raw, bag.cdr)
    message = bag.parse(raw, kind)
    if kind == OLD_POINT_CLOUD:
        axes = {axis: np.array([getattr(point, axis) for point in message.points], np.float32) for axis in "xyz"}
        return axes | {channel.name: channel.values for channel in message.channels}
    shape = message.height, message.width
    strides = max(message.row_step, message.width * message.point_step), message.point_step
    order, data = ">" if message.is_bigendian else "<", message.data.tobytes()
    if not message.height * message.width:
        return {axis: np.empty(0, np.float32) for axis in "xyz"}
    fields = [field for field in message.fields if field.name != "_"]
    return {f.name: np.ndarray(shape, order + _POINT_FIELD_TYPES[f.datatype], data, f.offset, strides) for f in fields}


def _livox_fields(raw: bytes, cdr: bool) -> dict[str, Array]:
    from evmill.inputs.bags.ros_messages import Cursor

    cursor = Cursor(raw, cdr)
    cursor.header_stamp_ns()
    for code in "QIBBBB":  # timebase, point_num, lidar_id and three reserved bytes
        cursor.number(code)
    count = cursor.number("I")
    stride = 20 if cdr else 19  # CDR aligns each point's first field
    points = np.ndarray(count, _LIVOX_POINT, cursor.data, cursor.position, stride)
    return {name: points[name] for name in _LIVOX_POINT.names or ()}


class VelodyneScans:
    def __init__(self) -> None:
        import velodyne_decoder

        self._library = velodyne_decoder
        self._decoder = velodyne_decoder.ScanDecoder(velodyne_decoder.Config())

    def decode(self, message: Any) -> tuple[float, Array]:
        """The scan's time in seconds, and rows that begin with x, y, z, intensity and the time after it."""
        packets = [
            self._library.VelodynePacket(packet.stamp.sec + packet.stamp.nanosec / 1e9, packet.data.tolist())
            for packet in message.packets
        ]
        stamp, table = self._decoder.decode(self._library.PacketVector(packets))
        return stamp.host, table


def check_capture(path: Path) -> None:
    """Refuses a capture that is not a Velodyne's, and says what it is."""
    if signed_format(path) == "pcapng":
        raise EvmillError(f"{path} is a pcapng capture. Convert it with `editcap -F pcap {path.name} lidar.pcap`.")
    makers = Counter(maker for packet in islice(_udp_packets(path), 500) if (maker := _maker(*packet)))
    if not makers:
        raise EvmillError(f"{path}: its first packets are no LiDAR's that evmill knows. It decodes Velodyne's.")
    if "Velodyne" not in makers:
        raise undecoded(path, makers.most_common(1)[0][0])


def _udp_packets(path: Path) -> Iterator[tuple[int, int, bytes]]:
    """Port, length and first bytes of the UDP packets in a capture of Ethernet frames."""
    with path.open("rb") as file:
        order = ">" if file.read(24)[:1] == b"\xa1" else "<"
        while len(record := file.read(16)) == 16:
            frame = file.read(min(struct.unpack(f"{order}4I", record)[2], 1 << 18))
            ip = frame[18:] if frame[12:14] == b"\x81\x00" else frame[14:]  # past a VLAN tag
            is_first_fragment = int.from_bytes(ip[6:8]) & 0x1FFF == 0
            if len(ip) >= 32 and ip[9] == 17 and is_first_fragment:
                udp = ip[(ip[0] & 15) * 4 :]
                yield int.from_bytes(udp[2:4]), int.from_bytes(udp[4:6]) - 8, udp[8:12]


def _maker(port: int, length: int, head: bytes) -> str | None:
    if length == 1206:
        return "Velodyne"
    if head.startswith(b"\xee\xff"):
        return "Hesai"
    if head.startswith(b"\x55\xaa"):
        return "RoboSense"
    if port == 7502 or length > 3000:
        return "Ouster"
    return "Livox" if 56300 <= port <= 56301 else None
