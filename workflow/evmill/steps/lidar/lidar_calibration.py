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
from evmill.geometry.transforms import rigid
from evmill.lidar.mounting.check import MountingFinding, Tolerance, check_mounting
from evmill.lidar.mounting.cues import Viewpoints
from evmill.steps.lidar.clouds import Clouds, CloudWindow
from evmill.steps.lidar.placement import Placement, PlacingSettings, check_plausible, on_lidar_clock, place_lidar
from evmill.steps.lidar.sightings import CameraInputs, sightings_of
from evmill.steps.scopes import Sequence

_FINE = Tolerance(turn_deg=0.3, offset_us=5000)
"""With `lidar.refine`, the stated mounting is only a guess."""


class LidarCalibrationSettings(PlacingSettings):
    trust_extrinsic: bool
    refine: bool
    follows_rig: bool
    """It starts from what the rig's first sequence has refined."""
    has_mask: bool

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        if (source := sequence.manifest.lidar) is None:
            return None
        params = sequence.params.lidar
        follows_rig = params.refine and sequence is not sequence.rig.sources[0]
        has_mask = any(view.cameras.mask != Mask() for view in sequence.views)
        return cls.taking(source, params, follows_rig=follows_rig, has_mask=has_mask)


@step(Sequence, version=5)
def lidar_calibration(
    clouds: Clouds,
    cameras: CameraInputs,
    rigs: Annotated[
        LidarCalibration | None, At(lambda sequence: sequence.rig.sources[0]), When(lambda own: own.follows_rig)
    ],
    settings: LidarCalibrationSettings,
    out: LidarCalibration,
    task: Task,
) -> None:
    stated = place_lidar(cameras.samples.calibration.read(), None, task)
    if not settings.trust_extrinsic:
        check_plausible(stated, clouds, task)
    if settings.has_mask:
        rigs = None
    placement = stated.corrected(rigs)
    times_us = on_lidar_clock(cameras.samples, settings, rigs)
    sightings = list(sightings_of(CloudWindow(clouds, 1), times_us, placement, cameras))
    viewpoints = Viewpoints(placement.grid_T_lidar[:3, 3], placement.grid_T_frame[:3, 3])
    tolerance = _FINE if settings.refine and not settings.has_mask else Tolerance()
    finding = check_mounting(sightings, placement.camera, viewpoints, tolerance)

    best = placement.frame_T_lidar @ _as_lidar_turn(finding.turn_deg, placement)
    is_applied = finding.end == "mended" and not settings.has_mask
    _tell(finding, is_applied, best, task)
    frame_T_lidar = best if is_applied else placement.frame_T_lidar
    left_deg = np.zeros(3) if is_applied else np.abs(finding.turn_deg)
    out.info.write(
        {
            "end": "mended" if is_applied else {"mended": "off"}.get(finding.end, finding.end),
            "frame_T_lidar": frame_T_lidar,
            # Stated on the LiDAR's side, one correction serves both cameras of a stereo rig.
            "lidar_correction": np.linalg.inv(stated.frame_T_lidar) @ frame_T_lidar
            if is_applied or rigs
            else np.eye(4),
            "angle_deg": round(float(np.linalg.norm(finding.turn_deg)), 3) if is_applied else 0,
            "offset_us": finding.offset_us + (rigs.info.read()["offset_us"] if rigs else 0),
            "error_deg": np.hypot(left_deg, finding.doubt_deg).round(3),
            "score": round(finding.score, 3),
        }
    )


def _as_lidar_turn(turn_deg: Array, placement: Placement) -> Array:
    """Gives a turn in the grid camera's axes as a transform in the LiDAR's."""
    return rigid(cv2.Rodrigues(np.radians(turn_deg @ placement.grid_T_lidar[:3, :3]))[0])


def _tell(finding: MountingFinding, is_applied: bool, best: Array, task: Task) -> None:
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
