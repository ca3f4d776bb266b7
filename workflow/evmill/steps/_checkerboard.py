"""Calibrates every camera of a rig on recordings of a moving checkerboard."""

from dataclasses import replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.checkerboard import Board, Intrinsics, calibrate_camera, calibrate_pair
from evmill.errors import EvmillError
from evmill.events.intensity import Integrator
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.warp import grey
from evmill.steps._frames import frame_reader
from evmill.steps._inputs import filtered_events
from evmill.steps.job import Job
from evmill.storage.json_files import read_json
from evmill.storage.tables import read_table

_VIEWS = 40
_FADE_US = 1_000_000
_MOST_FOCAL_UNCERTAINTY = 0.02


def calibrate_on_board(job: Job, rig: Calibration) -> Calibration:
    across, down = job.params["board_corners"]
    board = Board((across, down), job.params["square_m"])
    try:
        left, left_lead = _side(job, board, rig, "left")
        if rig.right is None:
            return left
        right, right_lead = _side(job, board, rig.right, "right")
        right_T_left, error_px = calibrate_pair(board, left_lead, right_lead)
        _check(job, "the two sides", error_px)
    except EvmillError as error:
        raise EvmillError(
            f"The rig {job.name} cannot be calibrated on its checkerboard: {error}. Check `board_corners` "
            f"({across}x{down} inner corners), and keep the board moving and tilting through the whole view."
        ) from None
    verdict = left.verdict | {"stereo_error_px": round(error_px, 3)}
    return replace(left, right=right, right_T_left=right_T_left, verdict=verdict)


def _side(job: Job, board: Board, side: Calibration, name: str) -> tuple[Calibration, Intrinsics]:
    """Also returns the camera that ties this side to the other."""
    views: dict[str, dict[int, Array]] = {"frame_camera": {}, "event_camera": {}}
    for number in range(len(job.params["sources"])):
        for role, frame, corners in _sightings(job.part(f"{number}{name}."), board, job.part(f"{number}left.")):
            views[role][number << 32 | frame] = corners
    fits, verdict = {}, {"source": "checkerboard", "sequences": job.params["sources"]}
    for role in (role for role in views if getattr(side, role)):
        try:
            fit = fits[role] = calibrate_camera(board, views[role], getattr(side, role).size)
        except EvmillError as error:
            raise EvmillError(f"for the {name} {role.replace('_', ' ')}, {error}") from None
        _check(job, f"the {name} {role.replace('_', ' ')}", fit.error_px)
        if fit.focal_uncertainty > _MOST_FOCAL_UNCERTAINTY:
            raise EvmillError(f"the {name} {role}'s focal length is uncertain by {fit.focal_uncertainty:.0%}")
        verdict |= {f"{role}_views": len(fit.views), f"{role}_error_px": round(fit.error_px, 3)}
    side = replace(side, frame_camera=_camera(fits, "frame_camera"), event_camera=_camera(fits, "event_camera"))
    if side.frame_camera and side.event_camera:
        event_T_frame, error_px = calibrate_pair(board, fits["frame_camera"], fits["event_camera"])
        _check(job, f"the {name} pair", error_px)
        event_H_frame = homography_at_infinity(side.frame_camera, side.event_camera, event_T_frame)
        side = replace(side, event_T_frame=event_T_frame, event_H_frame=event_H_frame)
        verdict["pair_error_px"] = round(error_px, 3)
    return replace(side, verdict=verdict), next(iter(fits.values()))


def _camera(fits: dict[str, Intrinsics], role: str) -> Camera | None:
    return fits[role].camera if role in fits else None


def _check(job: Job, subject: str, error_px: float) -> None:
    if error_px > job.params["max_error_px"]:
        raise EvmillError(f"the reprojection error of {subject} is {error_px:.1f} px")


def _sightings(source: Job, board: Board, left: Job) -> list[tuple[str, int, Array]]:
    """Role, frame and corners. Both sides look at the same frames, or without frames at the left side's times."""
    if "frames" in source.inputs:
        if read_json(source.inputs["sync"] / "info.json")["method"] == "estimate":
            raise EvmillError("it needs an exact clock, but has `sync: estimate`")
        timed = read_table(source.inputs["sync"] / "frames.parquet")
        step = len(read_table(left.inputs["sync"] / "frames.parquet")["frame"]) // _VIEWS + 1
        frames, times_us = timed["frame"][::step], timed["t_us"][::step]
        images = {"frame_camera": map(grey, frame_reader(source).read(frames))}
    else:
        span = read_json(left.inputs["events"] / "info.json")
        frames, times_us, images = (
            np.arange(_VIEWS),
            np.linspace(span["start_us"], span["end_us"], _VIEWS).astype(int),
            {},
        )
    if "events" in source.inputs:
        store = filtered_events(source)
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
