"""Further pictures of the events at each sample, as params.yaml chooses them."""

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


class RepresentationsSettings(StepSettings):
    representations: dict[str, Representation]

    @classmethod
    def of(cls, view: View) -> Self | None:
        wanted = {entry.folder: entry for entry in view.params.representations}
        return cls(representations=wanted) if wanted else None


@step(View, version=3)
def representations(
    events: ShownEvents, samples: Samples, settings: RepresentationsSettings, out: Representations, task: Task
) -> None:
    store, table, calibration = events.open(), samples.table.read(), samples.calibration.read()
    warp = EventWarp(calibration)
    period_us = int(np.median(np.diff(table["t_us"]))) if len(table["t_us"]) > 1 else 0
    for name, entry in settings.representations.items():
        if entry.kind == "ranges" and not entry.ranges_ms and not (table["exposure_us"].all() and period_us):
            raise EvmillError(
                f"{task.name}: the representation `{name}` follows the exposure, which is not known. Set "
                "`frames: {exposure_us: ..., stamp: ...}` in sequence.yaml, or its `ranges_ms` in params.yaml."
            )
        is_picture, partial = entry.kind in ("grey", "polarity"), 0
        column = "image" if is_picture else "array"
        with out.images(name).writer(len(table["frame"]), [column]) as writer:
            rows = zip(*(table[key].tolist() for key in ("frame", "t_us", "exposure_us")), strict=True)
            for frame, t_us, exposure_us in task.counting(rows, len(table["frame"])):
                windows = _windows(entry, t_us, exposure_us, period_us)
                start_us, end_us = min(start for start, _ in windows), max(end for _, end in windows)
                partial += start_us < store.start_us or end_us > store.end_us
                array = _draw(entry, store, windows, warp)
                writer.add(frame, start_us, end_us, sparse_png(array) if is_picture else pack_array(array))
        if partial:
            task.notes.remark(f"`{name}`: the windows of {partial:,} samples reach past the first or the last event.")


def _windows(entry: Representation, t_us: int, exposure_us: int, period_us: int) -> list[tuple[int, int]]:
    if entry.kind != "ranges":
        return [anchored(t_us, round(entry.window_ms * 1000), entry.anchor or "end")]
    lengths_us = [round(ms * 1000) for ms in entry.ranges_ms or ()] or [exposure_us, 2 * exposure_us, period_us]
    return [anchored(t_us, length_us, entry.anchor or "middle") for length_us in lengths_us]


def _draw(entry: Representation, store: EventStore, windows: list[tuple[int, int]], warp: EventWarp) -> Array:
    events, size, (start_us, end_us) = store.window(*windows[0]), store.size, windows[0]
    match entry.kind:
        case "grey" | "polarity":
            image = warp(draw.grey(events, size), draw.NO_EVENT)
            return image if entry.kind == "grey" else draw.red_and_blue(image)
        case "counts":
            planes = draw.counts(events, size)
        case "time_surface":
            planes = draw.time_surface(events, size, end_us, entry.decay_ms * 1000)
        case "voxel_grid":
            planes = draw.voxel_grid(events, size, start_us, end_us, entry.bins)
        case "histogram":
            planes = draw.histogram(events, size, start_us, end_us, entry.bins)
        case _:
            planes = np.stack([draw.counts(store.window(*window), size) for window in windows])
    warped = np.stack([warp(plane) for plane in planes.reshape(-1, *planes.shape[-2:])])
    return warped.reshape(*planes.shape[:-2], *warped.shape[-2:])
