"""Event and image messages, unpacked straight from their bytes: a general deserialiser is 2,000 times slower.

Each function's `cdr` is True for ROS 2's serialisation, and False for ROS 1's. A damaged message raises `ValueError` or
`struct.error`.
"""

import struct
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Events, Size
from evmill.inputs.text.units import ns_to_us

_ROS1_EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("sec", "<u4"), ("nsec", "<u4"), ("p", "u1")])
# CDR aligns fields, not structs: after the first event, a byte of padding precedes x and two follow y.
_LATER_CDR_EVENT = np.dtype(
    {
        "names": ["x", "y", "sec", "nsec", "p"],
        "formats": ["<u2", "<u2", "<u4", "<u4", "u1"],
        "offsets": [1, 3, 7, 11, 15],
    }
)
_CDR_PREFIX_BYTES = 4
"""A CDR message opens with this many bytes that name its byte order. Alignment counts from their end."""
_LIBCAER_TIME_BITS = 31
"""The width of libcaer's counter of microseconds."""


@dataclass(frozen=True)
class EventPacket:
    """An event_camera_msgs/EventPacket, which holds events as bytes in the named encoding."""

    stamp_ns: int
    width: int
    height: int
    number: int
    """The packet's sequence number. A gap in these means that packets were lost."""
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
    """Reads a message's fields in turn. ROS 1 packs them, while ROS 2's CDR aligns each to its size."""

    def __init__(self, raw: bytes, cdr: bool) -> None:
        if cdr and bytes(raw[:2]) != b"\x00\x01":
            raise ValueError("it is not little-endian CDR")
        start = _CDR_PREFIX_BYTES if cdr else 0
        self.data = memoryview(raw)[start:]
        self.cdr = cdr
        self.position = 0

    def number(self, code: str) -> int:
        """Reads an integer whose type has this code in `struct`."""
        size = struct.calcsize(code)
        if self.cdr:
            self.position += -self.position % size
        start = self.position
        self.position += size
        return int(struct.unpack_from(f"<{code}", self.data, start)[0])

    def block(self) -> memoryview:
        """Reads bytes that are preceded by their number."""
        length = self.number("I")
        start = self.position
        self.position += length
        if self.position > len(self.data):
            raise ValueError("it is shorter than it says")
        return self.data[start : self.position]

    def text(self) -> str:
        """Reads a string, without the zero that ends it in CDR."""
        return bytes(self.block()).rstrip(b"\0").decode()

    def time_ns(self) -> int:
        """Reads a time of seconds and nanoseconds."""
        seconds = self.number("I")
        nanoseconds = self.number("I")
        return seconds * 10**9 + nanoseconds

    def header_stamp_ns(self) -> int:
        """Reads a whole std_msgs/Header, and gives its stamp."""
        if not self.cdr:
            self.number("I")  # ROS 1's sequence number
        stamp_ns = self.time_ns()
        self.block()  # the name of the coordinate frame
        return stamp_ns


def header_stamp_ns(raw: bytes, cdr: bool) -> int:
    """Gives the stamp of any message that starts with a header."""
    return Cursor(raw, cdr).header_stamp_ns()


def image(raw: bytes, kind: str, cdr: bool) -> Image:
    """Reads a sensor_msgs/Image or CompressedImage, without decoding or copying its pixels."""
    cursor = Cursor(raw, cdr)
    stamp_ns = cursor.header_stamp_ns()
    if kind.endswith("CompressedImage"):
        image_format = cursor.text()
        return Image(stamp_ns, image_format, cursor.block())

    height = cursor.number("I")
    width = cursor.number("I")
    encoding = cursor.text()
    is_big_endian = bool(cursor.number("B"))
    cursor.number("I")  # the bytes in a row
    return Image(stamp_ns, encoding, cursor.block(), (width, height), is_big_endian)


def dv_trigger(raw: bytes, cdr: bool) -> tuple[int, int]:
    """Gives the time in µs of a dv_ros_msgs/Trigger, and DV's number for its source."""
    cursor = Cursor(raw, cdr)
    source = cursor.number("b")
    return ns_to_us(cursor.time_ns()), source


def event_packet(raw: bytes, cdr: bool) -> EventPacket:
    """Reads an event_camera_msgs/EventPacket, without decoding its events."""
    cursor = Cursor(raw, cdr)
    stamp_ns = cursor.header_stamp_ns()
    height = cursor.number("I")
    width = cursor.number("I")
    number = cursor.number("Q")
    time_base_ns = cursor.number("q")
    encoding = cursor.text()
    is_big_endian = cursor.number("B")
    if is_big_endian:
        raise ValueError("its events are big-endian")
    return EventPacket(stamp_ns, width, height, number, time_base_ns, encoding, cursor.block())


def event_array(raw: bytes, cdr: bool) -> tuple[Size, Events]:
    """Gives the sensor's size and the events of a dvs_msgs/EventArray."""
    cursor = Cursor(raw, cdr)
    cursor.header_stamp_ns()
    height = cursor.number("I")
    width = cursor.number("I")
    count = cursor.number("I")
    body = cursor.data[cursor.position :]
    if len(body) < count * _ROS1_EVENT.itemsize:
        raise ValueError("it is shorter than it says")

    if not cdr or count < 2:
        records = np.frombuffer(body, _ROS1_EVENT, count)
    else:
        records = np.empty(count, _ROS1_EVENT)
        records[:1] = np.frombuffer(body, _ROS1_EVENT, 1)
        records[1:] = np.frombuffer(body, _LATER_CDR_EVENT, count - 1, offset=_ROS1_EVENT.itemsize)

    t_us = records["sec"].astype(np.int64) * 10**6
    t_us += ns_to_us(records["nsec"].astype(np.int64))
    return (width, height), Events.of(t_us, records["x"], records["y"], records["p"] != 0)


def mono_events(packet: EventPacket) -> Events:
    """Decodes the `mono` encoding, whose layout `trigger` shares.

    From its lowest bit on, a word has 32 bits of nanoseconds since the time base, 16 of x, 15 of y and the polarity.
    """
    words = np.frombuffer(packet.payload, "<u8")
    t_ns = packet.time_base_ns + (words & 0xFFFFFFFF).astype(np.int64)
    x = (words >> 32) & 0xFFFF
    y = (words >> 48) & 0x7FFF
    p = words >> 63
    return Events.of(ns_to_us(t_ns), x, y, p)


def libcaer_events(packet: EventPacket) -> Events:
    """Decodes the `libcaer` encoding, in which an event is an address and a time of 31 bits.

    The packet's time base covers the earlier wraps of that time. A wrap inside the packet is counted here.
    """
    words = np.frombuffer(packet.payload, np.dtype([("address", "<u4"), ("t", "<i4")]))
    counter_us = words["t"].astype(np.int64)
    half_range_us = 1 << (_LIBCAER_TIME_BITS - 1)
    wraps = np.cumsum(np.diff(counter_us, prepend=counter_us[:1]) < -half_range_us)
    t_us = ns_to_us(packet.time_base_ns) + counter_us + (wraps << _LIBCAER_TIME_BITS)

    address = words["address"]
    x = address >> 17
    y = (address >> 2) & 0x7FFF
    p = (address >> 1) & 1
    return Events.of(t_us, x, y, p)
