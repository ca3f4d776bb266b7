"""Assembles what a sequence's files say about its cameras, and checks it against the recording."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.camera import Camera
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import centre, inside, pixel_grid
from evmill.inputs.calibration.calibration_file import is_own_format, parse_calibration
from evmill.inputs.calibration.camera_files import camera_set
from evmill.inputs.calibration.cameras import CameraSet
from evmill.inputs.calibration.content import BARE_NUMBERS, read_content
from evmill.inputs.calibration.recorded import Recorded, container_kind, links_lidar_to_camera, recorded_set
from evmill.inputs.calibration.roles import ROLES, assemble, choose_cameras, time_offsets
from evmill.layout import is_junk

_LARGEST_BYTES = 1 << 20
_NEIGHBOURS = (
    "cam_to_lidar.yaml",
    "calib_velo_to_cam.txt",
    "calib_imu_to_velo.txt",
    "calib_cam_to_velo.txt",
    "calib_cam_to_pose.txt",
    "egovehicle_SE3_sensor.feather",
    "extrinsics.y*ml",
    "*-extrinsic.json",
    "*_intrinsic_results.yaml",
)


def calibration_files(path: Path) -> list[Path]:
    """Every file that reading the calibration at `path` may open, itself first. It opens none of them."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and not is_junk(file.name))
    beside = {file for pattern in _NEIGHBOURS for file in path.parent.glob(pattern) if not is_junk(file.name)}
    return [path, *sorted(beside - {path})]


@dataclass(frozen=True)
class TimeShifts:
    frame_offset_us: int | None = None
    """Event time = a frame's stamp + this."""
    imu_offset_us: int | None = None
    """The base camera's time = an IMU's stamp + this."""


def is_calibration(path: Path) -> bool:
    """Whether a file can be a sequence's `calibration.path`."""
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
            return False
        content = read_content(path)
        if is_own_format(content):
            return True
        cameras = camera_set(path, content).cameras
        if BARE_NUMBERS not in content:
            return True
        # A short list of times is a few bare numbers too.
        numbers = np.array(content[BARE_NUMBERS], np.float64)
        return bool((np.diff(numbers) < 0).any()) and cameras["camera"].camera_matrix().max() < 20_000
    except EvmillError:
        return False


def states_lidar_mount(path: Path) -> bool:
    """Whether a calibration file, or a bag's /tf_static, ties a LiDAR to a camera."""
    try:
        if container_kind(path) == "ros":
            return links_lidar_to_camera(path)
        content = read_content(path)
        if is_own_format(content):
            return content.get("frame_T_lidar") is not None
        return camera_set(path, content).reference_T_lidar is not None
    except (EvmillError, ValueError):
        return False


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
    camera = found.cameras.get(name or found.roles.get(role, [""])[0])
    return camera.size if camera else None


def stated_time_shifts(
    path: Path, names: dict[str, str], sizes: dict[str, Size], same_pixels: bool = False, is_right: bool = False
) -> TimeShifts:
    """Kalibr's `timeshift_cam_imu`, for one side. Where the cameras' roles are in doubt, `load_rig` says so."""
    content = read_content(path)
    if is_own_format(content) or not (found := camera_set(path, content)).shifts_us:
        return TimeShifts()
    try:
        chosen = choose_cameras(path, found, names, sizes, same_pixels, Notes())
    except EvmillError:
        return TimeShifts()
    return TimeShifts(*time_offsets(found, chosen, sizes, "right_" if is_right else ""))


def load_rig(
    path: Path | None,
    names: dict[str, str],
    files: dict[str, Path],
    sizes: dict[str, Size],
    same_pixels: bool,
    notes: Notes | None = None,
    recorded: Recorded | None = None,
) -> Calibration:
    """All that the files state, for the cameras in `sizes`, which is keyed by role.

    `names` picks a role's camera in the file at `path`, and `files` gives a role a file of its own. With `same_pixels`,
    as in a DAVIS, one camera's intrinsics hold for both. The `recorded` calibration fills what they leave open.
    """
    notes = notes or Notes()
    stated = _stated(path, names, files, sizes, same_pixels, notes)
    rig = _checked(path, stated, files, sizes, same_pixels)
    if not recorded or stated.event_H_frame is not None or stated.event_T_frame is not None:
        return rig
    source = next((file for file, _ in recorded.values() if container_kind(file)), None)
    if source is None:
        return rig
    try:
        found = recorded_set(recorded, sizes, same_pixels, notes)
        brought = assemble(found, {role: role for role in found.cameras}, sizes, notes)
        merged = _filled(stated, brought)
        try:
            return _checked(source, merged, files, sizes, same_pixels)
        except EvmillError as error:
            notes.leave_out(source, "the cameras' poses", _clause(error, source))
            right = merged.right and replace(merged.right, event_T_frame=None)
            return _checked(source, replace(merged, event_T_frame=None, right=right), files, sizes, same_pixels)
    except EvmillError as error:
        notes.leave_out(source, "its calibration (camera_info, /tf_static or `calib`)", _clause(error, source))
        return rig


def _clause(error: EvmillError, source: Path) -> str:
    return str(error).removeprefix(f"{source}: ").rstrip(".")


