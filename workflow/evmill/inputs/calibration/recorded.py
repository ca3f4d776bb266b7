"""The calibration that a recording brings: a bag's CameraInfo and /tf_static, and M3ED's `calib` groups."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.camera_files import kalibr_camera
from evmill.inputs.calibration.cameras import CameraSet, StatedCamera, rigid_matrix
from evmill.inputs.calibration.ros_frames import TRANSFORMS, FrameTree, frame_name, frame_of
from evmill.inputs.containers.streams import Stream, choose, companions, words_of
from evmill.inputs.sniff import is_bag, sniff
from evmill.parts import Located

if TYPE_CHECKING:
    from evmill.inputs.bags.ros_bag import Bag

Recorded = Mapping[str, tuple[Path, str | None]]
"""By role, the recording and its `stream` setting. The roles are the cameras', `lidar` and `imu`."""

CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
CALIBRATION_TYPES = {CAMERA_INFO, *TRANSFORMS}
_STREAM_ROLES = {"frame_camera": "frames", "event_camera": "events", "imu": "imu"}


def container_kind(path: Path) -> str | None:
    """`ros` or `hdf5`: the recordings that can hold a calibration."""
    try:
        kind = sniff(path) if path.is_file() or is_bag(path) else None
    except EvmillError:
        return None
    return kind if kind in ("ros", "hdf5") else None


def recorded_set(recorded: Recorded, sizes: dict[str, Size], same_pixels: bool, notes: Notes) -> CameraSet:
    """Its cameras are named by their roles."""
    kinds = {role: container_kind(path) for role, (path, _) in recorded.items()}
    if groups := {role: source for role, source in recorded.items() if kinds[role] == "hdf5" and role in sizes}:
        return _m3ed(groups)
    return _bags({role: source for role, source in recorded.items() if kinds[role] == "ros"}, sizes, same_pixels, notes)


def links_lidar_to_camera(path: Path) -> bool:
    """Whether a bag's /tf_static leads from one of its LiDARs to one of its calibrated cameras."""
    from evmill.inputs.bags.message_types import LIDAR_TYPES
    from evmill.inputs.bags.ros_bag import Bag

    bag, tree = Bag(path), FrameTree()
    tree.add(bag)
    cameras = {tree.place(_optical_frame(info))[0] for info in _camera_infos(bag).values() if _K(info)[0, 0]}
    return any(tree.place(frame_of(bag, topic))[0] in cameras for topic in bag.topics(LIDAR_TYPES))


def _bags(recorded: Recorded, sizes: dict[str, Size], same_pixels: bool, notes: Notes) -> CameraSet:
    from evmill.inputs.bags.ros_bag import Bag

    bags = {path: Bag(path) for path in dict.fromkeys(path for path, _ in recorded.values())}
    infos = {bag.path: _camera_infos(bag) for bag in bags.values()}
    if not any(infos.values()):
        return CameraSet()
    streams = {role: (bags[path], _stream(bags[path], role, wanted)) for role, (path, wanted) in recorded.items()}
    found, frames, turns = CameraSet(), dict[str, str](), dict[str, Array]()
    for role, topic in _info_topics(streams, infos, sizes, same_pixels, notes).items():
        bag, stream = streams[role]
        info, is_rectified = infos[bag.path][topic], bool(words_of(stream.name) & {"rect", "rectified"})
        camera = _camera(bag.path, topic, info, is_rectified)
        if not _K(info)[0, 0]:
            notes.leave_out(bag.path, f"topic {topic}", "its K is 0, so the driver had no calibration", quiet=True)
        elif not camera.fits(sizes[role]):
            why = (
                f"it is for {info.width}x{info.height} pixels, but {stream.name} has {sizes[role][0]}x{sizes[role][1]}"
            )
            notes.leave_out(bag.path, f"topic {topic}", why)
        else:
            found.cameras[role], frames[role] = camera, _optical_frame(info)
            turns[role] = _rectifying(info) if is_rectified else np.eye(4)
    if found.cameras:
        tree = FrameTree()
        for bag in bags.values():
            tree.add(bag)
        _place(found, tree, frames | _sensor_frames(streams), turns)
    return found


def _place(found: CameraSet, tree: FrameTree, frames: dict[str, str], turns: dict[str, Array]) -> None:
    """Gives a pose to each sensor that the tree ties to the first camera."""
    lead = "frame_camera" if "frame_camera" in found.cameras else next(iter(found.cameras))
    root = tree.place(frames[lead])[0]
    for role, frame in frames.items():
        own_root, root_T_sensor = tree.place(frame)
        # Two cameras are never in one place, whatever frame their drivers name.
        shares_frame = role in found.cameras and any(
            frames[other] == frame and found.cameras[other].name != found.cameras[role].name
            for other in found.camera_T_reference
        )
        is_unnamed = role != lead and (not frame or (role == "lidar" and frame == frames[lead]))
        if own_root != root or shares_frame or is_unnamed:
            continue
        if role == "lidar":
            found.reference_T_lidar = root_T_sensor
        elif role == "imu":
            found.reference_T_imu = None if frame == frames[lead] else root_T_sensor
        else:
            found.camera_T_reference[role] = turns[role] @ np.linalg.inv(root_T_sensor)
    if len({frames[role] for role in found.camera_T_reference}) > 1:
        found.doubts.append(
            f"{found.cameras[lead].path}: the cameras are placed by its /tf_static. If that comes from a drawing and "
            "not from a calibration, set `calibration: targetless` in sequence.yaml."
        )


