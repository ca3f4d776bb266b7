"""Tells which role a bag's topic has, such as events, frames or IMU."""

import re
import struct
from contextlib import suppress

from evmill.inputs.bags import ros_messages
from evmill.inputs.bags.message_types import EVENT_PACKETS, IMAGES, LIDAR_TYPES, PACKET_TYPES, POSE_TYPES
from evmill.inputs.bags.records import BagConnection
from evmill.inputs.containers.streams import words_of

_ROLE_BY_TYPE = {
    "dvs_msgs/msg/EventArray": "events",
    "prophesee_event_msgs/msg/EventArray": "events",
    "dv_ros_msgs/msg/EventArray": "events",
    "dv_ros2_msgs/msg/EventArray": "events",
    "dv_ros_msgs/msg/Trigger": "triggers",
    "dv_ros2_msgs/msg/Trigger": "triggers",
    "sensor_msgs/msg/Imu": "imu",
    "sensor_msgs/msg/NavSatFix": "gnss",
    "sensor_msgs/msg/CameraInfo": "calibration",
    "tf2_msgs/msg/TFMessage": "calibration",
    "tf/msg/tfMessage": "calibration",
    **dict.fromkeys(EVENT_PACKETS, "events"),
    **dict.fromkeys(IMAGES, "frames"),
    **dict.fromkeys(LIDAR_TYPES, "lidar"),
    **dict.fromkeys(POSE_TYPES, "poses"),
    **dict.fromkeys(PACKET_TYPES, "packets"),
}
_LOG_PACKAGES = {"rosgraph_msgs", "rcl_interfaces", "diagnostic_msgs", "dynamic_reconfigure", "rosbag2_interfaces"}
_EVENT_ARRAY_DEFINITION = re.compile(
    r"\S*Header header uint32 height uint32 width \S+\[\] events =.* uint16 x uint16 y (time|\S*/Time) ts bool polarity"
    r"( =.*)?"
)
"""The fields of dvs_msgs/EventArray, which many drivers copy into a package of their own."""


def needs_first_message(connection: BagConnection) -> bool:
    """Tells whether a connection's role depends on what its messages hold."""
    return connection.is_ros and (connection.kind in EVENT_PACKETS or connection.kind in IMAGES)


def role_of(connection: BagConnection, first_message: bytes | None) -> str:
    """Gives a connection's role, as `Stream.role` lists them."""
    if not connection.is_ros:
        return "other"
    package = connection.kind.partition("/")[0]
    if package in _LOG_PACKAGES:
        return "log"

    with suppress(ValueError, struct.error):  # if the message is damaged, its type decides
        if first_message and connection.kind in EVENT_PACKETS:
            return _role_of_packets(connection, first_message)
        if first_message and connection.kind in IMAGES:
            return _role_of_images(connection, first_message)

    if _defines_event_array(connection.definition):
        return "events"
    is_transform = connection.kind.lower().endswith("/tfmessage")
    if is_transform and not connection.topic.endswith("tf_static"):
        return "other"  # a transform that moves is no calibration
    return _ROLE_BY_TYPE.get(connection.kind, "other")


def _role_of_packets(connection: BagConnection, first_message: bytes) -> str:
    """Tells triggers from events, which come in the same type of message."""
    packet = ros_messages.event_packet(first_message, cdr=connection.encoding == "cdr")
    return "triggers" if packet.encoding == "trigger" else "events"


def _role_of_images(connection: BagConnection, first_message: bytes) -> str:
    """Tells depth maps from frames. A 16-bit image may be either, so there the topic's name decides."""
    image = ros_messages.image(first_message, connection.kind, cdr=connection.encoding == "cdr")
    encoding = image.encoding.lower()
    if "compresseddepth" in encoding or "fc1" in encoding:
        return "depth"
    if encoding.startswith(("16uc1", "mono16")) and "depth" in words_of(connection.topic):
        return "depth"
    return "frames"


def _defines_event_array(definition: str) -> bool:
    without_comments = re.sub(r"#.*", "", definition)
    in_one_line = " ".join(without_comments.split())
    return _EVENT_ARRAY_DEFINITION.fullmatch(in_one_line) is not None
