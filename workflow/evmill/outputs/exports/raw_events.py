"""The parts that layouts with raw events share."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.geometry.boxes import map_boxes
from evmill.geometry.transforms import inside, pixel_grid
from evmill.inputs.boxes.class_tables import TABLES
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.inputs.boxes.records import EDGE
from evmill.outputs.exports.blanking import could_hide_objects
from evmill.outputs.exports.view import ExportView, Run, track_classes, write

LEAD_US = 50_000
"""Events are kept this long before a run's first frame and after its last, for its windows."""

BOX_RECORD = np.dtype(
    {
        "names": ["t", "x", "y", "w", "h", "class_id", "track_id", "class_confidence"],
        "formats": ["<i8", "<f4", "<f4", "<f4", "<f4", "<u4", "<u4", "<f4"],
        "offsets": [0, 8, 12, 16, 20, 24, 28, 32],
        "itemsize": 40,
    }
)
"""Prophesee's layout. DSEC's readers go by the same field names."""

_OTHER_NAMES = {
    "pedestrian": ("person",),
    "rider": ("cyclist", "motorcyclist"),
    "truck": ("lorry",),
    "motorcycle": ("motorbike",),
    "two wheeler": ("bicycle", "motorcycle", "motorbike"),
}


def span_us(run: Run) -> tuple[int, int]:
    return run.first_us - LEAD_US, run.last_us + LEAD_US


def grid_pixels(view: ExportView) -> tuple[Array, Array]:
    """For each pixel of the event sensor, whether it lies on the grid, and its nearest x and y there."""
    calibration = view.sequence.calibration
    places = calibration.event_to_grid(pixel_grid(calibration.base_camera.size))
    is_seen = inside(places, view.size)
    return is_seen, np.floor(np.where(is_seen[..., None], places, 0) + 0.5).astype(np.int32)


def labelled_sensor_area(view: ExportView) -> Array | None:
    """True for the event sensor's pixels in which no box means no object; None if that is next to all of them."""
    is_seen, places = grid_pixels(view)
    if view.unlabelled_area is not None:
        is_seen &= ~view.unlabelled_area[places[..., 1], places[..., 0]]
    return is_seen if could_hide_objects(~is_seen) else None


def run_events(view: ExportView, run: Run, on_grid: bool = False) -> Iterator[Events]:
    """Unfiltered. On the grid, each goes to the nearest pixel, and those outside are dropped."""
    store = view.sequence.event_store(filtered=False)
    if not on_grid or view.sequence.calibration.grid_is_raw:
        yield from store.chunks(*span_us(run))
        return
    is_seen, places = grid_pixels(view)
    for events in store.chunks(*span_us(run)):
        kept = events[is_seen[events.y, events.x]]
        view.notes.drop(view.sequence.name, len(events) - len(kept), "events", "they lie off the grid", quiet=True)
        x, y = places[kept.y, kept.x].T
        yield Events.of(kept.t, x, y, kept.p)


class RegionEraser:
    """Takes out the events in regions to ignore, which a detector would otherwise be taught as background.

    The events between two samples go by the regions of both.
    """

    def __init__(self, view: ExportView, run: Run) -> None:
        self._view = view
        self._frames = run.frames["frame"].tolist()
        self._t_us = run.frames["t_us"].to_numpy()
        self.is_needed = any(view.regions_by_frame[frame] for frame in self._frames)
        self._is_seen, self._places = grid_pixels(view)

    def __call__(self, events: Events) -> Events:
        if not self.is_needed or not len(events):
            return events
        is_erased = np.zeros(len(events), bool)
        first, last = np.searchsorted(self._t_us, events.t[[0, -1]]).tolist()
        starts = np.concatenate([[0], np.searchsorted(events.t, self._t_us[first:last], "right"), [len(events)]])
        for row, (start, end) in enumerate(pairwise(starts), first):
            own = events[start:end]
            x, y = self._places[own.y, own.x].T
            for frame in self._frames[max(row - 1, 0) : row + 1]:
                if (area := self._view.blank_area(frame, None)) is not None:
                    is_erased[start:end] |= area[y, x] & self._is_seen[own.y, own.x]
        why = "they lie in regions to ignore, which this format cannot mark"
        self._view.notes.drop(self._view.sequence.name, int(is_erased.sum()), "events", why, quiet=True)
        return events[~is_erased]


def write_dsec_events(view: ExportView, run: Run, folder: Path, erase: RegionEraser | None = None) -> None:
    """Writes events.h5 in raw pixels, and rectify_map.h5, which takes them to the grid of the images."""
    calibration = view.sequence.calibration
    folder.mkdir(parents=True)
    with new_file(folder / "events.h5") as file:
        writer = EventWriter(file, offset_us=span_us(run)[0])
        for events in run_events(view, run):
            writer.append(erase(events) if erase else events)
        writer.finish(calibration.base_camera.size, span_us(run)[1])
    with new_file(folder / "rectify_map.h5") as file:
        file.create_dataset("rectify_map", data=rectify_map(view), compression="gzip", track_times=False)


def rectify_map(view: ExportView) -> Array:
    calibration = view.sequence.calibration
    return np.nan_to_num(calibration.event_to_grid(pixel_grid(calibration.base_camera.size)), nan=-1).astype(np.float32)


def class_numbers(classes: list[str], table: str) -> tuple[list[str], dict[str, int]]:
    """A format's own table, followed by the classes that it lacks, and each of the dataset's classes' number in it."""
    names, numbers = list(TABLES[table]), {}
    for label in classes:
        plain = label.lower().replace("_", " ").replace("-", " ")
        own = next((name for name in TABLES[table] if plain in (name, *_OTHER_NAMES.get(name, ()))), label)
        if own not in names:
            names.append(own)
        numbers[label] = names.index(own)
    return names, numbers


def write_box_records(view: ExportView, run: Run, table: str, path: Path, origin_us: int = 0) -> None:
    """The run's boxes in the event sensor's raw pixels, by time."""
    calibration, frames = view.sequence.calibration, run.frames[run.frames["labelled"]]
    boxes = view.boxes[view.boxes["frame"].isin(frames["frame"])]
    names, numbers = class_numbers(view.sequence.classes, table)
    for label in sorted(set(boxes["label"])):
        if numbers[label] >= len(TABLES[table]):
            view.notes.holds(
                f"The {table} table has no class {label}, so it has the number {numbers[label]}, as classes.txt says. "
                "Add it to the table of the tool that reads it."
            )
    raw = map_boxes(calibration.grid_to_event, boxes[["x", "y", "w", "h"]].to_numpy())
    records = np.zeros(len(boxes), BOX_RECORD)
    records["t"], records["track_id"] = boxes["t_us"] - origin_us, boxes["track_id"]
    records["x"], records["y"], records["w"], records["h"] = (raw + np.array([EDGE, EDGE, 0, 0])).T
    records["class_id"] = [numbers[label] for label in boxes["label"]]
    records["class_confidence"] = boxes["confidence"]
    instants = [(t_us - origin_us, t_us) for t_us in frames["t_us"].tolist()]
    companion = Companion("event", calibration.base_camera.size, names, instants, track_classes(boxes))
    write(companion_path(path), companion.text())
    np.save(path, records)
