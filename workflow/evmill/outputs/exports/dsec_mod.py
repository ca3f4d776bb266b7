"""DSEC-MOD: moving objects as one class, both as the dataset is published and as RENet's code loads it."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.events.representations import NO_EVENT, grey, red_and_blue
from evmill.events.windows import anchored
from evmill.geometry.warp import EventWarp
from evmill.inputs.frames.images import sparse_png
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.raw_events import RegionEraser, write_dsec_events
from evmill.outputs.exports.view import ExportView, Run, link, recoded, write

_FOLDERS = {"train": "training", "val": "validation", "test": "testing"}
_RANGES_US = {"Event-images": 15_000, "Event-images_30ms": 30_000, "Event-images_50ms": 50_000}


def write_sequence(view: ExportView, out: Path) -> Summary:
    videos = []
    for run in view.runs():
        name, rows = f"{_FOLDERS[run.split]}/{run.name}", _rows(view, run)
        write_dsec_events(view, run, out / name / "events" / "left", RegionEraser(view, run))
        write(out / name / "timestamps.txt", "".join(f"{t_us}\n" for t_us in run.frames["t_us"]))
        for number, data in enumerate(view.images(run.frames, "rgb"), 1):
            image = out / name / "rgb_calib" / f"{number:06d}.png"
            write(image, recoded(data, ".png"))
            link(image, out / "RGB-images" / name / image.name)
            lines = (" ".join(f"{value:.2f}" for value in row[2:]) + "\n" for row in rows[rows[:, 1] == number])
            write(out / name / "gt_bb" / f"{number:06d}.txt", "".join(lines))
        _write_event_images(view, run, out, name)
        videos.append({"name": name, "split": run.split, "frames": len(run.frames), "tubes": _tubes(rows)})
    return {"videos": videos, "resolution": view.size[::-1]}


def write_index(index: Index, out: Path) -> None:
    """RENet knows train and test alone, so a second file has val in the place of test."""
    for file, scored in (("DSEC-GT.pkl", "test"), ("DSEC-GT-val.pkl", "val")):
        content: dict[str, Any] = {"labels": ["Moving"], "gttubes": {}, "nframes": {}, "resolution": {}}
        content |= {"train_videos": [[]], "test_videos": [[]]}
        for summary in index.summaries.values():
            for video in (video for video in summary["videos"] if video["split"] in ("train", scored)):
                name = video["name"]
                content["gttubes"][name] = {0: [np.array(tube, np.float32) for tube in video["tubes"]]}
                content["nframes"][name], content["resolution"][name] = video["frames"], tuple(summary["resolution"])
                content["train_videos" if video["split"] == "train" else "test_videos"][0].append(name)
        data = io.BytesIO()
        _AnyNumpyPickler(data, 4).dump(content)
        write(out / file, data.getvalue())


class _AnyNumpyPickler(pickle.Pickler):
    """NumPy 2 pickles an array under a module that NumPy 1 lacks. `numpy.array` is in both."""

    def reducer_override(self, value: Any) -> Any:
        return (np.array, (value.tolist(), value.dtype.name)) if isinstance(value, np.ndarray) else NotImplemented


def _write_event_images(view: ExportView, run: Run, out: Path, name: str) -> None:
    """RENet's generator is not published. These are centred on the exposure, as its shortest range is."""
    store, warp = view.sequence.event_store(), EventWarp(view.sequence.calibration)
    for number, (frame, t_us) in enumerate(zip(run.frames["frame"], run.frames["t_us"], strict=True), 1):
        events = store.window(*anchored(t_us, max(_RANGES_US.values()), "middle"))
        area = view.blank_area(frame, view.unlabelled_area)
        for folder, range_us in _RANGES_US.items():
            image = warp(grey(events.between(*anchored(t_us, range_us, "middle")), store.size), NO_EVENT)
            if area is not None:
                image[area] = NO_EVENT
            write(out / folder / name / f"{number:06d}.png", sparse_png(red_and_blue(image)))


def _rows(view: ExportView, run: Run) -> Array:
    """Track, frame from 1, and the corners x1, y1, x2, y2 of each moving box."""
    rows = [
        (box.track_id, number, box.left, box.top, box.left + box.w, box.top + box.h)
        for number, frame in enumerate(run.frames["frame"].tolist(), 1)
        for box in view.boxes_by_frame[frame]
        if box.moving
    ]
    return np.array(rows, np.float64).reshape(-1, 6)


def _tubes(rows: Array) -> list[Array]:
    """A tube has no gap."""
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    breaks = np.flatnonzero((np.diff(rows[:, 0]) != 0) | (np.diff(rows[:, 1]) != 1)) + 1
    return [tube[:, 1:].round(2) for tube in np.split(rows, breaks) if len(tube)]
