"""Finds a moving checkerboard in the recordings of a rig, and has every camera calibrated on it."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.sensors import FilteredEvents
from evmill.calibration.board.board_rig import BoardCalibrator
from evmill.calibration.board.checkerboard import Board, Views
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.intensity import Integrator
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import grey
from evmill.steps.align.rig_inputs import CalibratingSequence, RigFootage, RigSettings

_VIEWS = 40
"""The board is looked for at this many instants of each sequence at most. Neighbouring frames would add little."""
_FADE_US = 1_000_000
"""The time constant with which the picture that is integrated from events fades, so that its errors do not pile up."""


def calibrate_on_board(
    sequences: list[CalibratingSequence], rig: Calibration, settings: RigSettings, task: Task
) -> Calibration:
    """Gives the rig with the intrinsics of all its cameras and the poses between them."""
    board = Board(settings.board_corners, settings.square_m or 0)
    calibrator = BoardCalibrator(
        board=board,
        find_views=partial(_find_views, sequences, board),
        mountings=settings.mountings,
        max_error_px=settings.max_error_px,
        sequences=settings.sources,
    )
    try:
        return calibrator.calibrate(rig)
    except EvmillError as error:
        across, down = board.corners
        raise EvmillError(
            f"The rig {task.name} cannot be calibrated on its checkerboard: {error}. Check `board_corners` "
            f"({across}x{down} inner corners), and keep the board moving and tilting through the whole view."
        ) from None


def _find_views(sequences: list[CalibratingSequence], board: Board, side: str) -> dict[str, Views]:
    """Gives one side's views of the board in all the sequences, by role."""
    views: dict[str, dict[int, Array]] = {"frame_camera": {}, "event_camera": {}}
    for number, sequence in enumerate(sequences):
        footage = sequence.side(side)
        frames, times_us = _instants(footage, sequence.left)
        for role, pictures in _pictures(footage, frames, times_us).items():
            for frame, picture in zip(frames.tolist(), pictures, strict=True):
                corners = board.find(picture)
                if corners is not None:
                    views[role][number << 32 | frame] = corners  # the sequences' frames must not share a number
    return dict(views)


def _instants(footage: RigFootage, left: RigFootage) -> tuple[Array, Array]:
    """Gives the numbers and the times of the instants at which the board is looked for.

    Both sides look at the same frames, or without frames at the left side's times.
    """
    if not footage.frames:
        assert left.events
        span = left.events.stored.info.read()
        return np.arange(_VIEWS), np.linspace(span["start_us"], span["end_us"], _VIEWS).astype(int)

    assert footage.sync
    if footage.sync.info.read()["method"] == "estimate":
        raise EvmillError("it needs an exact clock, but has `sync: estimate`")
    table = footage.timed()
    stride = len(left.timed()["frame"]) // _VIEWS + 1
    return table["frame"][::stride], table["t_us"][::stride]


def _pictures(footage: RigFootage, frames: Array, times_us: Array) -> dict[str, Iterable[Array]]:
    """Gives each camera's grey pictures of the instants, by role. They are read only as they are used."""
    pictures: dict[str, Iterable[Array]] = {}
    if footage.frames:
        pictures["frame_camera"] = map(grey, footage.frames.open().read(frames))
    if footage.events:
        pictures["event_camera"] = _integrated(footage.events, times_us)
    return pictures


def _integrated(events: FilteredEvents, times_us: Array) -> Iterator[Array]:
    """Yields a grey picture at each of some rising times, integrated from all events before it."""
    store = events.open()
    integrator = Integrator(store.size, _FADE_US)
    start_us = store.start_us
    for end_us in times_us.tolist():
        for chunk in store.chunks(start_us, end_us):
            integrator.add(chunk)
        yield integrator.image(end_us)
        start_us = end_us
