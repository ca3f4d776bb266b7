"""The coordinate frames of a bag: which one a topic is in, and how /tf_static relates them."""

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.inputs.calibration.cameras import quaternion_pose

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag

_TF = "tf2_msgs/msg/TFMessage"
TRANSFORMS = {_TF, "tf/msg/tfMessage"}


@dataclass
class FrameTree:
    """The static transforms: each frame's parent, and `parent_T_frame`."""

    links: dict[str, tuple[str, Array]] = field(default_factory=dict)

    def add(self, bag: "Bag") -> None:
        topics = {topic for topic in bag.topics(TRANSFORMS) if topic.endswith("tf_static")}
        for topic, _, raw in bag.messages(topics) if topics else ():
            for link in _transforms(bag, raw):
                turn, shift, child = (
                    link.transform.rotation,
                    link.transform.translation,
                    frame_name(link.child_frame_id),
                )
                xyzw, translation = [turn.x, turn.y, turn.z, turn.w], [shift.x, shift.y, shift.z]
                pose = quaternion_pose(bag.path, f"{child} in {topic}", xyzw, translation)
                self.links[child] = frame_name(link.header.frame_id), pose

    def place(self, frame: str) -> tuple[str, Array]:
        """The root of a frame's tree, and `root_T_frame`."""
        root_T_frame = np.eye(4)
        for _ in self.links:  # which also ends a loop
            if frame in self.links:
                frame, parent_T_child = self.links[frame]
                root_T_frame = parent_T_child @ root_T_frame
        return frame, root_T_frame


def frame_name(frame_id: str) -> str:
    return frame_id.strip("/\0")


def frame_of(bag: "Bag", topic: str) -> str:
    from evmill.inputs.bags.ros_messages import Cursor

    for _, _, raw in bag.messages({topic}):
        cursor = Cursor(raw, bag.cdr)
        for _ in range(2 if bag.cdr else 3):  # ROS 1's sequence number, and the stamp
            cursor.number("I")
        return frame_name(bytes(cursor.block()).decode(errors="replace"))
    return ""


def _transforms(bag: "Bag", raw: bytes) -> Any:
    if bag.cdr:
        return bag.parse(raw, _TF).transforms
    try:
        return _ros1_types().deserialize_ros1(raw, _TF).transforms
    except Exception as error:  # rosbags raises many kinds on damaged bytes
        raise EvmillError(f"{bag.path}: a message of /tf_static is damaged ({error}).") from None


@cache
def _ros1_types() -> Any:
    """rosbags' own set for ROS 1 lacks tf2_msgs."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", _TF))
    return store
