"""Decides which way round a rig's grid is, and whether it keeps the lens."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.verdict import with_mapped_outlines
from evmill.calibration.mounting import StatedMounting
from evmill.calibration.targetless import match_scores
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration

_LEAST_KEPT_SHARE = 0.75
"""A lens stays on the grid if the undistorted image would hold less of the sensor's pixels."""
_CLEAR_LEAD = 0.15
"""The correlation by which the recording must prefer a calibration as it stands, to overrule the stated mounting."""


def as_recorded(
    side: Calibration, mounting: StatedMounting, evidence_of: Callable[[Calibration], Evidence | None]
) -> Calibration:
    """Gives a stated calibration in the cameras' raw pixels.

    No rigid transform can hold a mirror, so a file is taken to describe each picture after its `flip`, and the
    identity to hold after `turn` as well. That is dropped if the recording clearly fits the calibration as it stands.
    """
    is_identity = side.verdict.get("source") == "identity"
    undone = _identity_in_raw_pixels(side, mounting) if is_identity else _with_flips_undone(side, mounting)
    if undone is side or side.event_H_frame is None or undone.event_H_frame is None:
        return undone
    if is_identity and side.frame_camera and side.frame_camera.size != side.base_camera.size:
        return undone  # the identity cannot hold as it stands

    def score(reading: Calibration) -> float:
        evidence = evidence_of(reading)
        return match_scores(evidence, [reading.base_H_frame])[0] if evidence else 0

    return side if score(side) > score(undone) + _CLEAR_LEAD else undone


def with_grid(side: Calibration, mounting: StatedMounting, grid: str) -> Calibration:
    """Gives the calibration its grid. `grid` is the setting: `auto`, `undistorted` or `raw`."""
    base = side.base_camera
    may_keep_lens = base.has_intrinsics and base.is_distorted and grid != "undistorted"
    if may_keep_lens and (grid == "raw" or base.kept_share() < _LEAST_KEPT_SHARE):
        side = replace(side, is_wide=True, verdict=with_mapped_outlines(side.verdict, base.distort))
    return replace(side, orientation=_grid_orientation(side, mounting))


def _identity_in_raw_pixels(side: Calibration, mounting: StatedMounting) -> Calibration:
    """Gives the homography between the raw pictures, if they are the same once each is the right way round."""
    frame_camera = side.frame_camera
    event_camera = side.event_camera
    frames, events = mounting.orientations
    if not (frame_camera and event_camera) or frames == events:
        return side
    if frames.size(frame_camera.size) != events.size(event_camera.size):
        return side

    event_H_upright = np.linalg.inv(events.matrix(event_camera.size))
    return replace(side, event_H_frame=event_H_upright @ frames.matrix(frame_camera.size), event_T_frame=None)


def _with_flips_undone(side: Calibration, mounting: StatedMounting) -> Calibration:
    """Takes a calibration of the flipped pictures to the raw ones. One that holds a mirror already stays as it is."""
    frames, events = mounting.orientations
    if not (frames.flip or events.flip) or _holds_a_mirror(side):
        return side

    frame_camera = side.frame_camera and side.frame_camera.flipped(frames.flip)
    event_camera = side.event_camera and side.event_camera.flipped(events.flip)
    flipped = replace(side, frame_camera=frame_camera, event_camera=event_camera)
    if not (frame_camera and event_camera) or side.event_H_frame is None:
        return flipped

    raw_H_flipped = Orientation(events.flip).matrix(event_camera.size)
    flipped_H_raw = Orientation(frames.flip).matrix(frame_camera.size)
    return replace(flipped, event_H_frame=raw_H_flipped @ side.event_H_frame @ flipped_H_raw)


def _holds_a_mirror(side: Calibration) -> bool:
    if side.event_H_frame is not None and np.linalg.det(side.event_H_frame) < 0:
        return True
    return any(camera and camera.flip for camera in (side.frame_camera, side.event_camera))


def _grid_orientation(side: Calibration, mounting: StatedMounting) -> Orientation:
    """Gives the way round of the frames, unless only the events have a `flip` or a `turn`."""
    frames, events = mounting.orientations
    only_events_are_stated = mounting.frames is None and mounting.events is not None
    if side.frame_camera is None or only_events_are_stated:
        return events

    upright_H_base = frames.matrix(side.frame_camera.size) @ np.linalg.inv(side.base_H_frame)
    return Orientation.nearest(upright_H_base, side.base_camera.size)
