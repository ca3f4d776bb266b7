"""DSEC-MOD: moving objects as one class, frame by frame and as the tubes that RENet's code loads."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.dataset.reader import Dataset
from evmill.exports.raw_events import write_dsec_events
from evmill.exports.view import Choice, Run, View, recoded, write

NEEDS = ("event_camera", "frame_camera", "left")
_FOLDERS = {"train": "training", "val": "validation", "test": "testing"}


def write_sequence(view: View, out: Path) -> None:
    for run in view.runs():
        folder, rows = out / _FOLDERS[run.split] / run.name, _rows(view, run)
        write_dsec_events(view, run, folder / "events" / "left")
        write(folder / "timestamps.txt", "".join(f"{t_us}\n" for t_us in run.frames["t_us"]))
        for number, data in enumerate(view.images(run.frames, "rgb"), 1):
            write(folder / "rgb_calib" / f"{number:06d}.png", recoded(data, ".png"))
            lines = (" ".join(f"{value:.2f}" for value in row[2:]) + "\n" for row in rows[rows[:, 1] == number])
            write(folder / "gt_bb" / f"{number:06d}.txt", "".join(lines))


def write_index(dataset: Dataset, choice: Choice, out: Path) -> None:
    content: dict[str, Any] = {"labels": ["Moving"], "gttubes": {}, "nframes": {}, "resolution": {}}
    content |= {f"{split}_videos": [[]] for split in _FOLDERS}
    for view in (View(dataset.sequence(name), choice) for name in dataset.sequences):
        calibration = view.sequence.calibration
        runs = view.runs() if calibration.event_camera and calibration.frame_camera else []
        for run in runs:
            name = run.name if len(runs) == 1 else f"{_FOLDERS[run.split]}/{run.name}"
            rows = _rows(view, run)
            rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
            breaks = np.flatnonzero((np.diff(rows[:, 0]) != 0) | (np.diff(rows[:, 1]) != 1)) + 1  # a tube has no gap
            content["gttubes"][name] = {
                0: [tube[:, 1:].astype(np.float32) for tube in np.split(rows, breaks) if len(tube)]
            }
            content["nframes"][name], content["resolution"][name] = len(run.frames), view.size[::-1]
            content[f"{run.split}_videos"][0].append(name)
    write(out / "DSEC-GT.pkl", pickle.dumps(content, 4))


def _rows(view: View, run: Run) -> Array:
    """Track, frame from 1, and the corners x1, y1, x2, y2 of each moving box."""
    rows = [
        (box.track_id, number, box.left, box.top, box.left + box.w, box.top + box.h)
        for number, frame in enumerate(run.frames["frame"].tolist(), 1)
        for box in view.boxes_by_frame[frame]
        if box.moving
    ]
    return np.array(rows, np.float64).reshape(-1, 6)
