"""Writes DSEC-MOD's layout of moving objects as one class, both as it is published and as RENet's code loads it."""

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
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.raw_events import RegionEraser, write_dsec_events
from evmill.outputs.exports.view import ExportView, Run, link, recoded, write
from evmill.outputs.plain_text import as_lines

_SPLIT_FOLDERS = {"train": "training", "val": "validation", "test": "testing"}
_WINDOWS_US = {"Event-images": 15_000, "Event-images_30ms": 30_000, "Event-images_50ms": 50_000}
"""The folders of RENet's three kinds of event image, with the time that each image covers."""
_PICKLE_PROTOCOL = 4
"""A fixed protocol gives the same bytes with any version of Python."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes each run as a video, with its events, frames, boxes and event images."""
    videos = []
    for run in view.runs():
        name = f"{_SPLIT_FOLDERS[run.split]}/{run.name}"
        rows = _moving_boxes(view, run)
        write_dsec_events(view, run, out / name / "events" / "left", RegionEraser(view, run))
        write(out / name / "timestamps.txt", as_lines(run.frames["t_us"]))
        _write_frames(view, run, out, name)
        _write_boxes(rows, len(run.frames), out / name / "gt_bb")
        _write_event_images(view, run, out, name)
        videos.append({"name": name, "split": run.split, "frames": len(run.frames), "tubes": _tubes(rows)})
    return {"videos": videos, "resolution": view.size[::-1]}


def write_index(index: Index, out: Path) -> None:
    """Writes RENet's ground truth. RENet knows train and test alone, so a second file has val in the place of test."""
    for name, scored_split in (("DSEC-GT.pkl", "test"), ("DSEC-GT-val.pkl", "val")):
        data = io.BytesIO()
        _AnyNumpyPickler(data, _PICKLE_PROTOCOL).dump(_ground_truth(index, scored_split))
        write(out / name, data.getvalue())


class _AnyNumpyPickler(pickle.Pickler):
    """Pickles arrays as calls of `numpy.array`. NumPy 2 would name a module that NumPy 1 lacks."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return np.array, (value.tolist(), value.dtype.name)
        return NotImplemented


def _ground_truth(index: Index, scored_split: str) -> dict[str, Any]:
    """Gives the dictionary that RENet loads, with the train split's videos and those of one other split."""
    tubes = {}
    frame_counts = {}
    resolutions = {}
    names: dict[str, list[str]] = {"train": [], scored_split: []}
    for summary in index.summaries.values():
        for video in summary["videos"]:
            if video["split"] not in names:
                continue
            name = video["name"]
            names[video["split"]].append(name)
            tubes[name] = {0: [np.array(tube, np.float32) for tube in video["tubes"]]}  # by class
            frame_counts[name] = video["frames"]
            resolutions[name] = tuple(summary["resolution"])
    return {
        "labels": ["Moving"],
        "gttubes": tubes,
        "nframes": frame_counts,
        "resolution": resolutions,
        "train_videos": [names["train"]],
        "test_videos": [names[scored_split]],
    }


def _write_frames(view: ExportView, run: Run, out: Path, name: str) -> None:
    """Writes the frames where DSEC-MOD has them, and links them to where RENet looks."""
    for number, data in enumerate(view.images(run.frames, "rgb"), 1):
        image = out / name / "rgb_calib" / f"{number:06d}.png"
        write(image, recoded(data, ".png"))
        link(image, out / "RGB-images" / name / image.name)


def _write_boxes(rows: Array, frame_count: int, folder: Path) -> None:
    """Writes a file for each frame, with the corners of one box a line. `rows` are those of `_moving_boxes`."""
    numbers = rows[:, 1]
    corners = rows[:, 2:]
    for number in range(1, frame_count + 1):
        lines = []
        for x1, y1, x2, y2 in corners[numbers == number]:
            lines.append(f"{x1:.2f} {y1:.2f} {x2:.2f} {y2:.2f}")
        write(folder / f"{number:06d}.txt", as_lines(lines))


def _write_event_images(view: ExportView, run: Run, out: Path, name: str) -> None:
    """Writes each frame's three event images, red and blue on white.

    RENet's generator is not published. These are centred on the exposure, as its shortest window is.
    """
    store = view.sequence.event_store()
    to_grid = EventWarp(view.sequence.calibration)
    longest_us = max(_WINDOWS_US.values())

    instants = zip(run.frames["frame"], run.frames["t_us"], strict=True)
    for number, (frame, t_us) in enumerate(instants, 1):
        events = store.window(*anchored(t_us, longest_us, "middle"))
        blank_area = view.blank_area(frame, view.unlabelled_area)
        for folder, window_us in _WINDOWS_US.items():
            window = events.between(*anchored(t_us, window_us, "middle"))
            image = to_grid(grey(window, store.size), NO_EVENT)
            if blank_area is not None:
                image[blank_area] = NO_EVENT
            write(out / folder / name / f"{number:06d}.png", sparse_png(red_and_blue(image)))


def _moving_boxes(view: ExportView, run: Run) -> Array:
    """Gives a row for each moving box: its track, its frame's number from 1, and its corners x1, y1, x2, y2."""
    rows = []
    for number, frame in enumerate(run.frames["frame"].tolist(), 1):
        for box in view.boxes_by_frame[frame]:
            if box.moving:
                rows.append((box.track_id, number, box.left, box.top, box.left + box.w, box.top + box.h))
    return np.array(rows, np.float64).reshape(-1, 6)


def _tubes(rows: Array) -> list[Array]:
    """Divides the rows of `_moving_boxes` into tubes, without the track ids. A tube is a track's unbroken part."""
    by_track_and_frame = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    is_new_track = np.diff(by_track_and_frame[:, 0]) != 0
    follows_gap = np.diff(by_track_and_frame[:, 1]) != 1
    tubes = np.split(by_track_and_frame, np.flatnonzero(is_new_track | follows_gap) + 1)
    return [tube[:, 1:].round(2) for tube in tubes if len(tube)]
