"""Reads ROS's CameraInfo message, which holds one camera's intrinsics. An `info` is such a message, parsed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.cameras import StatedCamera
from evmill.inputs.calibration.ros_frames import frame_name
from evmill.parts import Located

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag

_CAMERA_INFO = "sensor_msgs/msg/CameraInfo"


def camera_infos(bag: "Bag") -> dict[str, Any]:
    """Gives the first message of each of a bag's CameraInfo topics, by topic."""
    infos = {}
    for topic in bag.topics({_CAMERA_INFO}):
        first = next(bag.messages({topic}), None)
        if first:
            _, _, raw = first
            infos[topic] = bag.parse(raw, _CAMERA_INFO)
    return infos


def optical_frame(info: Any) -> str:
    """Gives the name of the camera's coordinate frame."""
    return frame_name(info.header.frame_id)


def is_calibrated(info: Any) -> bool:
    """Tells whether the message holds a calibration. A driver that has none sends zeros."""
    return bool(_numbers(info, "K")[0])


def rectified_T_camera(info: Any) -> Array:
    """Gives the rotation of stereo rectification as a 4x4 transform, which is the identity if the message has none."""
    rotation = _numbers(info, "R").reshape(3, 3)
    return rigid(rotation) if rotation.any() else np.eye(4)


def stated_camera(path: Located, topic: str, info: Any, is_rectified: bool) -> StatedCamera:
    """Gives the camera of the raw or the rectified images.

    The message describes the full sensor. The images may show a region of it, in which pixels are binned.
    """
    P = _numbers(info, "P").reshape(3, 4)
    K = P[:, :3].copy() if is_rectified and P[0, 0] else _numbers(info, "K").reshape(3, 3)

    region = info.roi
    region_size = np.array([region.width or info.width, region.height or info.height])
    binning = np.maximum([info.binning_x, info.binning_y], 1)
    width, height = (region_size // binning).tolist()

    # Binning scales about the region's corner, which lies half a pixel before its first pixel's centre.
    K[:2, 2] += 0.5 - np.array([region.x_offset, region.y_offset])
    K[:2] /= binning[:, None]
    K[:2, 2] -= 0.5

    if is_rectified:
        return StatedCamera(path, topic, (width, height), K, model="none", coefficients=[])
    model = info.distortion_model or "plumb_bob"
    return StatedCamera(path, topic, (width, height), K, model, _numbers(info, "D").tolist())


def _numbers(info: Any, name: str) -> Array:
    """Gives a copy of one of the message's flat matrices. ROS 1 names them in upper case, and ROS 2 in lower case."""
    field = name if hasattr(info, name) else name.lower()
    return np.array(getattr(info, field), np.float64)
