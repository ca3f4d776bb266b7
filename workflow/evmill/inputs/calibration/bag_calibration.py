"""Matches a bag's CameraInfo topics to the sequence's cameras, and places its sensors by /tf_static.

A frame here is one of ROS's named coordinate frames.
"""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import Notes
from evmill.inputs.calibration import camera_info
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera
from evmill.inputs.calibration.ros_frames import FrameTree, frame_of
from evmill.inputs.containers.streams import Stream, companions, words_of

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag


@dataclass(frozen=True)
class BagTopic:
    """The topic of one of the sequence's sensors."""

    bag: "Bag"
    stream: Stream
    infos: dict[str, Any]
    """All CameraInfo messages of its bag, by topic."""

    @property
    def is_rectified(self) -> bool:
        """Tells whether the topic's name says that its images are rectified."""
        return bool(words_of(self.stream.name) & {"rect", "rectified"})

    def is_in_frame_of(self, info_topic: str) -> bool:
        """Tells whether its messages name the same frame as a CameraInfo does."""
        return camera_info.optical_frame(self.infos[info_topic]) == frame_of(self.bag, self.stream.name)


def links_lidar_to_camera(path: Path) -> bool:
    """Tells whether a bag's /tf_static leads from one of its LiDARs to one of its calibrated cameras."""
    from evmill.inputs.bags.message_types import LIDAR_TYPES
    from evmill.inputs.bags.ros_bag import Bag

    bag = Bag(path)
    tree = FrameTree()
    tree.add(bag)

    camera_roots = set()
    for info in camera_info.camera_infos(bag).values():
        if camera_info.is_calibrated(info):
            camera_roots.add(tree.root_of(camera_info.optical_frame(info)))
    return any(tree.root_of(frame_of(bag, topic)) in camera_roots for topic in bag.topics(LIDAR_TYPES))


def bag_set(topics: dict[str, BagTopic], sizes: dict[str, Size], same_pixels: bool, notes: Notes) -> CameraSet:
    """Reads the calibration of the sensors in `topics`, which is keyed by role. The cameras are named by role too."""
    info_topics = _nearest_info_topics(topics, sizes)
    if not same_pixels:
        info_topics = _one_camera_each(info_topics, topics, sizes, notes)

    found = CameraSet()
    frames = {}
    image_T_optical = {}
    for role, info_topic in info_topics.items():
        topic = topics[role]
        camera = _usable_camera(topic, info_topic, sizes[role], notes)
        if camera is None:
            continue
        info = topic.infos[info_topic]
        found.cameras[role] = camera
        frames[role] = camera_info.optical_frame(info)
        image_T_optical[role] = camera_info.rectified_T_camera(info) if topic.is_rectified else np.eye(4)

    if found.cameras:
        tree = FrameTree()
        for bag in dict.fromkeys(topic.bag for topic in topics.values()):
            tree.add(bag)
        _add_poses(found, tree, frames | _lidar_and_imu_frames(topics), image_T_optical)
    return found


def _nearest_info_topics(topics: dict[str, BagTopic], sizes: dict[str, Size]) -> dict[str, str]:
    """Gives each camera's CameraInfo topic, by role: the one in the innermost namespace around the camera's topic."""
    info_topics = {}
    for role in sizes:
        if role not in topics:
            continue
        topic = topics[role]
        around = [name for name in topic.infos if topic.stream.name.startswith(_namespace(name))]
        innermost = max(map(_namespace, around), key=len, default="")
        nearest = [name for name in around if _namespace(name) == innermost]
        if len(nearest) > 1:
            nearest = [name for name in nearest if topic.is_in_frame_of(name)]
        if len(nearest) == 1:
            info_topics[role] = nearest[0]
    return info_topics


def _namespace(topic: str) -> str:
    """Gives a topic's name up to and with its last slash."""
    return topic[: topic.rfind("/") + 1]


