"""The event messages of ROS, unpacked straight from their bytes: a general deserialiser is 2,000 times slower."""

import struct
from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array, Events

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


class _Cursor:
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

    def header_stamp_ns(self) -> int:
        if not self.cdr:
            self.number("I")
        stamp_ns = self.number("I") * 10**9 + self.number("I")
        self.block()
        return stamp_ns


def header_stamp_ns(raw: bytes, cdr: bool) -> int:
    return _Cursor(raw, cdr).header_stamp_ns()


def event_packet(raw: bytes, cdr: bool) -> Packet:
    cursor = _Cursor(raw, cdr)
    stamp_ns, height, width = cursor.header_stamp_ns(), cursor.number("I"), cursor.number("I")
    number, time_base_ns = cursor.number("Q"), cursor.number("q")
    encoding = bytes(cursor.block()).rstrip(b"\0").decode()
    if cursor.number("B"):
        raise ValueError("its events are big-endian")
    return Packet(stamp_ns, width, height, number, time_base_ns, encoding, cursor.block())


def event_array(raw: bytes, cdr: bool) -> tuple[tuple[int, int], Events]:
    """Sensor size and events of a dvs_msgs/EventArray."""
    cursor = _Cursor(raw, cdr)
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


def compressed_libcaer_events(packet: Packet, state: Array) -> Events:
    """`state` is three int64 values that carry over from packet to packet."""
    words = np.frombuffer(bytes(packet.payload), "<u2")
    out = Events.allocate(8 * len(words))
    count = _compressed(words, (packet.time_base_ns + 500) // 1000, state, out.t, out.x, out.y, out.p)
    return out[np.arange(count)]


@njit(cache=True)
def _compressed(words: Array, base_us: int, state: Array, t: Array, x: Array, y: Array, p: Array) -> int:
    column, row, polarity = state
    high = low = count = 0
    for word in words:
        kind, bits = int(word >> 12), int(word & 4095)
        if kind == 0:
            high = bits << 12
        elif kind == 1:
            low = bits
        elif kind == 2:
            column = bits & 2047
        elif kind == 3:
            t[count], x[count], y[count], p[count] = base_us + high + low, column, bits & 2047, bits >> 11
            count += 1
        elif kind == 4:
            row, polarity = bits & 2047, bits >> 11
        elif kind == 5:
            for bit in range(8):
                if bits >> bit & 1:
                    t[count], x[count], y[count], p[count] = base_us + high + low, column, row + bit, polarity
                    count += 1
            row = min(row + 8, 60000)
    state[:] = column, row, polarity
    return count
