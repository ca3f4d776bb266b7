"""Decides which way round a rig's grid is, and whether it keeps the lens."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evmill.calibration.evidence import Evidence
from evmill.calibration.targetless import match_scores
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import subdivided
from evmill.steps.align.rig_inputs import StatedMounting

_LEAST_KEPT_SHARE = 0.75
"""A lens stays on the grid if the undistorted image would hold less of the sensor's pixels."""
_CLEAR_LEAD = 0.15
"""Of correlation, by which the recording must prefer one reading of a calibration to the other."""


def as_recorded(
    side: Calibration, mounting: StatedMounting, evidence_of: Callable[[Calibration], Evidence | None]
) -> Calibration:
    """Gives a stated calibration in the cameras' raw pixels.

    No rigid transform can hold a mirror, so a file is taken to describe each picture after its `flip`, and the
    identity to hold after `turn` as well. That is dropped if the recording clearly fits the calibration as it stands.
    """
    undone = _with_mounting_undone(side, mounting)
    if undone is side or side.event_H_frame is None or undone.event_H_frame is None:
        return undone
    if side.verdict["source"] == "identity" and side.frame_camera and side.frame_camera.size != side.base_camera.size:
        return undone
    scores = []
    for reading in (side, undone):
        evidence = evidence_of(reading)
        scores.append(match_scores(evidence, [reading.base_H_frame])[0] if evidence else 0)
    return side if scores[0] > scores[1] + _CLEAR_LEAD else undone


def with_grid(side: Calibration, mounting: StatedMounting, grid: str) -> Calibration:
    """Gives the calibration its grid. `grid` is the setting: `auto`, `undistorted` or `raw`."""
    base = side.base_camera
    is_wide = base.has_intrinsics and base.is_distorted and grid != "undistorted"
    if is_wide and (grid == "raw" or base.kept_share() < _LEAST_KEPT_SHARE):
        side = replace(side, is_wide=True, verdict=side.verdict | _raw_outlines(side))
    return replace(side, orientation=_orientation(side, mounting))


def _with_mounting_undone(side: Calibration, mounting: StatedMounting) -> Calibration:
    frame, event = side.frame_camera, side.event_camera
    frames = mounting.frames or Orientation()
    events = mounting.events or Orientation()
    if side.verdict.get("source") == "identity":
        if frames == events or not (frame and event) or frames.size(frame.size) != events.size(event.size):
            return side
        event_H_frame = np.linalg.inv(events.matrix(event.size)) @ frames.matrix(frame.size)
        return replace(side, event_H_frame=event_H_frame, event_T_frame=None)
    is_mirrored = side.event_H_frame is not None and np.linalg.det(side.event_H_frame) < 0
    if is_mirrored or any(camera and camera.flip for camera in (frame, event)) or not (frames.flip or events.flip):
        return side
    frame = frame and frame.flipped(frames.flip)
    event = event and event.flipped(events.flip)
    flipped = replace(side, frame_camera=frame, event_camera=event)
    if not (frame and event) or side.event_H_frame is None:
        return flipped
    raw_H_flipped = Orientation(events.flip).matrix(event.size)
    flipped_H_raw = Orientation(frames.flip).matrix(frame.size)
    return replace(flipped, event_H_frame=raw_H_flipped @ side.event_H_frame @ flipped_H_raw)


def _orientation(side: Calibration, mounting: StatedMounting) -> Orientation:
    """Gives the way round of the frames, unless only the events have a `flip` or a `turn`."""
    if side.frame_camera is None or (mounting.frames is None and mounting.events is not None):
        return mounting.events or Orientation()
    upright_H_frame = (mounting.frames or Orientation()).matrix(side.frame_camera.size)
    upright_H_base = upright_H_frame @ np.linalg.inv(side.base_H_frame)
    return Orientation.nearest(upright_H_base, side.base_camera.size)


def _raw_outlines(side: Calibration) -> dict[str, list[list[float]]]:
    """Takes the verdict's outlines from undistorted pixels to raw ones."""
    outlines = {}
    for key in ("supported_outline", "trusted_outline"):
        if side.verdict.get(key):
            points = side.base_camera.distort(subdivided(np.array(side.verdict[key])))
            outlines[key] = points[np.isfinite(points).all(axis=1)].round(1).tolist()
    return outlines
