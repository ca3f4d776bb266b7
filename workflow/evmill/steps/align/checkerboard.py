"""Calibrates every camera of a rig on recordings of a moving checkerboard."""

from dataclasses import replace
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.calibration.checkerboard import Board, Intrinsics, calibrate_camera, calibrate_pair
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.intensity import Integrator
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.warp import grey
from evmill.steps.align.rig_inputs import Footage, RigSettings, Source

_VIEWS = 40
_FADE_US = 1_000_000
_MOST_FOCAL_UNCERTAINTY = 0.02


def calibrate_on_board(sources: list[Source], rig: Calibration, settings: RigSettings, task: Task) -> Calibration:
    across, down = settings.board_corners
    board = Board((across, down), settings.square_m or 0)
    try:
        left, left_lead = _side(sources, settings, board, rig, "left")
        if rig.right is None:
            return left
        right, right_lead = _side(sources, settings, board, rig.right, "right")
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
    sources: list[Source], settings: RigSettings, board: Board, side: Calibration, name: str
) -> tuple[Calibration, Intrinsics]:
    """Also returns the camera that ties this side to the other."""
    views: dict[str, dict[int, Array]] = {"frame_camera": {}, "event_camera": {}}
    for number, source in enumerate(sources):
        for role, frame, corners in _sightings(source.side(name), board, source.left):
            views[role][number << 32 | frame] = corners
    fits = {}
    verdict: dict[str, Any] = {"source": "checkerboard", "sequences": settings.sources}
    for role in (role for role in views if getattr(side, role)):
        try:
            fit = fits[role] = calibrate_camera(board, views[role], getattr(side, role).size)
        except EvmillError as error:
            raise EvmillError(f"for the {name} {role.replace('_', ' ')}, {error}") from None
        _check(settings, f"the {name} {role.replace('_', ' ')}", fit.error_px)
        if fit.focal_uncertainty > _MOST_FOCAL_UNCERTAINTY:
            raise EvmillError(f"the {name} {role}'s focal length is uncertain by {fit.focal_uncertainty:.0%}")
        verdict |= {f"{role}_views": len(fit.views), f"{role}_error_px": round(fit.error_px, 3)}
    side = replace(side, frame_camera=_camera(fits, "frame_camera"), event_camera=_camera(fits, "event_camera"))
    if side.frame_camera and side.event_camera:
        event_T_frame, error_px = calibrate_pair(board, fits["frame_camera"], fits["event_camera"])
        _check(settings, f"the {name} pair", error_px)
        event_H_frame = homography_at_infinity(side.frame_camera, side.event_camera, event_T_frame)
        side = replace(side, event_T_frame=event_T_frame, event_H_frame=event_H_frame)
        verdict["pair_error_px"] = round(error_px, 3)
    return replace(side, verdict=verdict), next(iter(fits.values()))


def _camera(fits: dict[str, Intrinsics], role: str) -> Camera | None:
    return fits[role].camera if role in fits else None


def _check(settings: RigSettings, subject: str, error_px: float) -> None:
    if error_px > settings.max_error_px:
        raise EvmillError(f"the reprojection error of {subject} is {error_px:.1f} px")


def _sightings(source: Footage, board: Board, left: Footage) -> list[tuple[str, int, Array]]:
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
