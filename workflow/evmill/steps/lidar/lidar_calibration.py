"""Holds each sequence's `frame_T_lidar` and its LiDAR's clock against its frames and events."""

from typing import Annotated, Self

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.lidar import LidarCalibration
from evmill.config.calibration import Mask
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.geometry.transforms import rigid
from evmill.lidar.mounting.check import MountingFinding, Tolerance, check_mounting
from evmill.lidar.mounting.cues import Viewpoints
from evmill.lidar.mounting.plausibility import extrinsic_fault
from evmill.steps.lidar.clouds import CloudInputs, CloudWindow, raw_points
from evmill.steps.lidar.placement import Placement, PlacingSettings, on_lidar_clock, place_lidar
from evmill.steps.lidar.sightings import CameraInputs, sightings_of
from evmill.steps.scopes import Sequence

_FINE = Tolerance(turn_deg=0.3, offset_us=5000)
"""The tolerance with `lidar.refine`, where the stated mounting is only a guess."""


class LidarCalibrationSettings(PlacingSettings):
    """The settings of the check of the LiDAR's mounting."""

    trust_extrinsic: bool
    refine: bool
    follows_rig: bool
    """True if it starts from what the rig's first sequence has refined."""
    has_mask: bool
    """True if a mask has hidden points by the stated mounting, which therefore cannot be changed."""

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        source = sequence.manifest.lidar
        if source is None:
            return None
        params = sequence.params.lidar
        follows_rig = params.refine and sequence is not sequence.rig.sources[0]
        has_mask = any(view.cameras.mask != Mask() for view in sequence.views)
        return cls.taking(source, params, follows_rig=follows_rig, has_mask=has_mask)


@step(Sequence, version=6)
def lidar_calibration(
    clouds: CloudInputs,
    cameras: CameraInputs,
    rigs: Annotated[
        LidarCalibration | None, At(lambda sequence: sequence.rig.sources[0]), When(lambda own: own.follows_rig)
    ],
    settings: LidarCalibrationSettings,
    out: LidarCalibration,
    task: Task,
) -> None:
    """Writes the verdict on the LiDAR's mounting, and its correction. `rigs` is that of the rig's first sequence."""
    stated = place_lidar(cameras.samples.calibration.read(), None, task)
    if not settings.trust_extrinsic:
        _refuse_implausible(stated, clouds, task)
    inherited = None if settings.has_mask else rigs
    placement = stated.corrected(inherited)

    times_us = on_lidar_clock(cameras.samples, settings, inherited)
    sightings = list(sightings_of(CloudWindow(clouds, 1), times_us, placement, cameras))
    viewpoints = Viewpoints(lidar_m=placement.grid_T_lidar[:3, 3], frames_m=placement.grid_T_frame[:3, 3])
    tolerance = _FINE if settings.refine and not settings.has_mask else Tolerance()
    finding = check_mounting(sightings, placement.camera, viewpoints, tolerance, task.threads)

    best = placement.frame_T_lidar @ _as_lidar_turn(finding.turn_deg, placement)
    is_applied = finding.end == "mended" and not settings.has_mask
    _tell(finding, is_applied, best, task)

    frame_T_lidar = best if is_applied else placement.frame_T_lidar
    correction = np.eye(4)
    if is_applied or inherited:
        # Stated on the LiDAR's side, one correction serves both cameras of a stereo rig.
        correction = np.linalg.inv(stated.frame_T_lidar) @ frame_T_lidar
    inherited_us = inherited.info.read()["offset_us"] if inherited else 0
    unapplied_deg = np.zeros(3) if is_applied else np.abs(finding.turn_deg)
    out.info.write(
        {
            "end": "off" if finding.end == "mended" and not is_applied else finding.end,
            "frame_T_lidar": frame_T_lidar,
            "lidar_correction": correction,
            "angle_deg": round(float(np.linalg.norm(finding.turn_deg)), 3) if is_applied else 0,
            "offset_us": finding.offset_us + inherited_us,
            "error_deg": np.hypot(unapplied_deg, finding.doubt_deg).round(3),
            "score": round(finding.score, 3),
        }
    )


def _refuse_implausible(placement: Placement, clouds: CloudInputs, task: Task) -> None:
    """Stops at a `frame_T_lidar` that the middle sweep shows to be absurd, or to be its own inverse."""
    store = clouds.sweeps.open()
    middle = len(store) // 2
    points = raw_points(store, middle).points
    up = clouds.poses.ups()[middle]
    if fault := extrinsic_fault(placement.camera, placement.grid_T_frame, placement.frame_T_lidar, points, up):
        raise EvmillError(
            f"{task.name}: {fault}. It must take LiDAR points to the camera's axes (x right, y down, z forward), in "
            "metres; is it inverted? If it is right, set `lidar: {trust_extrinsic: true}` in sequence.yaml."
        )


def _as_lidar_turn(turn_deg: Array, placement: Placement) -> Array:
    """Gives a turn in the grid camera's axes as a transform in the LiDAR's."""
    rotvec = np.radians(turn_deg @ placement.grid_T_lidar[:3, :3])
    return rigid(cv2.Rodrigues(rotvec)[0])


def _tell(finding: MountingFinding, is_applied: bool, best: Array, task: Task) -> None:
    """Notes what the finding means for the user. A wrong mounting that is not mended stops the sequence."""
    angle_deg = np.linalg.norm(finding.turn_deg)
    fault = f"{task.name}: its LiDAR has turned by about {angle_deg:.1f} degrees in its mount, as the pictures show"
    if is_applied:
        task.notes.mended(f"The LiDAR was turned by {angle_deg:.2f} degrees, so that it meets the pictures.")
    elif finding.end == "mended":
        task.notes.stop(
            "mounting",
            f"{fault}, so its `mask` would hide the wrong points. Give it a `rig` of its own, whose calibration has "
            f"`frame_T_lidar: {best.round(5).tolist()}`.",
        )
    elif finding.end == "off":
        task.notes.stop(
            "mounting",
            f"{fault}, but they do not show exactly how. Calibrate `frame_T_lidar` again, and give the sequence a "
            "`rig` of its own if others were recorded before the change.",
        )
    elif finding.end == "unchecked":
        task.notes.unchecked("The pictures can neither confirm nor refute `frame_T_lidar`.")
    if finding.offset_us:
        task.notes.mended(f"The cameras' times on the LiDAR's clock were moved by {finding.offset_us / 1000:+.0f} ms.")
