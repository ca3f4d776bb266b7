"""Gathers what a sequence's files say about its cameras, and answers smaller questions about a calibration file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evmill.arrays import Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.bag_calibration import links_lidar_to_camera
from evmill.inputs.calibration.calibration_file import is_own_format, parse_calibration
from evmill.inputs.calibration.camera_files import camera_set
from evmill.inputs.calibration.cameras import CameraSet
from evmill.inputs.calibration.content import BARE_NUMBERS, read_content
from evmill.inputs.calibration.recorded import Recorded, container_kind, recorded_set
from evmill.inputs.calibration.rig_checks import checked_rig, is_aligned
from evmill.inputs.calibration.roles import TimeShifts, assemble, choose_cameras, time_shifts
from evmill.layout import is_junk

_LARGEST_BYTES = 1 << 20
"""A larger file in a sequence's folder is taken for no calibration, without being parsed."""
_BARE_INTRINSICS_LIMIT_PX = 20_000
"""Bare numbers that would give a focal length or a principal point of this size are taken for something else."""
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
"""The files that some format's reader opens beside the one that is named."""
_RECORDED_FIELDS = ("frame_camera", "event_camera", "event_T_frame", "frame_T_lidar", "frame_T_imu", "right_T_left")
"""The fields of a `Calibration` that a recording's own calibration may fill."""


def load_rig(
    path: Path | None,
    names: dict[str, str],
    files: dict[str, Path],
    sizes: dict[str, Size],
    same_pixels: bool,
    notes: Notes | None = None,
    recorded: Recorded | None = None,
) -> Calibration:
    """Reads and checks all that the files state for the cameras in `sizes`, which is keyed by role.

    `names` picks a role's camera in the file at `path`, and `files` gives a role a file of its own. With `same_pixels`,
    as in a DAVIS, one camera's intrinsics hold for both. The `recorded` calibration fills what they leave open.
    """
    notes = notes or Notes()
    stated = _read_stated(path, names, files, sizes, same_pixels, notes)
    rig = checked_rig(path, stated, files, sizes, same_pixels)
    if not recorded or is_aligned(stated):
        return rig

    container = next((file for file, _ in recorded.values() if container_kind(file)), None)
    if container is None:
        return rig

    # Nobody asked for the recording's own calibration, so a fault in it costs only that calibration.
    try:
        found = recorded_set(recorded, sizes, same_pixels, notes)
        chosen = {role: role for role in found.cameras}
        merged = _filled(stated, assemble(found, chosen, sizes, notes))
        try:
            return checked_rig(container, merged, files, sizes, same_pixels)
        except EvmillError as error:
            notes.leave_out(container, "the cameras' poses", _as_clause(error, container))
            return checked_rig(container, _without_event_poses(merged), files, sizes, same_pixels)
    except EvmillError as error:
        what = "its calibration (camera_info, /tf_static or `calib`)"
        notes.leave_out(container, what, _as_clause(error, container))
        return rig


def calibration_files(path: Path) -> list[Path]:
    """Lists every file that reading the calibration at `path` may open, itself first. It opens none of them."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and not is_junk(file.name))

    neighbours: set[Path] = set()
    for pattern in _NEIGHBOURS:
        neighbours.update(file for file in path.parent.glob(pattern) if not is_junk(file.name))
    return [path, *sorted(neighbours - {path})]


def is_calibration(path: Path) -> bool:
    """Tells whether a file can be a sequence's `calibration.path`."""
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
            return False
        content = read_content(path)
        if is_own_format(content):
            return True
        found = camera_set(path, content)
        if BARE_NUMBERS not in content:
            return True

        # A short list of times is a few bare numbers too, but those never fall.
        numbers = np.array(content[BARE_NUMBERS], np.float64)
        if not (np.diff(numbers) < 0).any():
            return False
        return found.cameras["camera"].camera_matrix().max() < _BARE_INTRINSICS_LIMIT_PX
    except EvmillError:
        return False


def states_lidar_mount(path: Path) -> bool:
    """Tells whether a calibration file, or a bag's /tf_static, ties a LiDAR to a camera."""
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
    """Gives an event sensor's size from a calibration file, or None if that leaves any doubt.

    `name` is the camera in the file that the user has named for the role, if any.
    """
    content = read_content(path)
    if is_own_format(content):
        side = content.get("right") if role.startswith("right") else content
        entry = side.get("event_camera") if isinstance(side, dict) else None
        if not isinstance(entry, dict) or "size" not in entry:
            return None
        return parse_calibration(path, {"event_camera": entry}, {}).base_camera.size

    found = camera_set(path, content)
    names_by_format = found.roles.get(role, [""])
    camera = found.cameras.get(name or names_by_format[0])
    return camera.size if camera else None


