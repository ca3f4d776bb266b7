"""The structure of an AEDAT 4 file: a header that lists its streams, then packets, each a compressed FlatBuffer.

The `aedat` package is not used, since it refuses a file with a stream of a type that it does not know.
"""

import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import flatbuffers
from flatbuffers.number_types import Float32Flags, Int8Flags, Int16Flags, Int32Flags, Int64Flags

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.containers.compression import decompress
from evmill.inputs.containers.streams import MAX_HEADER_BYTES, CutFileError, Stream

DAMAGE = (ValueError, TypeError, struct.error)
"""The exceptions that reading a damaged packet raises."""

_MAGIC_BYTES = 14
"""The length of the line `#!AER-DAT4.0` that opens the file."""
_OFFSET_BYTES = 4
"""The size of a FlatBuffer's offsets, and of the length that precedes it."""
_PACKET_PREFIX = struct.Struct("<iI")
"""Each packet is preceded by the number of its stream and by its length."""
_NUMBER_TYPES = {"b": Int8Flags, "h": Int16Flags, "i": Int32Flags, "q": Int64Flags, "f": Float32Flags}
"""FlatBuffers' types, by their codes in `struct`."""
_COMPRESSIONS = {0: "none", 1: "lz4", 2: "lz4", 3: "zstd", 4: "zstd"}
"""The methods, by their numbers in the header."""
_ROLES = {"EVTS": "events", "FRME": "frames", "IMUS": "imu", "TRIG": "triggers"}

# The fields of the header's table.
_COMPRESSION_FIELD = 0
_DATA_END_FIELD = 1  # -1 if the file was never closed
_DESCRIPTION_FIELD = 2  # XML that lists the streams


class FlatTable:
    """Reads a FlatBuffers table. Its fields are numbered in the order of their schema."""

    def __init__(self, data: bytes, start: int = 0) -> None:
        """The table is the one that the offset at `start` points to."""
        (offset,) = struct.unpack_from("<I", data, start)
        self._table = flatbuffers.Table(data, start + offset)

    def scalar(self, field: int, code: str, default: int = 0) -> Any:
        """Reads a number whose type has this code in `struct`."""
        return self._table.GetSlot(_slot_of(field), default, _NUMBER_TYPES[code])

    def vector(self, field: int, item_bytes: int) -> memoryview:
        """Gives the bytes of a vector whose items have a fixed size."""
        positions = self._item_positions(field, item_bytes)
        return memoryview(self._table.Bytes)[positions.start : positions.stop]

    def tables(self, field: int) -> Iterator["FlatTable"]:
        """Gives the items of a vector of tables."""
        positions = self._item_positions(field, _OFFSET_BYTES)
        return (FlatTable(self._table.Bytes, position) for position in positions)

    def _item_positions(self, field: int, item_bytes: int) -> range:
        """Gives the byte at which each item of a vector starts. An absent vector is empty."""
        offset = self._table.Offset(_slot_of(field))
        if not offset:
            return range(0)

        start = self._table.Vector(offset)
        end = start + item_bytes * self._table.VectorLen(offset)
        if end > len(self._table.Bytes):
            raise ValueError("it is shorter than it says")
        return range(start, end, item_bytes)


def _slot_of(field: int) -> int:
    """Gives a field's position in its table's index, which has two bytes a field after two sizes."""
    return 4 + 2 * field


class Aedat4File:
    """Lists the streams of an AEDAT 4 file, and reads their packets. A stream's name is its number."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.streams: list[Stream] = []
        self.sizes: dict[str, Size] = {}
        """The sensor's size by the stream's name, where the header states one."""
        try:
            self._read_header()
        except (*DAMAGE, LookupError, ElementTree.ParseError) as error:
            raise EvmillError(f"{path}: its AEDAT 4 header is damaged ({error}). Copy the recording again.") from None

    def packets(self, wanted: Collection[Stream]) -> Iterator[tuple[Stream, bytes]]:
        """Gives the compressed packets of these streams, and steps over those of the others."""
        stream_by_number = {int(stream.name): stream for stream in self.streams}
        file_bytes = self.path.stat().st_size
        end = self._data_end if self._data_end >= 0 else file_bytes

        position = self._data_start
        with self.path.open("rb") as file:
            while position < end:
                file.seek(position)
                # A prefix that is cut short is padded, and then claims more than the file has.
                prefix = file.read(_PACKET_PREFIX.size).ljust(_PACKET_PREFIX.size, b"\xff")
                number, length = _PACKET_PREFIX.unpack(prefix)
                next_position = position + _PACKET_PREFIX.size + length
                if next_position > file_bytes:
                    raise CutFileError(f"it ends inside the packet at byte {position:,}")
                if number not in stream_by_number or not length:
                    raise CutFileError(f"no packet starts at byte {position:,}")

                stream = stream_by_number[number]
                if stream in wanted:
                    yield stream, file.read(length)
                position = next_position

    def unpack(self, stream: Stream, packet: bytes) -> FlatTable:
        """Decompresses a packet and gives its table. A damaged packet raises one of `DAMAGE`."""
        data = decompress(packet, self._compression)
        # The data opens with its length, the offset of its table and four letters for its type.
        if data[8:12] != stream.kind.encode():
            raise ValueError(f"it is not marked as {stream.kind}")
        return FlatTable(data, _OFFSET_BYTES)

    def _read_header(self) -> None:
        """Reads where the packets lie, how they are compressed, and which streams there are."""
        with self.path.open("rb") as file:
            file.seek(_MAGIC_BYTES)
            length = int.from_bytes(file.read(_OFFSET_BYTES), "little")
            if not 0 < length <= MAX_HEADER_BYTES:
                raise ValueError(f"it claims {length:,} bytes")
            header = FlatTable(file.read(length))

        self._data_start = _MAGIC_BYTES + _OFFSET_BYTES + length
        self._data_end = header.scalar(_DATA_END_FIELD, "q", default=-1)
        self._compression = _COMPRESSIONS[header.scalar(_COMPRESSION_FIELD, "i")]

        description = ElementTree.fromstring(bytes(header.vector(_DESCRIPTION_FIELD, 1)))
        for node in description.iterfind("node[@name='outInfo']/node"):
            self._add_stream(node)
        self.streams.sort(key=lambda stream: int(stream.name))

    def _add_stream(self, node: ElementTree.Element) -> None:
        """Adds the stream that a node of the header's XML describes."""
        values = {attribute.get("key"): attribute.text or "" for attribute in node.iter("attr")}
        name = str(int(node.attrib["name"]))
        kind = values["typeIdentifier"]
        role = _ROLES.get(kind, "other")
        self.streams.append(Stream(name, role, kind, camera=values.get("source", "")))
        if "sizeX" in values and "sizeY" in values:
            self.sizes[name] = int(values["sizeX"]), int(values["sizeY"])
