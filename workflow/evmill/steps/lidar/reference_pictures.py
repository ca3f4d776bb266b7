"""Reads the frames from which a reference depth is estimated. Dark ones are improved with their events first."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.representations import signed_sum, voxel_grid
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.lidar.enhancer import OnnxEnhancer
from evmill.lidar.night import NightFusion, brightened
from evmill.steps.pictures import frame_drawers

_DARK_LEVEL = 60
"""A sequence is dark if its frames' mean grey level, from 0 to 255, is no higher than this."""
_PROBED_FRAMES = 5
"""That level is the median over up to this many frames, spread over the sequence."""
_LONE_PERIOD_US = 50_000
"""A sequence of one frame has no period, so an enhancer gets the events of this long before it."""


@dataclass(frozen=True)
class PictureInputs:
    """The inputs that show what one view saw."""

    samples: Samples
    frames: RawFrames
    events: FilteredEvents | None


def reference_pictures(inputs: PictureInputs, night_fusion: str, enhancer: list[Path], task: Task) -> Iterator[Array]:
    """Gives the samples' BGR frames on the grid. `night_fusion` says when they count as dark.

    Dark frames go through the enhancer's model if there is one, and are otherwise fused with their events.
    """
    numbers = inputs.samples.table.read()["frame"]
    warp = FrameWarp(inputs.samples.calibration.read())
    frames = (draw().on_grid for draw in frame_drawers(inputs.frames, numbers, warp))

    probed = frame_drawers(inputs.frames, numbers[:: len(numbers) // _PROBED_FRAMES + 1], warp)
    level = float(np.median([draw().on_grid[warp.seen].mean() for draw in probed]))
    if night_fusion == "never" or (night_fusion == "auto" and level > _DARK_LEVEL):
        return frames
    if enhancer:
        return _enhanced(frames, inputs, enhancer[0], task)
    if inputs.events:
        return _fused(frames, inputs.samples, inputs.events, level, task)
    return frames


def _fused(
    frames: Iterator[Array], samples: Samples, events: FilteredEvents, level: float, task: Task
) -> Iterator[Array]:
    """Fuses the frames with their events, and brightens them from their mean grey `level`."""
    table = samples.table.read()
    store = events.open()
    warp = EventWarp(samples.calibration.read())

    def event_sum(start_us: int, end_us: int) -> Array:
        return warp(signed_sum(store.window(start_us, end_us), store.size))

    fusion = NightFusion(event_sum)
    task.notes.remark("Events were fused into the dark frames before the reference depth was estimated.")
    for frame, t_us, exposure_us in zip(frames, table["t_us"].tolist(), table["exposure_us"].tolist(), strict=True):
        yield brightened(fusion.in_colour(frame, t_us, exposure_us), level)


def _enhanced(frames: Iterator[Array], inputs: PictureInputs, weights: Path, task: Task) -> Iterator[Array]:
    """Runs a model on each frame, with the events since the frame before if it takes them."""
    model = OnnxEnhancer(weights, task.threads)
    if model.bins and inputs.events is None:
        raise EvmillError(f"{weights} takes events, and {task.name} has none. Remove `lidar.night_weights`.")
    store = inputs.events.open() if inputs.events else None
    warp = EventWarp(inputs.samples.calibration.read())

    times_us = inputs.samples.table.read()["t_us"].tolist()
    period_us = int(np.median(np.diff(times_us))) if len(times_us) > 1 else _LONE_PERIOD_US
    windows_us = pairwise([times_us[0] - period_us, *times_us])
    task.notes.remark(f"The dark frames went through {weights.name} before the reference depth was estimated.")
    for frame, (start_us, end_us) in zip(frames, windows_us, strict=True):
        voxels = None
        if store is not None and model.bins:
            planes = voxel_grid(store.window(start_us, end_us), store.size, start_us, end_us, model.bins)
            voxels = np.array([warp(plane) for plane in planes])
        yield model(frame, voxels)
