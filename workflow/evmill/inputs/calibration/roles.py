"""Decides which camera of a file is which camera of the recording, and builds the calibration that follows.

A role is one of `ROLES`. `sizes` holds the image size of each role that the recording has, and `chosen` the name of
each role's camera in the file. With `same_pixels`, as in a DAVIS, a side's events and frames come from one sensor.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.cameras import CameraSet

ROLES = ("frame_camera", "event_camera", "right_frame_camera", "right_event_camera")


@dataclass(frozen=True)
class TimeShifts:
    """The offsets between one side's clocks, each None where the file does not give it."""

    frame_offset_us: int | None = None
    """Event time = a frame's stamp + this."""
    imu_offset_us: int | None = None
    """The base camera's time = an IMU's stamp + this."""


def choose_cameras(
    path: Path, found: CameraSet, names: dict[str, str], sizes: dict[str, Size], same_pixels: bool, notes: Notes
) -> dict[str, str]:
    """Chooses each role's camera: as the user `names` it, as the format has it, or the only one of the right size."""
    named = {role: name for role, name in names.items() if role in sizes}
    chosen = _by_format(found, sizes, same_pixels) | named
    for role, name in chosen.items():
        if name not in found.cameras:
            raise EvmillError(f"{path} has no camera {name} for `{role}`, only {', '.join(found.cameras)}.")
        is_guess = role not in names and found.cameras[name].size is None and len(found.cameras) > 2
        if is_guess and role == "frame_camera":
            notes.unchecked(
                f"{path}: the frames are taken to be {name}'s. `calibration: {{{role}: ...}}` names another."
            )

    for role in sizes:
        uses_partners_camera = same_pixels and _partner(role) in chosen and not found.roles.get(role)
        if role in chosen or uses_partners_camera:
            continue
        if fitting := _by_size(path, found, role, sizes, chosen, same_pixels, notes):
            chosen[role] = fitting

    if sizes and not chosen:
        last_role = list(sizes)[-1]
        raise _none_fits(path, found, last_role, sizes[last_role])
    return chosen


def assemble(found: CameraSet, chosen: dict[str, str], sizes: dict[str, Size], notes: Notes) -> Calibration:
    """Checks the chosen cameras, and builds the calibration of both sides from them and their poses."""
    cameras = {role: found.cameras[name].checked(sizes[role], notes) for role, name in chosen.items()}
    poses = _sensor_poses(found, chosen)
    for doubt in found.doubts:
        notes.unchecked(doubt)

    def side(prefix: str) -> Calibration:
        shifts = time_shifts(found, chosen, sizes, prefix)
        return Calibration(
            frame_camera=cameras.get(f"{prefix}frame_camera"),
            event_camera=cameras.get(f"{prefix}event_camera"),
            event_T_frame=_transform(poses, f"{prefix}event_camera", f"{prefix}frame_camera"),
            time_offset_us=shifts.frame_offset_us or 0,
            imu_offset_us=shifts.imu_offset_us,
        )

    lead = "frame_camera" if "frame_camera" in chosen else "event_camera"
    return replace(
        side(""),
        right=side("right_"),
        right_T_left=_transform(poses, f"right_{lead}", lead),
        frame_T_lidar=_transform(poses, "frame_camera", "lidar"),
        frame_T_imu=_transform(poses, lead, "imu"),
    )


def time_shifts(found: CameraSet, chosen: dict[str, str], sizes: dict[str, Size], prefix: str = "") -> TimeShifts:
    """Works one side's offsets out from each camera's shift against the IMU. The right side's prefix is `right_`."""
    frame_role = f"{prefix}frame_camera"
    event_role = f"{prefix}event_camera"
    frame_shift_us = found.shifts_us.get(chosen.get(frame_role, ""))
    event_shift_us = found.shifts_us.get(chosen.get(event_role, ""))

    # The base camera is the event camera. A DAVIS has none of its own in the file, being calibrated on its frames.
    has_event_camera = event_role in sizes and event_role in chosen
    base_shift_us = event_shift_us if has_event_camera else frame_shift_us

    frame_offset_us = None
    if frame_shift_us is not None and event_shift_us is not None:
        frame_offset_us = frame_shift_us - event_shift_us
    return TimeShifts(frame_offset_us, imu_offset_us=None if base_shift_us is None else -base_shift_us)


