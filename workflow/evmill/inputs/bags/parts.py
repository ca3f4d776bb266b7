"""One file of a bag: its topics and its messages, whatever stores them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.rosbag2.storage_mcap import McapReader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from evmill.errors import EvmillError
from evmill.inputs.bags.records import Link, Message, mcap_messages, ros1_messages
from evmill.inputs.containers.streams import CutFileError
from evmill.inputs.sniff import signed_format

Peek = Callable[[Link], bool]
_MENDS = "Copy it again, or mend a copy with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."


@dataclass
class Part:
    path: Path
    """A file, or the folder of a compressed ROS 2 bag, which `rosbags` reads as a whole."""
    counts: Counter[Link] = field(default_factory=Counter)
    """Without the topics that have no message."""
    first_messages: dict[Link, bytes] = field(default_factory=dict)
    start_ns: int = 0
    end_ns: int = 0
    is_indexed: bool = True

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        if not any(link.topic in topics for link in self.counts):
            return
        if not self.is_indexed:
            yield from (message for message in _scan(self.path) if message[0].topic in topics)
            return
        with closing(_indexed_reader(self.path)) as reader:
            links = {entry.id: _link(entry) for entry in reader.connections if entry.topic in topics}
            for entry, recorded_ns, raw in _read(self.path, reader, [c for c in reader.connections if c.id in links]):
                yield links[entry.id], recorded_ns, raw


def open_part(path: Path, wants_peek: Peek) -> Part:
    """Keeps the first message of each topic for which `wants_peek` holds."""
    try:
        reader = _indexed_reader(path)
    except Exception as error:  # the storage back ends raise many kinds on damaged bytes
        return _scanned(path, wants_peek, error)
    with closing(reader):
        times = getattr(reader, "metadata", reader)
        part = Part(path, start_ns=times.start_time, end_ns=times.end_time)
        for entry in (entry for entry in reader.connections if entry.msgcount):
            link = _link(entry)
            part.counts[link] += entry.msgcount
            if wants_peek(link):
                with suppress(CutFileError, StopIteration), closing(_read(path, reader, [entry])) as messages:
                    part.first_messages.setdefault(link, next(messages)[2])
    return part


def _scanned(path: Path, wants_peek: Peek, fault: Exception) -> Part:
    if "encryption" in str(fault):
        raise EvmillError(f"{path} is an encrypted bag. Make a plain copy with `rosbag decrypt`.")
    if path.is_dir() or signed_format(path) == "sqlite":
        if "not a rosbag" in str(fault).lower() or "missing tables" in str(fault):
            raise EvmillError(f"{path} is an SQLite database, but no ROS 2 bag.")
        raise EvmillError(f"{path}: the bag is cut or damaged ({fault}). {_MENDS}")
    part = Part(path, is_indexed=False)
    try:
        for link, recorded_ns, raw in _scan(path):
            part.start_ns = min(part.start_ns, recorded_ns) if part.counts else recorded_ns
            part.end_ns = max(part.end_ns, recorded_ns)
            part.counts[link] += 1
            if wants_peek(link):
                part.first_messages.setdefault(link, raw)
    except CutFileError as error:
        if not part.counts:
            raise EvmillError(f"{path}: the bag is cut or damaged ({error}). {_MENDS}") from None
    return part


def _scan(path: Path) -> Iterator[Message]:
    if signed_format(path) != "rosbag":
        yield from mcap_messages(path)
        return
    yield from ros1_messages(path)
    raise CutFileError(f"{path.name} lacks its index, as when the recorder is killed")


def _indexed_reader(path: Path) -> Any:
    readers: dict[str | None, Any] = {"rosbag": rosbag1.Reader, "mcap": McapReader, "sqlite": Sqlite3Reader}
    reader = rosbag2.Reader(path) if path.is_dir() else readers[signed_format(path)](path)
    reader.open()
    return reader


def _read(path: Path, reader: Any, connections: list[Any]) -> Any:
    try:
        yield from reader.messages(connections)
    except Exception as error:
        raise CutFileError(f"a message of {path.name} is damaged ({error})") from None


def _link(connection: Any) -> Link:
    encoding = getattr(connection.ext, "serialization_format", "ros1")
    return Link(connection.topic, connection.msgtype, encoding, connection.msgdef.data)