def _one_camera_each(
    info_topics: dict[str, str], topics: dict[str, BagTopic], sizes: dict[str, Size], notes: Notes
) -> dict[str, str]:
    """Gives a CameraInfo that several cameras claim to the one with its size and frame, or else to none."""
    claims: dict[tuple[Bag, str], list[str]] = defaultdict(list)
    for role, info_topic in info_topics.items():
        claims[topics[role].bag, info_topic].append(role)

    settled = {}
    for (bag, info_topic), rivals in claims.items():
        info = topics[rivals[0]].infos[info_topic]
        owners = rivals
        if len(owners) > 1:
            owners = [role for role in owners if sizes[role] == (info.width, info.height)]
        if len(owners) > 1:
            owners = [role for role in owners if topics[role].is_in_frame_of(info_topic)]

        if len(owners) == 1:
            settled[owners[0]] = info_topic
        else:
            notes.leave_out(bag.path, f"topic {info_topic}", f"it could be that of the {' or the '.join(rivals)}")
    return settled


def _usable_camera(topic: BagTopic, info_topic: str, size: Size, notes: Notes) -> StatedCamera | None:
    """Gives the camera of a CameraInfo, or notes why it is left out: it is empty, or is for another image size."""
    path = topic.bag.path
    info = topic.infos[info_topic]
    camera = camera_info.stated_camera(path, info_topic, info, topic.is_rectified)
    if not camera_info.is_calibrated(info):
        notes.leave_out(path, f"topic {info_topic}", "its K is 0, so the driver had no calibration", quiet=True)
        return None
    if not camera.fits(size):
        why = f"it is for {info.width}x{info.height} pixels, but {topic.stream.name} has {size[0]}x{size[1]}"
        notes.leave_out(path, f"topic {info_topic}", why)
        return None
    return camera


def _lidar_and_imu_frames(topics: dict[str, BagTopic]) -> dict[str, str]:
    """Gives the frames of the LiDAR and the IMU. Without an IMU of its own, a sequence has that of its events."""
    frames = {}
    for role, topic in topics.items():
        if role in ("lidar", "imu"):
            frames[role] = frame_of(topic.bag, topic.stream.name)

    if "imu" not in frames and "event_camera" in topics:
        events = topics["event_camera"]
        for companion in companions(events.bag.streams, events.stream):
            if companion.role == "imu":
                frames["imu"] = frame_of(events.bag, companion.name)
    return frames


def _add_poses(found: CameraSet, tree: FrameTree, frames: dict[str, str], image_T_optical: dict[str, Array]) -> None:
    """Gives a pose to each sensor that the tree ties to the lead camera. The reference is the root of that tree.

    `frames` holds each sensor's frame, and `image_T_optical` each camera's rotation by rectification, both by role.
    """
    lead = "frame_camera" if "frame_camera" in found.cameras else next(iter(found.cameras))
    lead_root = tree.root_of(frames[lead])
    for role, frame in frames.items():
        root, root_T_sensor = tree.place(frame)
        if root != lead_root or (role != lead and not frame):
            continue

        if role in found.cameras:
            if not _shares_frame(role, found, frames):
                found.camera_T_reference[role] = image_T_optical[role] @ np.linalg.inv(root_T_sensor)
        elif frame == frames[lead]:
            continue  # its driver only repeats the camera's frame
        elif role == "lidar":
            found.reference_T_lidar = root_T_sensor
        else:
            found.reference_T_imu = root_T_sensor

    placed_frames = {frames[role] for role in found.camera_T_reference}
    if len(placed_frames) > 1:
        found.doubts.append(
            f"{found.cameras[lead].path}: the cameras are placed by its /tf_static. If that comes from a drawing and "
            "not from a calibration, set `calibration: targetless` in sequence.yaml."
        )


def _shares_frame(role: str, found: CameraSet, frames: dict[str, str]) -> bool:
    """Tells whether another camera already has its pose from this one's frame.

    Two cameras are never in one place, whatever frame their drivers name.
    """
    for other in found.camera_T_reference:
        is_other_camera = found.cameras[other].name != found.cameras[role].name
        if is_other_camera and frames[other] == frames[role]:
            return True
    return False
