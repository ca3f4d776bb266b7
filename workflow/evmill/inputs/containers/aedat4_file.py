"""The frame of an AEDAT 4 file: a header that lists its streams, then packets, each a compressed FlatBuffer.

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
"""What reading a damaged packet raises."""

_MAGIC_BYTES = 14
_NUMBER_TYPES = {"b": Int8Flags, "h": Int16Flags, "i": Int32Flags, "q": Int64Flags, "f": Float32Flags}
_COMPRESSIONS = {0: "none", 1: "lz4", 2: "lz4", 3: "zstd", 4: "zstd"}
_ROLES = {"EVTS": "events", "FRME": "frames", "IMUS": "imu", "TRIG": "triggers"}


class FlatTable:
    """A FlatBuffers table. Its fields are numbered in the order of their schema."""

    def __init__(self, data: bytes, start: int = 0) -> None:
        """The table is the one that the offset at `start` points to."""
        self._table = flatbuffers.Table(data, start + struct.unpack_from("<I", data, start)[0])

    def scalar(self, field: int, code: str, default: int = 0) -> Any:
        return self._table.GetSlot(4 + 2 * field, default, _NUMBER_TYPES[code])

    def vector(self, field: int, item_bytes: int) -> memoryview:
        places = self._places(field, item_bytes)
        return memoryview(self._table.Bytes)[places.start : places.stop]

    def tables(self, field: int) -> Iterator["FlatTable"]:
        return (FlatTable(self._table.Bytes, place) for place in self._places(field, 4))

    def _places(self, field: int, item_bytes: int) -> range:
        if not (offset := self._table.Offset(4 + 2 * field)):
            return range(0)
        start = self._table.Vector(offset)
        end = start + item_bytes * self._table.VectorLen(offset)
        if end > len(self._table.Bytes):
            raise ValueError("it is shorter than it says")
        return range(start, end, item_bytes)


class Aedat4File:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.streams: list[Stream] = []
        self.sizes: dict[str, Size] = {}
        try:
            self._read_header()
        except (*DAMAGE, LookupError, ElementTree.ParseError) as error:
            raise EvmillError(f"{path}: its AEDAT 4 header is damaged ({error}). Copy the recording again.") from None

    def packets(self, wanted: Collection[Stream]) -> Iterator[tuple[Stream, bytes]]:
        """The compressed packets of these streams. Those of the others are stepped over."""
        by_number, file_bytes = {int(stream.name): stream for stream in self.streams}, self.path.stat().st_size
        position, end = self._start, self._end if self._end >= 0 else file_bytes  # -1: the file was never closed
        with self.path.open("rb") as file:
            while position < end:
                file.seek(position)
                number, length = struct.unpack("<iI", file.read(8).ljust(8, b"\xff"))
                if position + 8 + length > file_bytes:
                    raise CutFileError(f"it ends inside the packet at byte {position:,}")
                if number not in by_number or not length:
                    raise CutFileError(f"no packet starts at byte {position:,}")
                if by_number[number] in wanted:
                    yield by_number[number], file.read(length)
                position += 8 + length

    def unpack(self, stream: Stream, packet: bytes) -> FlatTable:
        data = decompress(packet, self._compression)
        if data[8:12] != stream.kind.encode():
            raise ValueError(f"it is not marked as {stream.kind}")
        return FlatTable(data, 4)

    def _read_header(self) -> None:
        with self.path.open("rb") as file:
            file.seek(_MAGIC_BYTES)
            length = int.from_bytes(file.read(4), "little")
            if not 0 < length <= MAX_HEADER_BYTES:
                raise ValueError(f"it claims {length:,} bytes")
            header = FlatTable(file.read(length))
        self._start, self._end = _MAGIC_BYTES + 4 + length, header.scalar(1, "q", -1)
        self._compression = _COMPRESSIONS[header.scalar(0, "i")]
        description = ElementTree.fromstring(bytes(header.vector(2, 1)))
        for node in description.iterfind("node[@name='outInfo']/node"):
            values = {attribute.get("key"): attribute.text or "" for attribute in node.iter("attr")}
            name, kind = str(int(node.attrib["name"])), values["typeIdentifier"]
            self.streams.append(Stream(name, _ROLES.get(kind, "other"), kind, camera=values.get("source", "")))
            if "sizeX" in values and "sizeY" in values:
                self.sizes[name] = int(values["sizeX"]), int(values["sizeY"])
        self.streams.sort(key=lambda stream: int(stream.name))
