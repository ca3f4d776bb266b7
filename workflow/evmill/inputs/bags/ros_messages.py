"""Event and image messages, unpacked straight from their bytes: a general deserialiser is 2,000 times slower."""

import struct
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Events, Size

_ROS1_EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("sec", "<u4"), ("nsec", "<u4"), ("p", "u1")])
# CDR aligns fields, not structs: after the first event, a byte of padding precedes x and two follow y.
_LATER_CDR_EVENT = np.dtype(
    {
        "names": ["x", "y", "sec", "nsec", "p"],
        "formats": ["<u2", "<u2", "<u4", "<u4", "u1"],
        "offsets": [1, 3, 7, 11, 15],
    }
)


@dataclass(frozen=True)
class Packet:
    """An event_camera_msgs/EventPacket."""

    stamp_ns: int
    width: int
    height: int
    number: int
    time_base_ns: int
    encoding: str
    payload: memoryview


@dataclass(frozen=True)
class Image:
    """A sensor_msgs/Image, or a CompressedImage, which has no size and whose `encoding` is its format."""

    stamp_ns: int
    encoding: str
    data: memoryview
    size: Size | None = None
    is_big_endian: bool = False


class Cursor:
    """Reads ROS 1's packed fields, or ROS 2's CDR, where each field is aligned to its size."""

    def __init__(self, raw: bytes, cdr: bool) -> None:
        if cdr and bytes(raw[:2]) != b"\x00\x01":
            raise ValueError("it is not little-endian CDR")
        self.data, self.cdr, self.position = memoryview(raw)[4 if cdr else 0 :], cdr, 0

    def number(self, code: str) -> int:
        size = struct.calcsize(code)
        if self.cdr:
            self.position += -self.position % size
        self.position += size
        return int(struct.unpack_from(f"<{code}", self.data, self.position - size)[0])

    def block(self) -> memoryview:
        length = self.number("I")
        self.position += length
        if self.position > len(self.data):
            raise ValueError("it is shorter than it says")
        return self.data[self.position - length : self.position]

    def text(self) -> str:
        return bytes(self.block()).rstrip(b"\0").decode()

    def header_stamp_ns(self) -> int:
        if not self.cdr:
            self.number("I")
        stamp_ns = self.number("I") * 10**9 + self.number("I")
        self.block()
        return stamp_ns


def header_stamp_ns(raw: bytes, cdr: bool) -> int:
    return Cursor(raw, cdr).header_stamp_ns()


def image(raw: bytes, kind: str, cdr: bool) -> Image:
    cursor = Cursor(raw, cdr)
    stamp_ns = cursor.header_stamp_ns()
    if kind.endswith("CompressedImage"):
        return Image(stamp_ns, cursor.text(), cursor.block())
    height, width, encoding = cursor.number("I"), cursor.number("I"), cursor.text()
    is_big_endian = bool(cursor.number("B"))
    cursor.number("I")
    return Image(stamp_ns, encoding, cursor.block(), (width, height), is_big_endian)


def dv_trigger(raw: bytes, cdr: bool) -> tuple[int, int]:
    """Time in µs and source of a dv_ros_msgs/Trigger."""
    cursor = Cursor(raw, cdr)
    source = cursor.number("b")
    return cursor.number("I") * 10**6 + (cursor.number("I") + 500) // 1000, source


def event_packet(raw: bytes, cdr: bool) -> Packet:
    cursor = Cursor(raw, cdr)
    stamp_ns, height, width = cursor.header_stamp_ns(), cursor.number("I"), cursor.number("I")
    number, time_base_ns = cursor.number("Q"), cursor.number("q")
    encoding = cursor.text()
    if cursor.number("B"):
        raise ValueError("its events are big-endian")
    return Packet(stamp_ns, width, height, number, time_base_ns, encoding, cursor.block())


def event_array(raw: bytes, cdr: bool) -> tuple[tuple[int, int], Events]:
    """Sensor size and events of a dvs_msgs/EventArray."""
    cursor = Cursor(raw, cdr)
    cursor.header_stamp_ns()
    height, width, count = cursor.number("I"), cursor.number("I"), cursor.number("I")
    body = cursor.data[cursor.position :]
    if len(body) < count * 13:
        raise ValueError("it is shorter than it says")
    if not cdr or count < 2:
        records = np.frombuffer(body, _ROS1_EVENT, count)
    else:
        records = np.empty(count, _ROS1_EVENT)
        records[:1], records[1:] = (
            np.frombuffer(body, _ROS1_EVENT, 1),
            np.frombuffer(body, _LATER_CDR_EVENT, count - 1, 13),
        )
    t_us = records["sec"].astype(np.int64) * 10**6 + (records["nsec"].astype(np.int64) + 500) // 1000
    return (width, height), Events.of(t_us, records["x"], records["y"], records["p"] != 0)


def mono_events(packet: Packet) -> Events:
    """The `mono` encoding, whose layout `trigger` shares."""
    words = np.frombuffer(packet.payload, "<u8")
    t_ns = packet.time_base_ns + (words & 0xFFFFFFFF).astype(np.int64)
    return Events.of((t_ns + 500) // 1000, words >> 32 & 0xFFFF, words >> 48 & 0x7FFF, words >> 63)


def libcaer_events(packet: Packet) -> Events:
    """The packet's time base covers earlier wraps of the 31-bit time; one inside the packet is counted here."""
    words = np.frombuffer(packet.payload, np.dtype([("address", "<u4"), ("t", "<i4")]))
    low, address = words["t"].astype(np.int64), words["address"]
    wraps = np.cumsum(np.diff(low, prepend=low[:1]) < -(1 << 30))
    t_us = (packet.time_base_ns + 500) // 1000 + low + (wraps << 31)
    return Events.of(t_us, address >> 17, address >> 2 & 0x7FFF, address >> 1 & 1)
