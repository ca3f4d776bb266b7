"""ROS 1 bags, ROS 2 bags and MCAP files, whole or split into parts, read without ROS."""

from collections import Counter
from collections.abc import Collection, Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.inputs.bags.message_types import VELODYNE_SCAN
from evmill.inputs.bags.parts import BagPart, open_part
from evmill.inputs.bags.records import BagConnection
from evmill.inputs.bags.roles import needs_first_message, role_of
from evmill.inputs.containers.streams import CutFileError, Stream
from evmill.inputs.sniff import BAG_SUFFIXES
from evmill.parts import Located, files_of, paths_of


class Bag:
    """Reads the bag files that `path` names, or that its folder holds, as one recording."""

    def __init__(self, path: Located) -> None:
        self.path = path
        self.parts = _open_parts(path)
        """The files that hold messages, in the order of their times."""

        self._counts: Counter[BagConnection] = Counter()
        for part in self.parts:
            self._counts += part.counts

        encodings = {connection.encoding for connection in self._counts}
        if "ros1" in encodings and "cdr" in encodings:
            raise EvmillError(f"{path} mixes ROS 1 and ROS 2 messages. Bring them to one kind with `rosbags-convert`.")
        self.cdr = "ros1" not in encodings
        """True if the messages are serialised as in ROS 2, and False if as in ROS 1."""

    @cached_property
    def streams(self) -> list[Stream]:
        """Lists the topics by name, each with its role, its message type and its number of messages."""
        first_messages: dict[BagConnection, bytes] = {}
        for part in reversed(self.parts):  # so that the earliest part's message stays
            first_messages |= part.first_messages

        counts: Counter[tuple[str, str, str]] = Counter()
        for connection, count in self._counts.items():
            role = role_of(connection, first_messages.get(connection))
            counts[connection.topic, role, _shown_type(connection)] += count
        return [Stream(topic, role, kind, count) for (topic, role, kind), count in sorted(counts.items())]

    def topics(self, kinds: Collection[str]) -> list[str]:
        """Gives the sorted topics whose messages have one of these types, and can be parsed."""
        topics = {connection.topic for connection in self._counts if connection.kind in kinds and connection.is_ros}
        return sorted(topics)

    def timed_messages(self, topics: Collection[str]) -> Iterator[tuple[str, str, int, bytes]]:
        """Gives each message's topic, type, time of recording in ns and bytes, in the order of recording."""
        for part in self.parts:
            for connection, recorded_ns, raw in part.messages(topics):
                yield connection.topic, connection.kind, recorded_ns, raw

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, str, bytes]]:
        """Gives each message's topic, type and bytes, in the order of recording."""
        for topic, kind, _, raw in self.timed_messages(topics):
            yield topic, kind, raw

    def parse(self, raw: bytes, kind: str) -> Any:
        """Turns a message of a standard or Velodyne type into an object. A damaged one raises `CutFileError`."""
        store = _type_store(self.cdr)
        deserialize = store.deserialize_cdr if self.cdr else store.deserialize_ros1
        try:
            return deserialize(raw, kind)
        except Exception as error:
            raise CutFileError(f"a {kind} message is damaged ({error})") from None


def _open_parts(path: Located) -> list[BagPart]:
    """Opens all of a bag's files, and gives those with messages in the order of their times."""
    parts = []
    for named in paths_of(path):
        for file in _storage_paths(named):
            part = open_part(file, needs_first_message)
            if part.counts:
                parts.append(part)
    return sorted(parts, key=lambda part: part.start_ns)


def _storage_paths(path: Path) -> list[Path]:
    """Gives what must be opened to read a file or a folder.

    A folder's files are opened one by one, since metadata.yaml does not always name their kind. Only a compressed
    ROS 2 bag is opened as a folder.
    """
    if not path.is_dir():
        return [path]

    metadata = _ros2_metadata(path)
    if str(metadata.get("compression_mode")).lower() in ("file", "message"):
        return [path]

    files = files_of(path, BAG_SUFFIXES)
    listed = metadata.get("relative_file_paths") or []
    names = [Path(str(name)).name for name in listed]
    if len(files) < len(names):
        missing = ", ".join(name for name in names if not (path / name).exists())
        raise EvmillError(
            f"{path} lacks {missing}, which its metadata.yaml names. Copy the bag again, or run `ros2 bag reindex` "
            "to use the other parts."
        )
    return files


def _ros2_metadata(folder: Path) -> dict[str, Any]:
    """Reads what a folder's metadata.yaml says of a ROS 2 bag. It is empty if there is no such description."""
    file = folder / "metadata.yaml"
    if not file.is_file():
        return {}
    metadata = read_mapping(file).get("rosbag2_bagfile_information")
    return metadata if isinstance(metadata, dict) else {}


def _shown_type(connection: BagConnection) -> str:
    """Gives a message type as the user sees it, with its serialisation if evmill does not read that."""
    kind = connection.kind.replace("/msg/", "/")
    return kind if connection.is_ros else f"{kind} as {connection.encoding}"


@cache
def _type_store(cdr: bool) -> Any:
    """Gives the standard message types of ROS 2 or ROS 1, with Velodyne's added."""
    store = get_typestore(Stores.ROS2_HUMBLE if cdr else Stores.ROS1_NOETIC)

    time_type = "builtin_interfaces/Time" if cdr else "time"
    packet = f"{time_type} stamp\nuint8[1206] data"
    store.register(get_types_from_msg(packet, "velodyne_msgs/msg/VelodynePacket"))

    scan = "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets"
    store.register(get_types_from_msg(scan, VELODYNE_SCAN))
    return store