def _stream(bag: "Bag", role: str, wanted: str | None) -> Stream:
    if role == "lidar":
        from evmill.inputs.bags.message_types import LIDAR_TYPES

        return choose(bag.path, [Stream(topic, role) for topic in bag.topics(LIDAR_TYPES)], role, wanted)
    return choose(bag.path, bag.streams, _STREAM_ROLES[role.removeprefix("right_")], wanted)


def _sensor_frames(streams: dict[str, tuple["Bag", Stream]]) -> dict[str, str]:
    """Without an IMU of its own, a sequence has the one that is read with its events."""
    frames = {role: frame_of(bag, stream.name) for role, (bag, stream) in streams.items() if role in ("lidar", "imu")}
    if "imu" not in frames and "event_camera" in streams:
        bag, events = streams["event_camera"]
        for other in companions(bag.streams, events):
            if other.role == "imu":
                frames["imu"] = frame_of(bag, other.name)
    return frames


def _info_topics(
    streams: dict[str, tuple["Bag", Stream]],
    infos: dict[Located, dict[str, Any]],
    sizes: dict[str, Size],
    same_pixels: bool,
    notes: Notes,
) -> dict[str, str]:
    """Each camera's CameraInfo: the one in the nearest namespace around its topic."""
    topics = {}
    for role in (role for role in sizes if role in streams):
        bag, stream = streams[role]
        around = [topic for topic in infos[bag.path] if stream.name.startswith(_namespace(topic))]
        own = [topic for topic in around if len(_namespace(topic)) == max(len(_namespace(other)) for other in around)]
        if len(own) > 1:
            own = [topic for topic in own if _optical_frame(infos[bag.path][topic]) == frame_of(bag, stream.name)]
        if len(own) == 1:
            topics[role] = own[0]
    if same_pixels:
        return topics
    claims: dict[tuple[Bag, str], list[str]] = {}
    for role, topic in topics.items():
        claims.setdefault((streams[role][0], topic), []).append(role)
    owned = {}
    for (bag, topic), rivals in claims.items():
        info, owners = infos[bag.path][topic], rivals
        if len(owners) > 1:
            owners = [role for role in owners if sizes[role] == (info.width, info.height)]
        if len(owners) > 1:
            owners = [role for role in owners if frame_of(bag, streams[role][1].name) == _optical_frame(info)]
        if len(owners) == 1:
            owned[owners[0]] = topic
        else:
            notes.leave_out(bag.path, f"topic {topic}", f"it could be that of the {' or the '.join(rivals)}")
    return owned


def _namespace(topic: str) -> str:
    return topic[: topic.rfind("/") + 1]


def _camera_infos(bag: "Bag") -> dict[str, Any]:
    """The first message of each such topic."""
    firsts = {topic: next(bag.messages({topic}), None) for topic in bag.topics({CAMERA_INFO})}
    return {topic: bag.parse(first[2], CAMERA_INFO) for topic, first in firsts.items() if first}


def _optical_frame(info: Any) -> str:
    return frame_name(info.header.frame_id)


def _field(info: Any, name: str) -> Array:
    """ROS 1 names the matrices in upper case."""
    return np.array(getattr(info, name if hasattr(info, name) else name.lower()), np.float64)


def _K(info: Any) -> Array:
    return _field(info, "K").reshape(3, 3)


def _rectifying(info: Any) -> Array:
    rotation = _field(info, "R").reshape(3, 3)
    return rigid(rotation) if rotation.any() else np.eye(4)


def _camera(path: Located, topic: str, info: Any, is_rectified: bool) -> StatedCamera:
    """The message describes the full sensor, of which the images may be a binned part."""
    P = _field(info, "P").reshape(3, 4)
    K = P[:, :3].copy() if is_rectified and P[0, 0] else _K(info)
    binning = np.maximum([info.binning_x, info.binning_y], 1)
    width, height = np.array([info.roi.width or info.width, info.roi.height or info.height]) // binning
    K[:2, 2] += 0.5 - np.array([info.roi.x_offset, info.roi.y_offset])
    K[:2] /= binning[:, None]
    K[:2, 2] -= 0.5
    model, coefficients = (
        ("none", []) if is_rectified else (info.distortion_model or "plumb_bob", _field(info, "D").tolist())
    )
    return StatedCamera(path, topic, (int(width), int(height)), K, model, coefficients)


def _m3ed(recorded: Recorded) -> CameraSet:
    """Each group's `T_to_prophesee_left` takes its sensor's points to the left event camera."""
    from evmill.inputs.containers import hdf5_file

    found = CameraSet()
    for role, (path, wanted) in recorded.items():
        with hdf5_file.opened(path) as file:
            stream = choose(path, hdf5_file.streams(file), _STREAM_ROLES[role.removeprefix("right_")], wanted)
            name = f"{stream.name.removesuffix('/data').rstrip('/')}/calib"
            if not {"intrinsics", "resolution"} <= set(entry := _members(file, name)):
                continue
            found.cameras[role] = kalibr_camera(path, name, entry)
            if (pose := _to_left_events(path, file, name)) is not None:
                found.camera_T_reference[role] = np.linalg.inv(pose)
            found.reference_T_imu = _to_left_events(path, file, "/ovc/imu/calib")
            found.reference_T_lidar = _to_left_events(path, file, "/ouster/calib")
    return found


def _members(file: Any, name: str) -> dict[str, Any]:
    values = {key: node[()] for key, node in file.get(name, {}).items() if hasattr(node, "shape")}
    return {key: value.decode() if isinstance(value, bytes) else value for key, value in values.items()}


def _to_left_events(path: Located, file: Any, name: str) -> Array | None:
    pose = _members(file, name).get("T_to_prophesee_left")
    return None if pose is None else rigid_matrix(path, f"{name}/T_to_prophesee_left", pose)
