"""Reads the calibration that a recording brings along: a bag's CameraInfo and /tf_static, or M3ED's `calib` groups."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.inputs.calibration.bag_calibration import BagTopic, bag_set
from evmill.inputs.calibration.camera_info import camera_infos
from evmill.inputs.calibration.cameras import CameraSet
from evmill.inputs.calibration.kalibr import kalibr_camera
from evmill.inputs.calibration.values import rigid_matrix
from evmill.inputs.containers.streams import Stream, choose
from evmill.inputs.sniff import is_bag, sniff

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag

Recorded = Mapping[str, tuple[Path, str | None]]
"""Each sensor's recording and its `stream` setting, by role. The roles are the cameras', `lidar` and `imu`."""

_STREAM_ROLES = {"frame_camera": "frames", "event_camera": "events", "imu": "imu"}


def container_kind(path: Path) -> str | None:
    """Gives `ros` or `hdf5` for a recording that can hold a calibration, and None for anything else."""
    try:
        kind = sniff(path) if path.is_file() or is_bag(path) else None
    except EvmillError:
        return None
    return kind if kind in ("ros", "hdf5") else None


def recorded_set(recorded: Recorded, sizes: dict[str, Size], same_pixels: bool, notes: Notes) -> CameraSet:
    """Reads the calibration in the sensors' recordings, as a set whose cameras are named by their roles."""
    in_hdf5 = {}
    in_bags = {}
    for role, (path, stream) in recorded.items():
        kind = container_kind(path)
        if kind == "hdf5" and role in sizes:
            in_hdf5[role] = (path, stream)
        elif kind == "ros":
            in_bags[role] = (path, stream)

    if in_hdf5:
        return _read_m3ed(in_hdf5)
    return _read_bags(in_bags, sizes, same_pixels, notes)


def _read_bags(recorded: Recorded, sizes: dict[str, Size], same_pixels: bool, notes: Notes) -> CameraSet:
    """Opens each bag once, finds each sensor's topic, and reads their calibration if any bag has one."""
    from evmill.inputs.bags.ros_bag import Bag

    paths = dict.fromkeys(path for path, _ in recorded.values())
    bags = {path: Bag(path) for path in paths}
    infos = {path: camera_infos(bag) for path, bag in bags.items()}
    if not any(infos.values()):
        return CameraSet()

    topics = {}
    for role, (path, wanted) in recorded.items():
        bag = bags[path]
        topics[role] = BagTopic(bag, _bag_stream(bag, role, wanted), infos[path])
    return bag_set(topics, sizes, same_pixels, notes)


def _bag_stream(bag: "Bag", role: str, wanted: str | None) -> Stream:
    """Chooses the topic of the sensor with this role."""
    if role == "lidar":
        from evmill.inputs.bags.message_types import LIDAR_TYPES

        lidars = [Stream(topic, "lidar") for topic in bag.topics(LIDAR_TYPES)]
        return choose(bag.path, lidars, "lidar", wanted)
    return choose(bag.path, bag.streams, _stream_role(role), wanted)


def _stream_role(role: str) -> str:
    return _STREAM_ROLES[role.removeprefix("right_")]


def _read_m3ed(recorded: Recorded) -> CameraSet:
    """Reads the `calib` group beside each camera's data in M3ED's HDF5 file. The reference is the left event camera."""
    from evmill.inputs.containers import hdf5_file

    found = CameraSet()
    for role, (path, wanted) in recorded.items():
        with hdf5_file.opened(path) as file:
            stream = choose(path, hdf5_file.streams(file), _stream_role(role), wanted)
            camera_group = stream.name.removesuffix("/data").rstrip("/")
            group = f"{camera_group}/calib"
            entry = _group_values(file, group)
            if "intrinsics" not in entry or "resolution" not in entry:
                continue

            found.cameras[role] = kalibr_camera(path, group, entry)
            reference_T_camera = _m3ed_pose(path, file, group)
            if reference_T_camera is not None:
                found.camera_T_reference[role] = np.linalg.inv(reference_T_camera)
            found.reference_T_imu = _m3ed_pose(path, file, "/ovc/imu/calib")
            found.reference_T_lidar = _m3ed_pose(path, file, "/ouster/calib")
    return found


def _group_values(file: Any, group: str) -> dict[str, Any]:
    """Reads the datasets of an HDF5 group, with bytes as text. A group that is not there has none."""
    values = {}
    for key, node in file.get(group, {}).items():
        if hasattr(node, "shape"):
            value = node[()]
            values[key] = value.decode() if isinstance(value, bytes) else value
    return values


def _m3ed_pose(path: Path, file: Any, group: str) -> Array | None:
    """Reads the transform that takes a sensor's points to the left event camera, if its group has one."""
    pose = _group_values(file, group).get("T_to_prophesee_left")
    return None if pose is None else rigid_matrix(path, f"{group}/T_to_prophesee_left", pose)
