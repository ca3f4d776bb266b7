"""Calibrates every camera of a rig on recordings of a moving checkerboard."""

from dataclasses import replace
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.checkerboard import (
    Board,
    Intrinsics,
    Views,
    calibrate_camera,
    calibrate_pair,
    flipped_views,
    mounting_between,
)
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.intensity import Integrator
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.warp import grey
from evmill.steps.align.rig_inputs import CalibratingSequence, RigFootage, RigSettings

_VIEWS = 40
_FADE_US = 1_000_000
_MOST_FOCAL_UNCERTAINTY = 0.02


def calibrate_on_board(
    sources: list[CalibratingSequence], rig: Calibration, settings: RigSettings, task: Task
) -> Calibration:
    across, down = settings.board_corners
    board = Board((across, down), settings.square_m or 0)
    try:
        left, left_lead = _side(sources, settings, board, rig, "left", None)
        if rig.right is None:
            return left
        right, right_lead = _side(sources, settings, board, rig.right, "right", left_lead)
        right_T_left, error_px = calibrate_pair(board, left_lead, right_lead)
        _check(settings, "the two sides", error_px)
    except EvmillError as error:
        raise EvmillError(
            f"The rig {task.name} cannot be calibrated on its checkerboard: {error}. Check `board_corners` "
            f"({across}x{down} inner corners), and keep the board moving and tilting through the whole view."
        ) from None
    verdict = left.verdict | {"stereo_error_px": round(error_px, 3)}
    return replace(left, right=right, right_T_left=right_T_left, verdict=verdict)


def _side(
    sources: list[CalibratingSequence],
    settings: RigSettings,
    board: Board,
    side: Calibration,
    name: str,
    lead: Intrinsics | None,
) -> tuple[Calibration, Intrinsics]:
    """Calibrates one side, and also gives the camera that ties it to the other.

    The rig's first camera is the `lead`. It mirrors only if its `flip` says so, and the others are held against it.
    """
    views: dict[str, dict[int, Array]] = {"frame_camera": {}, "event_camera": {}}
    for number, source in enumerate(sources):
        for role, frame, corners in _sightings(source.side(name), board, source.left):
            views[role][number << 32 | frame] = corners
    mounting = settings.mountings[name]
    fits, cameras = {}, {}
    verdict: dict[str, Any] = {"source": "checkerboard", "sequences": settings.sources}
    for role, stated in (("frame_camera", mounting.frames), ("event_camera", mounting.events)):
        if (camera := getattr(side, role)) is None:
            continue
        flip = mounting_between(board, lead.views, views[role]).flip if lead else (stated or Orientation()).flip
        subject = f"the {name} {role.replace('_', ' ')}"
        fit = fits[role] = _intrinsics(board, flipped_views(views[role], camera.size, flip), camera.size, subject)
        _check(settings, subject, fit.error_px)
        cameras[role] = fit.camera.flipped(flip)
        lead = fits.get("frame_camera", lead or fit)
        verdict |= {f"{role}_views": len(fit.views), f"{role}_error_px": round(fit.error_px, 3)}
    side = replace(side, frame_camera=cameras.get("frame_camera"), event_camera=cameras.get("event_camera"))
    if side.frame_camera and side.event_camera:
        event_T_frame, error_px = calibrate_pair(board, fits["frame_camera"], fits["event_camera"])
        _check(settings, f"the {name} pair", error_px)
        event_H_frame = homography_at_infinity(side.frame_camera, side.event_camera, event_T_frame)
        side = replace(side, event_T_frame=event_T_frame, event_H_frame=event_H_frame)
        verdict["pair_error_px"] = round(error_px, 3)
    return replace(side, verdict=verdict), next(iter(fits.values()))


def _intrinsics(board: Board, views: Views, size: Size, subject: str) -> Intrinsics:
    try:
        fit = calibrate_camera(board, views, size)
    except EvmillError as error:
        raise EvmillError(f"for {subject}, {error}") from None
    if fit.focal_uncertainty > _MOST_FOCAL_UNCERTAINTY:
        raise EvmillError(f"the focal length of {subject} is uncertain by {fit.focal_uncertainty:.0%}")
    return fit


def _check(settings: RigSettings, subject: str, error_px: float) -> None:
    if error_px > settings.max_error_px:
        raise EvmillError(f"the reprojection error of {subject} is {error_px:.1f} px")


def _sightings(source: RigFootage, board: Board, left: RigFootage) -> list[tuple[str, int, Array]]:
    """Role, frame and corners. Both sides look at the same frames, or without frames at the left side's times."""
    if source.frames:
        assert source.sync and left.sync
        if source.sync.info.read()["method"] == "estimate":
            raise EvmillError("it needs an exact clock, but has `sync: estimate`")
        timed = source.timed()
        step = len(left.timed()["frame"]) // _VIEWS + 1
        frames, times_us = timed["frame"][::step], timed["t_us"][::step]
        images = {"frame_camera": map(grey, source.frames.open().read(frames))}
    else:
        assert left.events
        span = left.events.stored.info.read()
        frames, images = np.arange(_VIEWS), {}
        times_us = np.linspace(span["start_us"], span["end_us"], _VIEWS).astype(int)
    if source.events:
        store = source.events.open()
        integrator, starts_us = Integrator(store.size, _FADE_US), [store.start_us, *times_us[:-1].tolist()]

        def reconstruct(start_us: int, end_us: int) -> Array:
            for events in store.chunks(start_us, end_us):
                integrator.add(events)
            return integrator.image(end_us)

        images["event_camera"] = map(reconstruct, starts_us, times_us.tolist())
    found = [
        (role, int(frame), board.find(image))
        for role in images
        for frame, image in zip(frames, images[role], strict=True)
    ]
    return [(role, frame, corners) for role, frame, corners in found if corners is not None]
