"""Assembles what a sequence's calibration files say about its cameras, and checks it against the recording."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.formats.calibration.calibration_file import is_own_format, parse_calibration
from evmill.formats.calibration.camera_files import CameraSet, camera_set, read_content
from evmill.formats.sniff import is_junk
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import centre, inside, pixel_grid

ROLES = ("frame_camera", "event_camera", "right_frame_camera", "right_event_camera")
_NEIGHBOURS = (
    "cam_to_lidar.yaml",
    "calib_velo_to_cam.txt",
    "calib_imu_to_velo.txt",
    "calib_cam_to_velo.txt",
    "calib_cam_to_pose.txt",
    "egovehicle_SE3_sensor.feather",
    "extrinsics.y*ml",
    "*-extrinsic.json",
)


def calibration_files(path: Path) -> list[Path]:
    """Every file that reading the calibration at `path` may open, itself first. It opens none of them."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and not is_junk(file.name))
    beside = {file for pattern in _NEIGHBOURS for file in path.parent.glob(pattern) if not is_junk(file.name)}
    return [path, *sorted(beside - {path})]


def stated_event_size(path: Path, name: str | None, role: str) -> Size | None:
    """The event sensor's size according to a calibration file, where the file leaves no doubt."""
    content = read_content(path)
    if is_own_format(content):
        side = content.get("right") if role.startswith("right") else content
        entry = side.get("event_camera") if isinstance(side, dict) else None
        if not isinstance(entry, dict) or "size" not in entry:
            return None
        return parse_calibration(path, {"event_camera": entry}, {}).base_camera.size
    found = camera_set(path, content)
    camera = found.cameras.get(name or found.roles.get(role, ""))
    return camera.size if isinstance(camera, Camera) else None


def load_rig(
    path: Path | None, names: dict[str, str], files: dict[str, Path], sizes: dict[str, Size], same_pixels: bool
) -> Calibration:
    """All that the files state, for the cameras in `sizes`, which is keyed by role.

    `names` picks a role's camera in the file at `path`, and `files` gives a role a file of its own.
    With `same_pixels`, as in a DAVIS, one camera's intrinsics hold for both.
    """
    stated = Calibration()
    if path is not None:
        content = read_content(path)
        if is_own_format(content):
            stated = parse_calibration(path, content, sizes)
        else:
            wanted = {role: size for role, size in sizes.items() if role not in files}
            stated = _from_set(path, camera_set(path, content), names, wanted, same_pixels)
    sides = {"": stated, "right_": stated.right or Calibration()}
    for prefix, side in sides.items():
        cameras: dict[str, Any] = {}
        for kind in ROLES[:2]:
            role, source = prefix + kind, files.get(prefix + kind, path)
            camera = _only_camera(files[role]) if role in files else getattr(side, kind)
            if role in sizes and camera and camera.size != sizes[role]:
                raise EvmillError(
                    f"{source}: its {role} is {camera.size[0]}x{camera.size[1]}, but the recording is "
                    f"{sizes[role][0]}x{sizes[role][1]}. Use the calibration that was made at this size."
                )
            cameras[kind] = (camera or Camera(sizes[role])) if role in sizes else None
        if same_pixels and all(cameras.values()) and side.event_H_frame is None and side.event_T_frame is None:
            cameras = dict.fromkeys(cameras, max(cameras.values(), key=lambda camera: camera.K is not None))
        sides[prefix] = _with_homography(path, replace(side, **cameras, right=None, rectification=None, verdict={}))
    if not any(role.startswith("right") for role in sizes):
        return replace(sides[""], right_T_left=None)
    left, right = sides.values()
    if left.right_T_left is not None and left.frame_T_lidar is not None and right.frame_T_lidar is None:
        right = replace(right, frame_T_lidar=left.right_T_left @ left.frame_T_lidar)
    return replace(left, right=right)


def _only_camera(path: Path) -> Camera:
    cameras = list(camera_set(path, read_content(path)).cameras.values())
    if len(cameras) > 1:
        raise EvmillError(f"{path} holds several cameras. Give it as `path`, and name each role's camera beside it.")
    if isinstance(cameras[0], EvmillError):
        raise cameras[0]
    return cameras[0]