def stated_time_shifts(
    path: Path, names: dict[str, str], sizes: dict[str, Size], same_pixels: bool = False, is_right: bool = False
) -> TimeShifts:
    """Gives one side's clock offsets from Kalibr's `timeshift_cam_imu`, as far as the file has them."""
    content = read_content(path)
    if is_own_format(content):
        return TimeShifts()
    found = camera_set(path, content)
    if not found.shifts_us:
        return TimeShifts()

    try:
        chosen = choose_cameras(path, found, names, sizes, same_pixels, Notes())
    except EvmillError:
        return TimeShifts()  # the cameras' roles are in doubt, which `load_rig` reports
    return time_shifts(found, chosen, sizes, "right_" if is_right else "")


def _read_stated(
    path: Path | None,
    names: dict[str, str],
    files: dict[str, Path],
    sizes: dict[str, Size],
    same_pixels: bool,
    notes: Notes,
) -> Calibration:
    """Reads the rig's file at `path`, and puts the cameras that have `files` of their own over its cameras."""
    used_files = {role: file for role, file in files.items() if role in sizes}
    from_own_files = _read_camera_files(used_files, sizes, notes)
    if path is None:
        return from_own_files

    content = read_content(path)
    if is_own_format(content):
        return _with_cameras(parse_calibration(path, content, sizes), from_own_files)

    found = camera_set(path, content)
    wanted_sizes = {role: size for role, size in sizes.items() if role not in files}
    chosen = choose_cameras(path, found, names, wanted_sizes, same_pixels, notes)
    unused = [name for name in found.cameras if name not in chosen.values()]
    if unused:
        notes.leave_out(path, f"the cameras {', '.join(unused)}", "the sequence has no such stream", quiet=True)
    return _with_cameras(assemble(found, chosen, wanted_sizes, notes), from_own_files)


def _read_camera_files(files: dict[str, Path], sizes: dict[str, Size], notes: Notes) -> Calibration:
    """Reads a file of one camera for each role.

    Files that place their cameras against an IMU, as EuRoC's do, also place them against each other.
    """
    merged = CameraSet()
    for role, path in files.items():
        found = camera_set(path, read_content(path))
        if len(found.cameras) > 1:
            raise EvmillError(
                f"{path} holds several cameras. Give it as `path`, and name each role's camera beside it."
            )
        (name,) = found.cameras
        merged.cameras[role] = found.cameras[name]
        merged.doubts += found.doubts

        # The IMU, or else the LiDAR, becomes the reference that the files share.
        if found.reference_T_imu is not None and name in found.camera_T_reference:
            merged.camera_T_reference[role] = found.camera_T_reference[name] @ found.reference_T_imu
            merged.reference_T_imu = np.eye(4)
        elif found.reference_T_lidar is not None and role == "frame_camera":
            merged.camera_T_reference[role] = found.camera_T_reference[name] @ found.reference_T_lidar
            merged.reference_T_lidar = np.eye(4)

    chosen = {role: role for role in files}
    rig = assemble(merged, chosen, sizes, notes)
    if merged.reference_T_imu is not None and merged.reference_T_lidar is not None:
        # The frame camera is placed against the LiDAR and the others against the IMU, and nothing ties those two.
        return replace(rig, event_T_frame=None, right_T_left=None, frame_T_imu=None)
    return rig


def _with_cameras(stated: Calibration, other: Calibration) -> Calibration:
    """Replaces the cameras of `stated` by those that `other` has, on both sides."""
    right = stated.right
    if other.right:
        right = _with_cameras(stated.right or Calibration(), other.right)
    return replace(
        stated,
        frame_camera=other.frame_camera or stated.frame_camera,
        event_camera=other.event_camera or stated.event_camera,
        right=right,
    )


def _filled(stated: Calibration, recorded: Calibration) -> Calibration:
    """Fills what `stated` leaves open from the recording's own calibration, on both sides."""
    if stated.event_H_frame is not None:
        return stated  # a homography was fitted with the lenses that stand beside it

    open_fields = [name for name in _RECORDED_FIELDS if getattr(stated, name) is None]
    filled = replace(stated, **{name: getattr(recorded, name) for name in open_fields})

    # The pose between the cameras is of no use without the intrinsics of both.
    cameras = (filled.frame_camera, filled.event_camera)
    if not all(camera and camera.has_intrinsics for camera in cameras):
        filled = replace(filled, event_T_frame=stated.event_T_frame)

    right = _filled(stated.right or Calibration(), recorded.right) if recorded.right else None
    return replace(filled, right=right)


def _without_event_poses(rig: Calibration) -> Calibration:
    """Drops `event_T_frame` on both sides."""
    right = replace(rig.right, event_T_frame=None) if rig.right else None
    return replace(rig, event_T_frame=None, right=right)


def _as_clause(error: EvmillError, source: Path) -> str:
    """Gives an error's message without its file's name and its full stop, to stand inside a note."""
    return str(error).removeprefix(f"{source}: ").rstrip(".")
