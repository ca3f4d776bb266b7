"""Draws further pictures and arrays of the events at each sample, as params.yaml chooses them."""

from typing import Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import Representations
from evmill.artifacts.publishing import ShownEvents
from evmill.artifacts.storage.event_store import EventStore
from evmill.config.images import Representation
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events import representations as draw
from evmill.events.windows import anchored
from evmill.geometry.warp import EventWarp
from evmill.inputs.frames.images import pack_array, sparse_png
from evmill.steps.scopes import View

_PICTURE_KINDS = ("grey", "polarity")
"""These are stored as PNG files, and the other kinds as arrays."""

_Windows = list[tuple[int, int]]
"""The start and end, in microseconds, of each window that one sample's representation shows."""


class RepresentationsSettings(StepSettings):
    """The `representations` of params.yaml, by the names of their folders."""

    representations: dict[str, Representation]

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if none is asked for."""
        wanted = {entry.folder: entry for entry in view.params.representations}
        return cls(representations=wanted) if wanted else None


@step(View, version=3)
def representations(
    events: ShownEvents, samples: Samples, settings: RepresentationsSettings, out: Representations, task: Task
) -> None:
    """Writes a table for each representation, with one row a sample."""
    store = events.open()
    table = samples.table.read()
    frames = table["frame"].tolist()
    warp = EventWarp(samples.calibration.read())

    for name, entry in settings.representations.items():
        all_windows = _windows_of_samples(name, entry, table, task)
        column = "image" if entry.kind in _PICTURE_KINDS else "array"
        incomplete = 0
        with out.images(name).writer(len(frames), [column]) as writer:
            for frame, windows in zip(frames, task.counting(all_windows, len(frames)), strict=True):
                starts_us, ends_us = zip(*windows, strict=True)
                start_us = min(starts_us)
                end_us = max(ends_us)
                if start_us < store.start_us or end_us > store.end_us:
                    incomplete += 1
                writer.add(frame, start_us, end_us, _encoded(entry, store, windows, warp))
        if incomplete:
            task.notes.remark(
                f"`{name}`: the windows of {incomplete:,} samples reach past the first or the last event."
            )


def _windows_of_samples(name: str, entry: Representation, table: dict[str, Array], task: Task) -> list[_Windows]:
    """Gives each sample's windows, and refuses a representation that needs an exposure which is not known."""
    times_us = table["t_us"].tolist()
    period_us = int(np.median(np.diff(times_us))) if len(times_us) > 1 else 0
    follows_exposure = entry.kind == "ranges" and not entry.ranges_ms
    if follows_exposure and not (table["exposure_us"].all() and period_us):
        raise EvmillError(
            f"{task.name}: the representation `{name}` follows the exposure, which is not known. Set "
            "`frames: {exposure_us: ..., stamp: ...}` in sequence.yaml, or its `ranges_ms` in params.yaml."
        )
    samples = zip(times_us, table["exposure_us"].tolist(), strict=True)
    return [_windows(entry, t_us, exposure_us, period_us) for t_us, exposure_us in samples]


def _windows(entry: Representation, t_us: int, exposure_us: int, period_us: int) -> _Windows:
    """Gives one sample's windows. Only the kind `ranges` has more than one."""
    if entry.kind != "ranges":
        return [anchored(t_us, round(entry.window_ms * 1000), entry.anchor or "end")]
    if entry.ranges_ms:
        lengths_us = [round(length_ms * 1000) for length_ms in entry.ranges_ms]
    else:
        lengths_us = [exposure_us, 2 * exposure_us, period_us]
    return [anchored(t_us, length_us, entry.anchor or "middle") for length_us in lengths_us]


def _encoded(entry: Representation, store: EventStore, windows: _Windows, warp: EventWarp) -> bytes:
    """Draws one sample's representation on the grid, and gives it as a PNG or a packed array."""
    if entry.kind in _PICTURE_KINDS:
        raw = draw.grey(store.window(*windows[0]), store.size)
        image = warp(raw, draw.NO_EVENT)
        return sparse_png(image if entry.kind == "grey" else draw.red_and_blue(image))

    planes = _raw_planes(entry, store, windows)
    *leading, height, width = planes.shape
    warped = np.stack([warp(plane) for plane in planes.reshape(-1, height, width)])
    return pack_array(warped.reshape(*leading, *warped.shape[-2:]))


def _raw_planes(entry: Representation, store: EventStore, windows: _Windows) -> Array:
    """Draws a representation that is an array, as (..., height, width) in the sensor's own pixels."""
    size = store.size
    if entry.kind == "ranges":
        return np.stack([draw.counts(store.window(*window), size) for window in windows])

    start_us, end_us = windows[0]
    events = store.window(start_us, end_us)
    match entry.kind:
        case "time_surface":
            return draw.time_surface(events, size, end_us, entry.decay_ms * 1000)
        case "voxel_grid":
            return draw.voxel_grid(events, size, start_us, end_us, entry.bins)
        case "histogram":
            return draw.histogram(events, size, start_us, end_us, entry.bins)
        case _:
            return draw.counts(events, size)