def _from_set(path: Path, found: CameraSet, names: dict[str, str], sizes: dict[str, Size], same: bool) -> Calibration:
    chosen = _choose(path, found, names, sizes, same)
    cameras: dict[str, Any] = {role: found.cameras[name] for role, name in chosen.items()}
    for camera in cameras.values():
        if isinstance(camera, EvmillError):
            raise camera
    poses = {role: found.camera_T_reference.get(name) for role, name in chosen.items()}

    def between(dst: str, src: str) -> Array | None:
        dst_T_reference, src_T_reference = poses.get(dst), poses.get(src)
        if dst_T_reference is None or src_T_reference is None:
            return None
        return dst_T_reference @ np.linalg.inv(src_T_reference)

    def side(prefix: str) -> Calibration:
        frame, event = (prefix + role for role in ROLES[:2])
        return Calibration(cameras.get(frame), cameras.get(event), event_T_frame=between(event, frame))

    for sensor, reference_T_sensor in (("lidar", found.reference_T_lidar), ("imu", found.reference_T_imu)):
        poses[sensor] = None if reference_T_sensor is None else np.linalg.inv(reference_T_sensor)
    lead = "frame_camera" if "frame_camera" in chosen else "event_camera"
    return replace(
        side(""),
        right=side("right_"),
        right_T_left=between(f"right_{lead}", lead),
        frame_T_lidar=between("frame_camera", "lidar"),
        frame_T_imu=between(lead, "imu"),
    )


def _choose(path: Path, found: CameraSet, names: dict[str, str], sizes: dict[str, Size], same: bool) -> dict[str, str]:
    """Each role's camera: as named, as the layout has it, or the only one of the right size."""
    chosen = {role: name for role, name in (found.roles | names).items() if role in sizes}
    for role, name in chosen.items():
        if name not in found.cameras:
            raise EvmillError(f"{path} has no camera {name} for `{role}`, only {', '.join(found.cameras)}.")
    for role in (role for role in sizes if role not in chosen):
        free = {name: camera for name, camera in found.cameras.items() if name not in chosen.values()}
        fitting = [name for name, camera in free.items() if isinstance(camera, Camera) and camera.size == sizes[role]]
        rivals = [other for other in sizes if other not in chosen and sizes[other] == sizes[role]]
        if len(fitting) == 1 and (len(rivals) == 1 or same):
            chosen[role] = fitting[0]
        elif fitting:
            raise EvmillError(
                f"{path}: cannot tell which of its cameras is the {role}. Say so in sequence.yaml, as in "
                f"`calibration: {{path: {path.name}, {role}: {fitting[0]}}}`."
            )
        elif len(found.cameras) > 1 or (role == list(sizes)[-1] and not chosen):
            faults = "".join(f" {camera}" for camera in free.values() if isinstance(camera, EvmillError))
            width, height = sizes[role]
            raise EvmillError(f"{path} has no usable {width}x{height} camera for the recording's {role}.{faults}")
    return chosen


def _with_homography(path: Path | None, side: Calibration) -> Calibration:
    frame, event = side.frame_camera, side.event_camera
    if frame is None or event is None:
        return replace(side, event_H_frame=None, event_T_frame=None)
    event_H_frame = side.event_H_frame
    if event_H_frame is None:
        if side.event_T_frame is None:
            return side
        if frame.K is None or event.K is None:
            raise EvmillError(f"{path}: `event_T_frame` needs the K of both cameras. Give them, or `event_H_frame`.")
        event_H_frame = homography_at_infinity(frame, event, side.event_T_frame)
    # A homography and its negative are the same mapping; keep the one that has the image in front.
    side = replace(side, event_H_frame=event_H_frame * np.sign(event_H_frame[2] @ [*centre(frame.size), 1]))
    shared = inside(side.grid_to_frame(pixel_grid(event.size, 4)), frame.size).mean()
    if shared < 0.05:
        raise EvmillError(
            f"{path}: by this calibration the frames cover {shared:.0%} of the event image. It must map pixels of the "
            f"{frame.size[0]}x{frame.size[1]} frames to the {event.size[0]}x{event.size[1]} events; is it inverted?"
        )
    return side
