"""ROS 1 bags and MCAP files, read record by record from the start.

`rosbags` needs an index and, in MCAP, ROS 2 messages. This reads the rest: ROS 1 messages in MCAP, and recordings that
were cut or never closed.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from evmill.inputs.containers.compression import decompress
from evmill.inputs.containers.streams import CutFileError

_MCAP_MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 3, 4, 5, 6, 15
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_DAMAGE = (ValueError, KeyError, struct.error)


@dataclass(frozen=True)
class Link:
    """A topic, and how its messages are written."""

    topic: str
    kind: str
    """In ROS 2's spelling: `sensor_msgs/msg/Image`."""
    encoding: str
    """`ros1`, `cdr`, or one that evmill does not read."""
    definition: str = ""


Message = tuple[Link, int, bytes]
"""With the time of recording in ns."""


def ros1_messages(path: Path) -> Iterator[Message]:
    links: dict[bytes, Link] = {}
    with path.open("rb") as file:
        file.readline()
        try:
            for fields, data in _ros1_records(file, path.stat().st_size):
                if fields["op"] == _ROS1_CONNECTION:
                    about = _ros1_fields(data)
                    kind, definition = _ros2_name(about["type"].decode()), about["message_definition"].decode()
                    links[fields["conn"]] = Link(fields["topic"].decode(), kind, "ros1", definition)
                elif fields["op"] == _ROS1_MESSAGE:
                    seconds, nanoseconds = struct.unpack("<II", fields["time"])
                    yield links[fields["conn"]], seconds * 10**9 + nanoseconds, data
        except _DAMAGE as error:
            raise CutFileError(f"{path.name} breaks off near byte {file.tell():,}: {error}") from None


def mcap_messages(path: Path) -> Iterator[Message]:
    schemas: dict[int, tuple[str, str]] = {0: ("", "")}
    links: dict[int, Link] = {}
    with path.open("rb") as file:
        file.seek(len(_MCAP_MAGIC))
        try:
            for code, record in _mcap_records(file, path.stat().st_size):
                body = io.BytesIO(record)
                if code == _DATA_END:
                    return
                if code == _SCHEMA:
                    (number,) = struct.unpack("<H", body.read(2))
                    name, _, definition = (_sized(body, len(record)) for _ in range(3))
                    schemas[number] = _ros2_name(name.decode()), definition.decode(errors="replace")
                elif code == _CHANNEL:
                    number, schema = struct.unpack("<HH", body.read(4))
                    topic, encoding = (_sized(body, len(record)).decode() for _ in range(2))
                    links[number] = Link(topic, schemas[schema][0], encoding, schemas[schema][1])
                elif code == _MESSAGE:
                    number, _, recorded_ns, _ = struct.unpack("<HIQQ", body.read(22))
                    yield links[number], recorded_ns, body.read()
        except _DAMAGE as error:
            raise CutFileError(f"{path.name} breaks off near byte {file.tell():,}: {error}") from None
    raise CutFileError(f"{path.name} was never closed")


def _ros1_records(file: BinaryIO, end: int, may_nest: bool = True) -> Iterator[tuple[dict[str, bytes], bytes]]:
    while file.tell() < end:
        fields = _ros1_fields(_sized(file, end))
        if fields["op"] != _ROS1_CHUNK or not may_nest:
            yield fields, _sized(file, end)
        elif fields["compression"] == b"none":
            file.read(4)  # its records follow in place, also in a last chunk whose length was never written
        else:
            chunk = decompress(_sized(file, end), fields["compression"].decode())
            yield from _ros1_records(io.BytesIO(chunk), len(chunk), may_nest=False)


def _ros1_fields(header: bytes) -> dict[str, bytes]:
    fields, body = {}, io.BytesIO(header)
    while body.tell() < len(header):
        name, _, value = _sized(body, len(header)).partition(b"=")
        fields[name.decode()] = value
    return fields


def _mcap_records(file: BinaryIO, end: int, may_nest: bool = True) -> Iterator[tuple[int, bytes]]:
    while file.tell() < end:
        code, record = file.read(1)[0], _sized(file, end, 8)
        if code != _CHUNK or not may_nest:
            yield code, record
            continue
        body = io.BytesIO(record)
        checksum = struct.unpack("<QQQI", body.read(28))[3]
        method = _sized(body, len(record)).decode()
        chunk = decompress(_sized(body, len(record), 8), method)
        if checksum not in (0, zlib.crc32(chunk)):
            raise ValueError("a chunk fails its checksum")
        yield from _mcap_records(io.BytesIO(chunk), len(chunk), may_nest=False)


def _sized(file: BinaryIO, end: int, width: int = 4) -> bytes:
    """Bytes that are preceded by their number."""
    start = file.tell() + width
    length = int.from_bytes(file.read(width), "little")
    if start + length > end:
        raise ValueError("a record is shorter than it says")
    return file.read(length)


def _ros2_name(kind: str) -> str:
    return kind.replace("/", "/msg/") if kind.count("/") == 1 else kind
