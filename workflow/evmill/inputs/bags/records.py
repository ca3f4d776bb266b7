"""ROS 1 bags and MCAP files, read record by record from the start.

`rosbags` needs an index and, in MCAP, ROS 2 messages. This reads the rest: ROS 1 messages in MCAP, and recordings that
were cut or never closed.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

from evmill.inputs.containers.compression import decompress
from evmill.inputs.containers.streams import CutFileError

# The values of a ROS 1 record's `op` field.
_ROS1_MESSAGE = b"\x02"
_ROS1_CHUNK = b"\x05"
_ROS1_CONNECTION = b"\x07"

_LENGTH_BYTES = 4
"""The size of the length that precedes a ROS 1 record's header, its data, and each field."""
_DAMAGE = (ValueError, KeyError, struct.error)


@dataclass(frozen=True)
class BagConnection:
    """A topic, and how its messages are written."""

    topic: str
    kind: str
    """The message type in ROS 2's spelling, such as `sensor_msgs/msg/Image`."""
    encoding: str
    """The serialisation: `ros1`, `cdr`, or one that evmill does not read."""
    definition: str = ""
    """The text that defines the message type's fields."""

    @property
    def is_ros(self) -> bool:
        """Tells whether the messages are serialised in ROS 1's or ROS 2's way."""
        return self.encoding in ("ros1", "cdr")


class BagMessage(NamedTuple):
    """One message, not yet parsed."""

    connection: BagConnection
    recorded_ns: int
    """The time at which the recorder got it."""
    raw: bytes


def ros1_messages(path: Path) -> Iterator[BagMessage]:
    """Gives the messages of a ROS 1 bag in the file's order. It raises `CutFileError` at the first damaged record."""
    connections: dict[bytes, BagConnection] = {}
    with path.open("rb") as file:
        file.readline()  # the format's name and version
        try:
            for fields, data in _ros1_records(file, path.stat().st_size):
                if fields["op"] == _ROS1_CONNECTION:
                    connections[fields["conn"]] = _ros1_connection(fields, data)
                elif fields["op"] == _ROS1_MESSAGE:
                    seconds, nanoseconds = struct.unpack("<II", fields["time"])
                    recorded_ns = seconds * 10**9 + nanoseconds
                    yield BagMessage(connections[fields["conn"]], recorded_ns, data)
        except _DAMAGE as error:
            raise CutFileError(f"{path.name} breaks off near byte {file.tell():,}: {error}") from None


def mcap_messages(path: Path) -> Iterator[BagMessage]:
    """Gives the messages of an MCAP file in the file's order. It raises `CutFileError` at the first damaged record."""
    from mcap import records
    from mcap.stream_reader import StreamReader

    # Each schema is a message type and its definition. Number 0 stands for none.
    schemas: dict[int, tuple[str, str]] = {0: ("", "")}
    connections: dict[int, BagConnection] = {}
    with path.open("rb") as file:
        try:
            reader = StreamReader(file, validate_crcs=True, record_size_limit=path.stat().st_size)
            for record in reader.records:
                if isinstance(record, records.DataEnd):
                    return
                if isinstance(record, records.Schema):
                    schemas[record.id] = _ros2_name(record.name), record.data.decode(errors="replace")
                elif isinstance(record, records.Channel):
                    kind, definition = schemas[record.schema_id]
                    connections[record.id] = BagConnection(record.topic, kind, record.message_encoding, definition)
                elif isinstance(record, records.Message):
                    yield BagMessage(connections[record.channel_id], record.log_time, record.data)
        except Exception as error:  # the library and its decompressors raise many kinds
            if not str(error):
                raise CutFileError(f"{path.name} was never closed") from None
            raise CutFileError(f"{path.name} breaks off near byte {file.tell():,}: {error}") from None


def _ros1_records(file: BinaryIO, end: int, unpack_chunks: bool = True) -> Iterator[tuple[dict[str, bytes], bytes]]:
    """Gives the header fields and the data of each record up to byte `end`. A chunk gives the records inside it."""
    while file.tell() < end:
        fields = _ros1_fields(_read_block(file, end))
        if fields["op"] != _ROS1_CHUNK or not unpack_chunks:
            yield fields, _read_block(file, end)
        elif fields["compression"] == b"none":
            # Its records follow in place, also in a last chunk whose length was never written.
            file.read(_LENGTH_BYTES)
        else:
            chunk = decompress(_read_block(file, end), fields["compression"].decode())
            yield from _ros1_records(io.BytesIO(chunk), len(chunk), unpack_chunks=False)


def _ros1_connection(fields: dict[str, bytes], data: bytes) -> BagConnection:
    """Reads a connection record, whose data is a further list of fields."""
    details = _ros1_fields(data)
    kind = _ros2_name(details["type"].decode())
    definition = details["message_definition"].decode()
    return BagConnection(fields["topic"].decode(), kind, "ros1", definition)


def _ros1_fields(header: bytes) -> dict[str, bytes]:
    """Splits a record's header into its `name=value` fields."""
    body = io.BytesIO(header)
    fields = {}
    while body.tell() < len(header):
        name, _, value = _read_block(body, len(header)).partition(b"=")
        fields[name.decode()] = value
    return fields


def _read_block(file: BinaryIO, end: int) -> bytes:
    """Reads bytes that are preceded by their number, and that must not reach past byte `end`."""
    start = file.tell() + _LENGTH_BYTES
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    if start + length > end:
        raise ValueError("a record is shorter than it says")
    return file.read(length)


def _ros2_name(kind: str) -> str:
    """Spells a message type as ROS 2 does: `sensor_msgs/Image` becomes `sensor_msgs/msg/Image`."""
    return kind.replace("/", "/msg/") if kind.count("/") == 1 else kind
