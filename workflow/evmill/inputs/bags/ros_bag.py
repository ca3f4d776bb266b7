"""ROS 1 bags, ROS 2 bags and MCAP files, whole or split into parts, read without ROS."""

import re
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.inputs.bags import ros_messages
from evmill.inputs.bags.message_types import LIDAR_TYPES, PACKET_TYPES, POSE_TYPES
from evmill.inputs.bags.parts import Part, open_part
from evmill.inputs.bags.records import Link
from evmill.inputs.containers.streams import CutFileError, Stream, words_of
from evmill.inputs.sniff import BAG_SUFFIXES
from evmill.parts import Located, files_of, paths_of

EVENT_PACKETS = {"event_camera_msgs/msg/EventPacket", "event_array_msgs/msg/EventArray"}
IMAGES = {"sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"}
_DV_PACKAGES = ("dv_ros_msgs", "dv_ros2_msgs")
_ROLES = {
    **{f"{package}/msg/EventArray": "events" for package in ("dvs_msgs", "prophesee_event_msgs", *_DV_PACKAGES)},
    **{f"{package}/msg/Trigger": "triggers" for package in _DV_PACKAGES},
    **dict.fromkeys(EVENT_PACKETS, "events"),
    **dict.fromkeys(IMAGES, "frames"),
    "sensor_msgs/msg/Imu": "imu",
    "sensor_msgs/msg/NavSatFix": "gnss",
    **dict.fromkeys(LIDAR_TYPES, "lidar"),
    **dict.fromkeys(POSE_TYPES, "poses"),
    **dict.fromkeys(PACKET_TYPES, "packets"),
    **dict.fromkeys(("sensor_msgs/msg/CameraInfo", "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"), "calibration"),
}
_LOG_PACKAGES = {"rosgraph_msgs", "rcl_interfaces", "diagnostic_msgs", "dynamic_reconfigure", "rosbag2_interfaces"}
# Many drivers copy dvs_msgs into a package of their own.
_EVENT_ARRAY = re.compile(
    r"\S*Header header uint32 height uint32 width \S+\[\] events =.* uint16 x uint16 y (time|\S*/Time) ts bool polarity"
    r"( =.*)?"
)


class Bag:
    """The bag files that `path` names, or that its folder holds, are one recording together."""

    def __init__(self, path: Located) -> None:
        self.path = path
        parts = [open_part(file, _wants_peek) for named in paths_of(path) for file in _storage(named)]
        self.parts: list[Part] = sorted((part for part in parts if part.counts), key=lambda part: part.start_ns)
        self._counts: Counter[Link] = sum((part.counts for part in self.parts), Counter())
        encodings = {link.encoding for link in self._counts}
        if {"ros1", "cdr"} <= encodings:
            raise EvmillError(f"{path} mixes ROS 1 and ROS 2 messages. Bring them to one kind with `rosbags-convert`.")
        self.cdr = "ros1" not in encodings

    @cached_property
    def streams(self) -> list[Stream]:
        first_messages = {link: raw for part in reversed(self.parts) for link, raw in part.first_messages.items()}
        counts: Counter[tuple[str, str, str]] = Counter()
        for link, count in self._counts.items():
            kind = link.kind.replace("/msg/", "/") + ("" if _is_ros(link) else f" as {link.encoding}")
            counts[link.topic, _role(link, first_messages.get(link)), kind] += count
        return [Stream(*about, count) for about, count in sorted(counts.items())]

    def topics(self, kinds: Collection[str]) -> list[str]:
        return sorted({link.topic for link in self._counts if link.kind in kinds and _is_ros(link)})

    def timed_messages(self, topics: Collection[str]) -> Iterator[tuple[str, str, int, bytes]]:
        """Topic, message type, time of recording in ns and bytes, in the order of recording."""
        for part in self.parts:
            for link, recorded_ns, raw in part.messages(topics):
                yield link.topic, link.kind, recorded_ns, raw

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, str, bytes]]:
        return ((topic, kind, raw) for topic, kind, _, raw in self.timed_messages(topics))

    def parse(self, raw: bytes, kind: str) -> Any:
        store = _types(self.cdr)
        try:
            return store.deserialize_cdr(raw, kind) if self.cdr else store.deserialize_ros1(raw, kind)
        except Exception as error:
            raise CutFileError(f"a {kind} message is damaged ({error})") from None


def _storage(path: Path) -> list[Path]:
    """A folder's files are opened one by one, since metadata.yaml does not always name their kind."""
    if not path.is_dir():
        return [path]
    metadata = path / "metadata.yaml"
    about = read_mapping(metadata).get("rosbag2_bagfile_information") if metadata.is_file() else None
    if not isinstance(about, dict):
        return files_of(path, BAG_SUFFIXES)
    if str(about.get("compression_mode")).lower() in ("file", "message"):
        return [path]
    files, named = (
        files_of(path, BAG_SUFFIXES),
        [Path(str(name)).name for name in about.get("relative_file_paths") or []],
    )
    if len(files) < len(named):
        missing = ", ".join(name for name in named if not (path / name).exists())
        raise EvmillError(
            f"{path} lacks {missing}, which its metadata.yaml names. Copy the bag again, or run `ros2 bag reindex` "
            "to use the other parts."
        )
    return files


def _is_ros(link: Link) -> bool:
    return link.encoding in ("ros1", "cdr")


def _wants_peek(link: Link) -> bool:
    return _is_ros(link) and link.kind in EVENT_PACKETS | IMAGES


def _role(link: Link, first: bytes | None) -> str:
    if not _is_ros(link):
        return "other"
    if link.kind.partition("/")[0] in _LOG_PACKAGES:
        return "log"
    with suppress(ValueError, struct.error):
        if first and link.kind in EVENT_PACKETS:
            return (
                "triggers"
                if ros_messages.event_packet(first, link.encoding == "cdr").encoding == "trigger"
                else "events"
            )
        if first and link.kind in IMAGES:
            encoding = ros_messages.image(first, link.kind, link.encoding == "cdr").encoding.lower()
            is_wide_depth = encoding.startswith(("16uc1", "mono16")) and "depth" in words_of(link.topic)
            return "depth" if is_wide_depth or "compresseddepth" in encoding or "fc1" in encoding else "frames"
    if _EVENT_ARRAY.fullmatch(" ".join(re.sub(r"#.*", "", link.definition).split())):
        return "events"
    if link.kind.lower().endswith("/tfmessage") and not link.topic.endswith("tf_static"):
        return "other"
    return _ROLES.get(link.kind, "other")


@cache
def _types(cdr: bool) -> Any:
    store = get_typestore(Stores.ROS2_HUMBLE if cdr else Stores.ROS1_NOETIC)
    packet = f"{'builtin_interfaces/Time' if cdr else 'time'} stamp\nuint8[1206] data"
    store.register(get_types_from_msg(packet, "velodyne_msgs/msg/VelodynePacket"))
    scan = "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets"
    store.register(get_types_from_msg(scan, "velodyne_msgs/msg/VelodyneScan"))
    return store
