"""ROS 1 bags and MCAP files, read record by record from the start.

`rosbags` needs an index and, in MCAP, ROS 2 messages. This reads the rest: ROS 1 messages in MCAP, and recordings that
were cut or never closed.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from evmill.inputs.containers.compression import decompress
from evmill.inputs.containers.streams import CutFileError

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
    from mcap import records
    from mcap.stream_reader import StreamReader

    schemas: dict[int, tuple[str, str]] = {0: ("", "")}
    links: dict[int, Link] = {}
    with path.open("rb") as file:
        try:
            for record in StreamReader(file, validate_crcs=True, record_size_limit=path.stat().st_size).records:
                if isinstance(record, records.DataEnd):
                    return
                if isinstance(record, records.Schema):
                    schemas[record.id] = _ros2_name(record.name), record.data.decode(errors="replace")
                elif isinstance(record, records.Channel):
                    kind, definition = schemas[record.schema_id]
                    links[record.id] = Link(record.topic, kind, record.message_encoding, definition)
                elif isinstance(record, records.Message):
                    yield links[record.channel_id], record.log_time, record.data
        except Exception as error:  # the library and its decompressors raise many kinds
            fault = f"breaks off near byte {file.tell():,}: {error}" if str(error) else "was never closed"
            raise CutFileError(f"{path.name} {fault}") from None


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


def _sized(file: BinaryIO, end: int) -> bytes:
    """Bytes that are preceded by their number."""
    start = file.tell() + 4
    length = int.from_bytes(file.read(4), "little")
    if start + length > end:
        raise ValueError("a record is shorter than it says")
    return file.read(length)


def _ros2_name(kind: str) -> str:
    return kind.replace("/", "/msg/") if kind.count("/") == 1 else kind
