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
"""The mask ends where more of the samples would show something from outside the frame."""
_MOST_PERIODS = 2.5
"""A frame further off than this says too little about the motion."""


class ShutterSettings(StepSettings):
    readout_us: int | None

    @classmethod
    def of(cls, view: View) -> Self | None:
        frames = view.cameras.frames
        may_roll = frames and (frames.readout_us or (frames.readout_us is None and view.cameras.events))
        return cls(readout_us=frames.readout_us) if frames and may_roll else None


@step(View, version=1)
def shutter(frames: RawFrames, samples: Samples, settings: ShutterSettings, out: Shutter, task: Task) -> None:
    readout_us = settings.readout_us or samples.info.read().get("readout_us", 0)
    out.info.write({"readout_us": readout_us})
    if not readout_us:
        return
    table = samples.table.read()
    count = len(table["frame"])
    unroller = Unroller(samples.calibration.read(), readout_us, frames.mask.read())
    unseen = np.zeros(unroller.shape)
    alone = 0
    made = in_threads(lambda work: (unroller.moves_px(*work), work[1]), _with_neighbours(frames, table), task.threads)
    with out.table.writer(count) as writer:
        for frame, (moves_px, neighbours) in zip(table["frame"].tolist(), task.counting(made, count), strict=True):
            writer.add(frame, out.packed(moves_px))
            unseen += ~unroller.seen_after(moves_px)
            alone += not neighbours
    out.seen.write(unseen <= _MOST_UNSEEN_SHARE * count)
    if alone:
        task.notes.unchecked(f"{alone:,} frames have no other near them, so their rolling shutter is left as it is.")


def _with_neighbours(frames: RawFrames, table: dict[str, Array]) -> Iterator[tuple[Shot, list[Shot]]]:
    """Gives each sample's frame, and those just before and after it."""
    pictures = frames.open().read(table["frame"], frames.halvings(FLOW_SIDE))
    times_us = table["t_us"].tolist()
    shots = (Shot(shrink(grey(picture), FLOW_SIDE), t_us) for picture, t_us in zip(pictures, times_us, strict=True))
    reach_us = _MOST_PERIODS * np.median(np.diff(times_us)) if len(times_us) > 1 else 0
    before, own = None, next(shots)
    for after in chain(shots, [None]):
        yield own, [other for other in (before, after) if other and abs(other.t_us - own.t_us) < reach_us]
        before, own = own, after or own
