"""Which camera of a file is which camera of the recording, and the calibration that follows."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.cameras import CameraSet

ROLES = ("frame_camera", "event_camera", "right_frame_camera", "right_event_camera")


def choose_cameras(
    path: Path, found: CameraSet, names: dict[str, str], sizes: dict[str, Size], same_pixels: bool, notes: Notes
) -> dict[str, str]:
    """Each role's camera: as named, as the layout has it, or the only one of the right size."""
    chosen = _by_layout(found, sizes, same_pixels) | {role: name for role, name in names.items() if role in sizes}
    for role, name in chosen.items():
        if name not in found.cameras:
            raise EvmillError(f"{path} has no camera {name} for `{role}`, only {', '.join(found.cameras)}.")
        if role == "frame_camera" and role not in names and found.cameras[name].size is None and len(found.cameras) > 2:
            notes.unchecked(
                f"{path}: the frames are taken to be {name}'s. `calibration: {{{role}: ...}}` names another."
            )
    for role in sizes:
        if role in chosen or (same_pixels and _partner(role) in chosen and not found.roles.get(role)):
            continue
        if fitting := _by_size(path, found, role, sizes, chosen, same_pixels, notes):
            chosen[role] = fitting
    if sizes and not chosen:
        raise _none_fits(path, found, list(sizes)[-1], sizes)
    return chosen


def assemble(found: CameraSet, chosen: dict[str, str], sizes: dict[str, Size], notes: Notes) -> Calibration:
    cameras = {role: found.cameras[name].checked(sizes[role], notes) for role, name in chosen.items()}
    poses = {role: found.camera_T_reference.get(name) for role, name in chosen.items()}
    for sensor, reference_T_sensor in (("lidar", found.reference_T_lidar), ("imu", found.reference_T_imu)):
        poses[sensor] = None if reference_T_sensor is None else np.linalg.inv(reference_T_sensor)

    def between(dst: str, src: str) -> Array | None:
        dst_T_reference, src_T_reference = poses.get(dst), poses.get(src)
        if dst_T_reference is None or src_T_reference is None:
            return None
        return dst_T_reference @ np.linalg.inv(src_T_reference)

    def side(prefix: str) -> Calibration:
        frame, event = (prefix + role for role in ROLES[:2])
        frame_offset_us, imu_offset_us = time_offsets(found, chosen, sizes, prefix)
        return Calibration(
            cameras.get(frame),
            cameras.get(event),
            event_T_frame=between(event, frame),
            time_offset_us=frame_offset_us or 0,
            imu_offset_us=imu_offset_us,
        )

    for doubt in found.doubts:
        notes.unchecked(doubt)
    lead = "frame_camera" if "frame_camera" in chosen else "event_camera"
    return replace(
        side(""),
        right=side("right_"),
        right_T_left=between(f"right_{lead}", lead),
        frame_T_lidar=between("frame_camera", "lidar"),
        frame_T_imu=between(lead, "imu"),
    )


def time_offsets(
    found: CameraSet, chosen: dict[str, str], sizes: dict[str, Size], prefix: str = ""
) -> tuple[int | None, int | None]:
    """What takes a frame's stamp, and an IMU's, to the base camera's clock."""
    frame_us, event_us = (found.shifts_us.get(chosen.get(prefix + role, "")) for role in ROLES[:2])
    base_us = event_us if f"{prefix}event_camera" in sizes else frame_us
    if base_us is None and f"{prefix}event_camera" not in chosen:
        base_us = frame_us  # a DAVIS, which was calibrated on its frames
    frame_offset_us = None if frame_us is None or event_us is None else frame_us - event_us
    return frame_offset_us, None if base_us is None else -base_us


def _partner(role: str) -> str:
    return role.replace("frame", "event") if "frame" in role else role.replace("event", "frame")


def _by_layout(found: CameraSet, sizes: dict[str, Size], same_pixels: bool) -> dict[str, str]:
    chosen = {}
    for role, size in sizes.items():
        if offered := found.roles.get(role):
            fitting = (name for name in offered if name in found.cameras and found.cameras[name].fits(size))
            chosen[role] = next(fitting, offered[0])
    is_stereo = any(role.startswith("right") for role in sizes)
    if found.stereo and is_stereo and (len(sizes) == 2 or same_pixels):
        chosen |= {role: found.stereo[role.startswith("right")] for role in sizes}
    return chosen


def _by_size(
    path: Path, found: CameraSet, role: str, sizes: dict[str, Size], chosen: dict[str, str], same: bool, notes: Notes
) -> str | None:
    free = [camera for name, camera in found.cameras.items() if name not in chosen.values()]
    fitting = [camera for camera in free if camera.fits(sizes[role])]
    if not fitting:
        if len(found.cameras) > 1:
            raise _none_fits(path, found, role, sizes)
        return None
    likely = [camera for camera in fitting if camera.projection == "pinhole"] or fitting
    rivals = [other for other in sizes if other not in chosen and likely[0].fits(sizes[other])]
    if len(likely) > 1 or (len(rivals) > 1 and not same):
        example = f"path: {path.name}, {role}: {likely[0].name}" if len(found.cameras) > 1 else f"{role}: {path.name}"
        raise EvmillError(
            f"{path}: cannot tell which of its cameras is the {role}. Say so in sequence.yaml, as in "
            f"`calibration: {{{example}}}`."
        )
    if len(fitting) > 1:
        notes.unchecked(
            f"{path}: of {', '.join(camera.name for camera in fitting)}, the pinhole {likely[0].name} is taken for the "
            f"{role}. `calibration: {{{role}: ...}}` names another."
        )
    return likely[0].name


def _none_fits(path: Path, found: CameraSet, role: str, sizes: dict[str, Size]) -> EvmillError:
    held = (
        f"{name} of {c.size[0]}x{c.size[1]}" if c.size else f"{name} of another size"
        for name, c in found.cameras.items()
    )
    return EvmillError(
        f"{path} has no usable {sizes[role][0]}x{sizes[role][1]} camera for the recording's {role}, only "
        f"{', '.join(held)}. Use the calibration that was made at this size."
    )
