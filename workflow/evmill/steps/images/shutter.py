"""Finds how far each part of a frame must move, so that all rows of a rolling shutter show the sample's instant."""

from collections.abc import Iterator
from itertools import chain
from typing import Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.frame_moves import Shutter
from evmill.artifacts.sensors import RawFrames
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry.shutter import FLOW_SIDE, Shot, Unroller
from evmill.geometry.warp import grey, shrink
from evmill.steps.scopes import View
from evmill.threads import in_threads

_MOST_UNSEEN_SHARE = 0.05
"""The mask ends where more than this share of the samples would show something from outside the frame."""
_MOST_PERIODS = 2.5
"""A frame that is this many usual intervals away, or more, says too little about the motion."""


class ShutterSettings(StepSettings):
    """The time from a frame's first row to its last, or None to take the one that was measured from the events."""

    readout_us: int | None

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if its readout time is 0, or is neither stated nor measurable."""
        frames = view.cameras.frames
        if frames is None:
            return None
        is_measured = frames.readout_us is None and view.cameras.events
        return cls(readout_us=frames.readout_us) if frames.readout_us or is_measured else None


@step(View, version=1)
def shutter(frames: RawFrames, samples: Samples, settings: ShutterSettings, out: Shutter, task: Task) -> None:
    """Writes each sample's moves, and the mask of what stays in view. A global shutter gets neither."""
    readout_us = settings.readout_us or samples.info.read().get("readout_us", 0)
    out.info.write({"readout_us": readout_us})
    if not readout_us:
        return

    table = samples.table.read()
    numbers = table["frame"].tolist()
    unroller = Unroller(samples.calibration.read(), readout_us, frames.mask.read())

    def unroll(shots: tuple[Shot, list[Shot]]) -> tuple[Array, bool]:
        own, neighbours = shots
        return unroller.moves_px(own, neighbours), not neighbours

    unrolled = in_threads(unroll, _with_neighbours(frames, table), task.threads)
    times_unseen = np.zeros(unroller.shape)
    alone = 0
    with out.table.writer(len(numbers)) as writer:
        for frame, (moves_px, is_alone) in zip(numbers, task.counting(unrolled, len(numbers)), strict=True):
            writer.add(frame, out.packed(moves_px))
            times_unseen += ~unroller.seen_after(moves_px)
            alone += is_alone

    out.seen.write(times_unseen <= _MOST_UNSEEN_SHARE * len(numbers))
    if alone:
        task.notes.unchecked(f"{alone:,} frames have no other near them, so their rolling shutter is left as it is.")


def _with_neighbours(frames: RawFrames, table: dict[str, Array]) -> Iterator[tuple[Shot, list[Shot]]]:
    """Gives each sample's frame, with those just before and after it if they are near enough in time."""
    times_us = table["t_us"]
    reach_us = _MOST_PERIODS * np.median(np.diff(times_us)) if len(times_us) > 1 else 0
    shots = _small_shots(frames, table)

    before = None
    own = next(shots)
    for after in chain(shots, [None]):
        neighbours = [other for other in (before, after) if other and abs(other.t_us - own.t_us) < reach_us]
        yield own, neighbours
        before = own
        own = after or own


def _small_shots(frames: RawFrames, table: dict[str, Array]) -> Iterator[Shot]:
    """Gives each sample's frame, in grey and at the size on which its motion is measured."""
    pictures = frames.open().read(table["frame"], frames.halvings(FLOW_SIDE))
    for picture, t_us in zip(pictures, table["t_us"].tolist(), strict=True):
        yield Shot(shrink(grey(picture), FLOW_SIDE), t_us)
