"""The parts that layouts with raw events share."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events
from evmill.exports.view import Run, View
from evmill.formats.boxes.box_files import EDGE
from evmill.geometry.boxes import map_boxes
from evmill.geometry.transforms import inside, pixel_grid
from evmill.storage.event_store import EventWriter, new_file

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


def span_us(run: Run) -> tuple[int, int]:
    return int(run.frames["t_us"].iloc[0]) - LEAD_US, int(run.frames["t_us"].iloc[-1]) + LEAD_US


def run_events(view: View, run: Run, on_grid: bool = False) -> Iterator[Events]:
    """Unfiltered. On the grid, each goes to the nearest pixel, and those outside are dropped."""
    store, calibration = view.sequence.event_store(filtered=False), view.sequence.calibration
    if not on_grid or calibration.grid_name.startswith("raw"):
        yield from store.chunks(*span_us(run))
        return
    places = calibration.event_to_grid(pixel_grid(store.size))
    is_seen, places = inside(places, view.size), np.floor(np.nan_to_num(places) + 0.5).astype(np.int32)
    for events in store.chunks(*span_us(run)):
        events = events[is_seen[events.y, events.x]]
        x, y = places[events.y, events.x].T
        yield Events.of(events.t, x, y, events.p)


def write_dsec_events(view: View, run: Run, folder: Path) -> None:
    """events.h5 in raw pixels, and rectify_map.h5, which takes them to the grid of the images."""
    calibration = view.sequence.calibration
    folder.mkdir(parents=True)
    with new_file(folder / "events.h5") as file:
        writer = EventWriter(file, offset_us=span_us(run)[0])
        for events in run_events(view, run):
            writer.append(events)
        writer.finish(calibration.base_camera.size)
    places = np.nan_to_num(calibration.event_to_grid(pixel_grid(calibration.base_camera.size)), nan=-1)
    with new_file(folder / "rectify_map.h5") as file:
        file.create_dataset("rectify_map", data=places.astype(np.float32), compression="gzip", track_times=False)


def box_records(view: View, run: Run, origin_us: int = 0) -> Array:
    """The run's boxes in the event sensor's raw pixels, by time."""
    boxes = view.boxes[view.boxes["frame"].isin(run.frames["frame"])]
    raw = map_boxes(view.sequence.calibration.grid_to_event, boxes[["x", "y", "w", "h"]].to_numpy())
    records = np.zeros(len(boxes), BOX_RECORD)
    records["t"], records["track_id"] = boxes["t_us"] - origin_us, boxes["track_id"]
    records["x"], records["y"], records["w"], records["h"] = (raw + np.array([EDGE, EDGE, 0, 0])).T
    records["class_id"] = [view.sequence.classes.index(label) for label in boxes["label"]]
    records["class_confidence"] = boxes["confidence"]
    return records