def has_right_side(sizes: dict[str, Size]) -> bool:
    """Tells whether the recording is a stereo rig's."""
    return any(role.startswith("right") for role in sizes)


def _sensor_poses(found: CameraSet, chosen: dict[str, str]) -> dict[str, Array]:
    """Gives `sensor_T_reference` for each role, `lidar` and `imu`, as far as it is known."""
    poses = {}
    for role, name in chosen.items():
        if name in found.camera_T_reference:
            poses[role] = found.camera_T_reference[name]
    if found.reference_T_lidar is not None:
        poses["lidar"] = np.linalg.inv(found.reference_T_lidar)
    if found.reference_T_imu is not None:
        poses["imu"] = np.linalg.inv(found.reference_T_imu)
    return poses


def _transform(sensor_T_reference: dict[str, Array], dst: str, src: str) -> Array | None:
    """Gives `dst_T_src` for two sensors, or None unless both have a pose."""
    if dst not in sensor_T_reference or src not in sensor_T_reference:
        return None
    return sensor_T_reference[dst] @ np.linalg.inv(sensor_T_reference[src])


def _partner(role: str) -> str:
    """Gives the role of the other camera on the same side."""
    return role.replace("frame", "event") if "frame" in role else role.replace("event", "frame")


def _by_format(found: CameraSet, sizes: dict[str, Size], same_pixels: bool) -> dict[str, str]:
    """Chooses the cameras to which the file's format itself gives a role or a side."""
    chosen = {}
    for role, size in sizes.items():
        if offered := found.roles.get(role):
            fitting = (name for name in offered if name in found.cameras and found.cameras[name].fits(size))
            chosen[role] = next(fitting, offered[0])

    has_one_sensor_a_side = len(sizes) == 2 or same_pixels
    if found.stereo and has_right_side(sizes) and has_one_sensor_a_side:
        left, right = found.stereo
        for role in sizes:
            chosen[role] = right if role.startswith("right") else left
    return chosen


def _by_size(
    path: Path,
    found: CameraSet,
    role: str,
    sizes: dict[str, Size],
    chosen: dict[str, str],
    same_pixels: bool,
    notes: Notes,
) -> str | None:
    """Chooses the one camera of a role's size that is still free, and prefers a pinhole. It refuses to guess further.

    It gives None if the file's only camera does not fit, since that may be another role's.
    """
    has_several_cameras = len(found.cameras) > 1
    free = [camera for name, camera in found.cameras.items() if name not in chosen.values()]
    fitting = [camera for camera in free if camera.fits(sizes[role])]
    if not fitting:
        if has_several_cameras:
            raise _none_fits(path, found, role, sizes[role])
        return None

    likely = [camera for camera in fitting if camera.projection == "pinhole"] or fitting
    best = likely[0]
    rival_roles = [other for other in sizes if other not in chosen and best.fits(sizes[other])]
    if len(likely) > 1 or (len(rival_roles) > 1 and not same_pixels):
        example = f"path: {path.name}, {role}: {best.name}" if has_several_cameras else f"{role}: {path.name}"
        raise EvmillError(
            f"{path}: cannot tell which of its cameras is the {role}. Say so in sequence.yaml, as in "
            f"`calibration: {{{example}}}`."
        )

    if len(fitting) > 1:
        fitting_names = ", ".join(camera.name for camera in fitting)
        notes.unchecked(
            f"{path}: of {fitting_names}, the pinhole {best.name} is taken for the "
            f"{role}. `calibration: {{{role}: ...}}` names another."
        )
    return best.name


def _none_fits(path: Path, found: CameraSet, role: str, size: Size) -> EvmillError:
    """Builds the error for a file without a camera of a role's size."""
    held = []
    for name, camera in found.cameras.items():
        stated_size = f"{camera.size[0]}x{camera.size[1]}" if camera.size else "another size"
        held.append(f"{name} of {stated_size}")
    return EvmillError(
        f"{path} has no usable {size[0]}x{size[1]} camera for the recording's {role}, only "
        f"{', '.join(held)}. Use the calibration that was made at this size."
    )
