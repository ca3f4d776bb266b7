"""The frame of an AEDAT 4 file: a header that lists its streams, then packets, each a compressed FlatBuffer.

The `aedat` package is not used, since it refuses a file with a stream of a type that it does not know.
"""

import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.containers.compression import decompress
from evmill.inputs.containers.streams import MAX_HEADER_BYTES, CutFileError, Stream

DAMAGE = (ValueError, struct.error)
"""What reading a damaged packet raises."""

_MAGIC_BYTES = 14
_COMPRESSIONS = {0: "none", 1: "lz4", 2: "lz4", 3: "zstd", 4: "zstd"}
_ROLES = {"EVTS": "events", "FRME": "frames", "IMUS": "imu", "TRIG": "triggers"}


class Table:
    """A FlatBuffers table. Its fields are numbered in the order of their schema."""

    def __init__(self, data: bytes, position: int) -> None:
        self._data, self._position = data, position
        vtable = position - self._number("i", position)
        if vtable < 0:
            raise ValueError("a table points outside of it")
        self._offsets = struct.unpack_from(f"<{max(self._number('H', vtable) // 2 - 2, 0)}H", data, vtable + 4)

    @staticmethod
    def root(data: bytes, start: int = 0) -> "Table":
        return Table(data, start + struct.unpack_from("<I", data, start)[0])

    def scalar(self, field: int, code: str, default: int = 0) -> Any:
        place = self._place(field)
        return default if place is None else self._number(code, place)

    def vector(self, field: int, item_bytes: int) -> memoryview:
        start, count = self._vector(field, item_bytes)
        return memoryview(self._data)[start : start + count * item_bytes]

    def tables(self, field: int) -> Iterator["Table"]:
        start, count = self._vector(field, 4)
        return (Table.root(self._data, start + 4 * index) for index in range(count))

    def _vector(self, field: int, item_bytes: int) -> tuple[int, int]:
        place = self._place(field)
        if place is None:
            return 0, 0
        start = place + self._number("I", place) + 4
        count = self._number("I", start - 4)
        if start + count * item_bytes > len(self._data):
            raise ValueError("it is shorter than it says")
        return start, count

    def _place(self, field: int) -> int | None:
        return self._position + self._offsets[field] if field < len(self._offsets) and self._offsets[field] else None

    def _number(self, code: str, place: int) -> Any:
        return struct.unpack_from(f"<{code}", self._data, place)[0]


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

    def unpack(self, stream: Stream, packet: bytes) -> Table:
        data = decompress(packet, self._compression)
        if data[8:12] != stream.kind.encode():
            raise ValueError(f"it is not marked as {stream.kind}")
        return Table.root(data, 4)

    def _read_header(self) -> None:
        with self.path.open("rb") as file:
            file.seek(_MAGIC_BYTES)
            length = int.from_bytes(file.read(4), "little")
            if not 0 < length <= MAX_HEADER_BYTES:
                raise ValueError(f"it claims {length:,} bytes")
            header = Table.root(file.read(length))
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
