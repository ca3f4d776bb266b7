"""Reads the coordinate frames of a bag: which one a topic is in, and how /tf_static relates them."""

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.inputs.calibration.values import quaternion_pose

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag

_TF = "tf2_msgs/msg/TFMessage"
_TRANSFORM_TYPES = {_TF, "tf/msg/tfMessage"}


@dataclass
class FrameTree:
    """The static transforms of one or more bags."""

    links: dict[str, tuple[str, Array]] = field(default_factory=dict)
    """Each frame's parent and `parent_T_frame`, by the frame's name."""

    def add(self, bag: "Bag") -> None:
        """Adds a bag's static transforms. A later one for the same frame replaces an earlier one."""
        topics = {topic for topic in bag.topics(_TRANSFORM_TYPES) if topic.endswith("tf_static")}
        if not topics:
            return
        for topic, _, raw in bag.messages(topics):
            for link in _parse_transforms(bag, raw):
                child = frame_name(link.child_frame_id)
                parent = frame_name(link.header.frame_id)
                q = link.transform.rotation
                t = link.transform.translation
                xyzw = [q.x, q.y, q.z, q.w]
                translation = [t.x, t.y, t.z]
                parent_T_child = quaternion_pose(bag.path, f"{child} in {topic}", xyzw, translation)
                self.links[child] = (parent, parent_T_child)

    def place(self, frame: str) -> tuple[str, Array]:
        """Gives the root of a frame's tree, and `root_T_frame`. A frame without a parent is its own root."""
        root_T_frame = np.eye(4)
        # No path is longer than all links together, and stopping there also ends a loop among them.
        for _ in range(len(self.links)):
            if frame not in self.links:
                break
            frame, parent_T_child = self.links[frame]
            root_T_frame = parent_T_child @ root_T_frame
        return frame, root_T_frame

    def root_of(self, frame: str) -> str:
        """Gives the root of a frame's tree. Two frames are tied to each other if they have the same."""
        root, _ = self.place(frame)
        return root


def frame_name(frame_id: str) -> str:
    """Gives a frame's name without the slashes and null characters that some drivers put around it."""
    return frame_id.strip("/\0")


def frame_of(bag: "Bag", topic: str) -> str:
    """Gives the frame in the header of a topic's first message, or "" if it has no message."""
    from evmill.inputs.bags.ros_messages import Cursor

    first = next(bag.messages({topic}), None)
    if first is None:
        return ""
    _, _, raw = first

    # The name follows the stamp's two numbers, and in ROS 1 a sequence number before them.
    cursor = Cursor(raw, bag.cdr)
    for _ in range(2 if bag.cdr else 3):
        cursor.number("I")
    return frame_name(bytes(cursor.block()).decode(errors="replace"))


def _parse_transforms(bag: "Bag", raw: bytes) -> Any:
    """Gives the transforms in one message of /tf_static."""
    if bag.cdr:
        return bag.parse(raw, _TF).transforms
    try:
        return _ros1_types().deserialize_ros1(raw, _TF).transforms
    except Exception as error:  # rosbags raises many kinds on damaged bytes
        raise EvmillError(f"{bag.path}: a message of /tf_static is damaged ({error}).") from None


@cache
def _ros1_types() -> Any:
    """Gives rosbags' message types for ROS 1, with that of tf2_msgs added, which its own set lacks."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", _TF))
    return store
