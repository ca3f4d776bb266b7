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
from evmill.inputs.bags.records import BagConnection, BagMessage, mcap_messages, ros1_messages
from evmill.inputs.containers.streams import CutFileError
from evmill.inputs.sniff import signed_format

ConnectionTest = Callable[[BagConnection], bool]

_INDEXED_READERS: dict[str | None, Any] = {"rosbag": rosbag1.Reader, "mcap": McapReader, "sqlite": Sqlite3Reader}
_MENDS = "Copy it again, or mend a copy with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."


@dataclass
class BagPart:
    """One file of a bag, with what it holds and when it was recorded."""

    path: Path
    """A file, or the folder of a compressed ROS 2 bag, which `rosbags` reads as a whole."""
    counts: Counter[BagConnection] = field(default_factory=Counter)
    """The number of messages of each connection that has any."""
    first_messages: dict[BagConnection, bytes] = field(default_factory=dict)
    """The first message of each connection for which `open_part` was asked to keep it."""
    start_ns: int = 0
    end_ns: int = 0
    is_indexed: bool = True
    """A part that `rosbags` cannot open by its index is read record by record."""

    def messages(self, topics: Collection[str]) -> Iterator[BagMessage]:
        """Gives the messages of these topics. It raises `CutFileError` where the file is damaged."""
        if not any(connection.topic in topics for connection in self.counts):
            return
        if self.is_indexed:
            yield from _messages_by_index(self.path, topics)
            return
        for message in _scan(self.path):
            if message.connection.topic in topics:
                yield message


def open_part(path: Path, needs_first_message: ConnectionTest) -> BagPart:
    """Counts a file's messages, and keeps the first one of each connection that passes the test."""
    try:
        reader = _open_indexed(path)
    except Exception as error:  # the storage back ends raise many kinds on damaged bytes
        _refuse_unscannable(path, error)
        return _part_by_scanning(path, needs_first_message)
    with closing(reader):
        return _part_by_index(path, reader, needs_first_message)


def _part_by_index(path: Path, reader: Any, needs_first_message: ConnectionTest) -> BagPart:
    """Describes a file by its index, which `reader` has open."""
    times = getattr(reader, "metadata", reader)
    part = BagPart(path, start_ns=times.start_time, end_ns=times.end_time)
    for entry in reader.connections:
        if not entry.msgcount:
            continue
        connection = _connection_of(entry)
        part.counts[connection] += entry.msgcount
        if needs_first_message(connection):
            with suppress(CutFileError, StopIteration), closing(_read(path, reader, [entry])) as messages:
                _, _, raw = next(messages)
                part.first_messages.setdefault(connection, raw)
    return part


def _refuse_unscannable(path: Path, fault: Exception) -> None:
    """Refuses a bag that `rosbags` failed to open with this fault, unless reading it record by record may help."""
    if "encryption" in str(fault):
        raise EvmillError(f"{path} is an encrypted bag. Make a plain copy with `rosbag decrypt`.")
    if path.is_dir() or signed_format(path) == "sqlite":
        if "not a rosbag" in str(fault).lower() or "missing tables" in str(fault):
            raise EvmillError(f"{path} is an SQLite database, but no ROS 2 bag.")
        raise EvmillError(f"{path}: the bag is cut or damaged ({fault}). {_MENDS}")


def _part_by_scanning(path: Path, needs_first_message: ConnectionTest) -> BagPart:
    """Describes a file by reading it as far as it is sound. A file without one sound message is refused."""
    part = BagPart(path, is_indexed=False)
    try:
        for connection, recorded_ns, raw in _scan(path):
            part.start_ns = min(part.start_ns, recorded_ns) if part.counts else recorded_ns
            part.end_ns = max(part.end_ns, recorded_ns)
            part.counts[connection] += 1
            if needs_first_message(connection):
                part.first_messages.setdefault(connection, raw)
    except CutFileError as error:
        if not part.counts:
            raise EvmillError(f"{path}: the bag is cut or damaged ({error}). {_MENDS}") from None
    return part


def _scan(path: Path) -> Iterator[BagMessage]:
    """Gives all messages record by record. A ROS 1 bag comes here only without an index, and so ends as a cut file."""
    if signed_format(path) != "rosbag":
        yield from mcap_messages(path)
        return
    yield from ros1_messages(path)
    raise CutFileError(f"{path.name} lacks its index, as when the recorder is killed")


def _messages_by_index(path: Path, topics: Collection[str]) -> Iterator[BagMessage]:
    """Gives the messages of these topics through `rosbags`."""
    with closing(_open_indexed(path)) as reader:
        connections = {entry.id: _connection_of(entry) for entry in reader.connections if entry.topic in topics}
        entries = [entry for entry in reader.connections if entry.id in connections]
        for entry, recorded_ns, raw in _read(path, reader, entries):
            yield BagMessage(connections[entry.id], recorded_ns, raw)


def _open_indexed(path: Path) -> Any:
    """Opens the reader of `rosbags` that fits a file or a folder."""
    reader_class = rosbag2.Reader if path.is_dir() else _INDEXED_READERS[signed_format(path)]
    reader = reader_class(path)
    reader.open()
    return reader


def _read(path: Path, reader: Any, entries: list[Any]) -> Any:
    """Gives what a reader of `rosbags` has for these entries of its index, and turns its faults into `CutFileError`."""
    try:
        yield from reader.messages(entries)
    except Exception as error:
        raise CutFileError(f"a message of {path.name} is damaged ({error})") from None


def _connection_of(entry: Any) -> BagConnection:
    """Converts an entry of the index of `rosbags`. Only those of ROS 2 name their serialisation."""
    encoding = getattr(entry.ext, "serialization_format", "ros1")
    return BagConnection(entry.topic, entry.msgtype, encoding, entry.msgdef.data)