def _stated(
    path: Path | None, names: dict[str, str], files: dict[str, Path], sizes: dict[str, Size], same: bool, notes: Notes
) -> Calibration:
    apart = _from_own_files({role: file for role, file in files.items() if role in sizes}, sizes, notes)
    if path is None:
        return apart
    content = read_content(path)
    if is_own_format(content):
        stated = parse_calibration(path, content, sizes)
    else:
        found, wanted = camera_set(path, content), {role: size for role, size in sizes.items() if role not in files}
        chosen = choose_cameras(path, found, names, wanted, same, notes)
        if unused := [name for name in found.cameras if name not in chosen.values()]:
            notes.leave_out(path, f"the cameras {', '.join(unused)}", "the sequence has no such stream", quiet=True)
        stated = assemble(found, chosen, wanted, notes)
    return _with_cameras(stated, apart)


def _from_own_files(files: dict[str, Path], sizes: dict[str, Size], notes: Notes) -> Calibration:
    """Files that place their cameras against an IMU, as EuRoC's do, also place them against each other."""
    merged = CameraSet()
    for role, path in files.items():
        found = camera_set(path, read_content(path))
        if len(found.cameras) > 1:
            raise EvmillError(
                f"{path} holds several cameras. Give it as `path`, and name each role's camera beside it."
            )
        ((name, merged.cameras[role]),) = found.cameras.items()
        merged.doubts += found.doubts
        if found.reference_T_imu is not None and name in found.camera_T_reference:
            merged.camera_T_reference[role] = found.camera_T_reference[name] @ found.reference_T_imu
            merged.reference_T_imu = np.eye(4)
        elif found.reference_T_lidar is not None and role == "frame_camera":
            merged.camera_T_reference[role] = found.camera_T_reference[name] @ found.reference_T_lidar
            merged.reference_T_lidar = np.eye(4)
    return assemble(merged, {role: role for role in files}, sizes, notes)


def _with_cameras(stated: Calibration, other: Calibration) -> Calibration:
    """`other`'s cameras replace those of `stated`."""
    return replace(
        stated,
        frame_camera=other.frame_camera or stated.frame_camera,
        event_camera=other.event_camera or stated.event_camera,
        right=_with_cameras(stated.right or Calibration(), other.right) if other.right else stated.right,
    )


def _filled(stated: Calibration, brought: Calibration) -> Calibration:
    """A homography was fitted with the lenses that stand beside it, so a side that has one stays as it is."""
    if stated.event_H_frame is not None:
        return stated
    keys = ("frame_camera", "event_camera", "event_T_frame", "frame_T_lidar", "frame_T_imu", "right_T_left")
    filled = replace(stated, **{key: getattr(brought, key) for key in keys if getattr(stated, key) is None})
    if not all(camera and camera.has_intrinsics for camera in (filled.frame_camera, filled.event_camera)):
        filled = replace(filled, event_T_frame=stated.event_T_frame)
    return replace(filled, right=brought.right and _filled(stated.right or Calibration(), brought.right))


def _checked(
    path: Path | None, stated: Calibration, files: dict[str, Path], sizes: dict[str, Size], same_pixels: bool
) -> Calibration:
    sides = {"": stated, "right_": stated.right or Calibration()}
    for prefix, side in sides.items():
        cameras: dict[str, Any] = {}
        for kind in ROLES[:2]:
            role, camera = prefix + kind, getattr(side, kind)
            if role in sizes and camera and camera.size != sizes[role]:
                raise EvmillError(
                    f"{files.get(role, path)}: its {role} is {camera.size[0]}x{camera.size[1]}, but the recording is "
                    f"{sizes[role][0]}x{sizes[role][1]}. Use the calibration that was made at this size."
                )
            cameras[kind] = (camera or Camera(sizes[role])) if role in sizes else None
        if same_pixels and all(cameras.values()) and side.event_H_frame is None and side.event_T_frame is None:
            cameras = dict.fromkeys(cameras, max(cameras.values(), key=lambda camera: camera.K is not None))
        side = replace(side, **cameras, right=None, verdict={})
        side = replace(side, rectification=None, orientation=Orientation(), is_wide=False)
        sides[prefix] = _with_homography(path or next(iter(files.values()), None), side)
    if not any(role.startswith("right") for role in sizes):
        return replace(sides[""], right_T_left=None)
    left, right = sides.values()
    if left.right_T_left is not None and left.frame_T_lidar is not None and right.frame_T_lidar is None:
        right = replace(right, frame_T_lidar=left.right_T_left @ left.frame_T_lidar)
    return replace(left, right=right)


def _with_homography(path: Path | None, side: Calibration) -> Calibration:
    frame, event = side.frame_camera, side.event_camera
    if frame is None or event is None:
        return replace(side, event_H_frame=None, event_T_frame=None)
    event_H_frame = side.event_H_frame
    if event_H_frame is None:
        if side.event_T_frame is None:
            return side
        if not (frame.has_intrinsics and event.has_intrinsics):
            raise EvmillError(f"{path}: `event_T_frame` needs the K of both cameras. Give them, or `event_H_frame`.")
        event_H_frame = homography_at_infinity(frame, event, side.event_T_frame)
    # A homography and its negative are the same mapping; keep the one that has the image in front.
    sign = np.sign(event_H_frame[2] @ [*centre(frame.size), 1])
    side = replace(side, event_H_frame=event_H_frame * sign)
    faces_away = side.event_T_frame is not None and side.event_T_frame[2, 2] <= 0
    is_seen = abs(sign) == 1 and not faces_away
    shared = inside(side.grid_to_frame(pixel_grid(event.size, 4)), frame.size).mean() if is_seen else 0
    if shared < 0.05:
        raise EvmillError(
            f"{path}: by this calibration the frames cover {shared:.0%} of the event image. It must map pixels of the "
            f"{frame.size[0]}x{frame.size[1]} frames to the {event.size[0]}x{event.size[1]} events; is it inverted?"
        )
    return side
