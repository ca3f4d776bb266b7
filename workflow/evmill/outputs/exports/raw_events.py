"""Reads, cleans and writes a run's events, for the layouts that hold events and not only pictures of them."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.geometry.transforms import inside, pixel_grid
from evmill.outputs.exports.blanking import could_hide_objects
from evmill.outputs.exports.view import ExportView, Run

_MARGIN_US = 50_000
"""Events are kept this long before a run's first frame and after its last, so that those frames have whole windows."""


def span_us(run: Run) -> tuple[int, int]:
    """Gives the start and the end of a run's exported events, on the event clock."""
    return run.first_us - _MARGIN_US, run.last_us + _MARGIN_US


def rectify_map(view: ExportView) -> Array:
    """Gives x and y on the grid for each pixel of the event sensor, in the shape (H, W, 2), or -1 where it has none."""
    return np.nan_to_num(_sensor_to_grid(view), nan=-1).astype(np.float32)


def labelled_sensor_area(view: ExportView) -> Array | None:
    """Marks the event sensor's pixels in which no box means no object, or gives None if that is next to all of them."""
    is_labelled, nearest = _nearest_grid_pixels(view)
    if view.unlabelled_area is not None:
        is_labelled &= ~view.unlabelled_area[nearest[..., 1], nearest[..., 0]]
    return is_labelled if could_hide_objects(~is_labelled) else None


def run_events(view: ExportView, run: Run, on_grid: bool = False) -> Iterator[Events]:
    """Gives a run's unfiltered events in chunks, in the sensor's pixels.

    With `on_grid`, each goes to the grid's nearest pixel, and those that miss the grid are dropped.
    """
    store = view.sequence.event_store(filtered=False)
    if not on_grid or view.sequence.calibration.grid_is_raw:
        yield from store.chunks(*span_us(run))
        return

    is_on_grid, nearest = _nearest_grid_pixels(view)
    for events in store.chunks(*span_us(run)):
        kept = events[is_on_grid[events.y, events.x]]
        view.notes.drop(view.sequence.name, len(events) - len(kept), "events", "they lie off the grid", quiet=True)
        x, y = nearest[kept.y, kept.x].T
        yield Events.of(kept.t, x, y, kept.p)


class RegionEraser:
    """Takes out the events in regions to ignore, which a detector would otherwise be taught as background.

    The events between two samples go by the regions of both.
    """

    def __init__(self, view: ExportView, run: Run) -> None:
        self._view = view
        self._frames = run.frames["frame"].tolist()
        self._t_us = run.frames["t_us"].to_numpy()
        self._is_on_grid, self._nearest = _nearest_grid_pixels(view)
        self.is_needed = any(view.regions_by_frame[frame] for frame in self._frames)

    def __call__(self, events: Events) -> Events:
        """Gives a chunk of the run's events, in the sensor's pixels, without those in the regions."""
        if not self.is_needed or not len(events):
            return events

        # Cut the chunk after each sample's instant. Each piece lies between the samples `next_row - 1` and `next_row`.
        first_row, end_row = np.searchsorted(self._t_us, events.t[[0, -1]]).tolist()
        cuts = np.searchsorted(events.t, self._t_us[first_row:end_row], "right")
        is_erased = np.zeros(len(events), bool)
        for next_row, (start, end) in enumerate(pairwise([0, *cuts, len(events)]), first_row):
            neighbours = self._frames[max(next_row - 1, 0) : next_row + 1]
            is_erased[start:end] = self._is_in_regions(events[start:end], neighbours)

        why = "they lie in regions to ignore, which this format cannot mark"
        self._view.notes.drop(self._view.sequence.name, int(is_erased.sum()), "events", why, quiet=True)
        return events[~is_erased]

    def _is_in_regions(self, events: Events, frames: list[int]) -> Array:
        """Tells for each event whether it lies in a region to ignore of any of these frames."""
        x, y = self._nearest[events.y, events.x].T
        is_inside = np.zeros(len(events), bool)
        for frame in frames:
            area = self._view.blank_area(frame, None)
            if area is not None:
                is_inside |= area[y, x] & self._is_on_grid[events.y, events.x]
        return is_inside


def write_dsec_events(view: ExportView, run: Run, folder: Path, erase: RegionEraser | None = None) -> None:
    """Writes events.h5 in the sensor's pixels, and rectify_map.h5, which takes those to the grid of the images."""
    start_us, end_us = span_us(run)
    folder.mkdir(parents=True)
    with new_file(folder / "events.h5") as file:
        writer = EventWriter(file, offset_us=start_us)
        for events in run_events(view, run):
            writer.append(erase(events) if erase else events)
        writer.finish(view.sequence.calibration.base_camera.size, end_us)
    with new_file(folder / "rectify_map.h5") as file:
        file.create_dataset("rectify_map", data=rectify_map(view), compression="gzip", track_times=False)


def _sensor_to_grid(view: ExportView) -> Array:
    """Gives x and y on the grid for each pixel of the event sensor, in the shape (H, W, 2)."""
    calibration = view.sequence.calibration
    return calibration.event_to_grid(pixel_grid(calibration.base_camera.size))


def _nearest_grid_pixels(view: ExportView) -> tuple[Array, Array]:
    """Tells for each pixel of the event sensor whether it lies on the grid, and gives its nearest x and y there."""
    points = _sensor_to_grid(view)
    is_on_grid = inside(points, view.size)
    points = np.where(is_on_grid[..., None], points, 0)
    return is_on_grid, np.floor(points + 0.5).astype(np.int32)
