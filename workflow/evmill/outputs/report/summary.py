"""Measures all that the report and the card say of one view, so that they need to open nothing else of it."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence

Summary = dict[str, Any]
"""The figures of one view, which are stored as JSON."""

SIZE_EDGES_PX = (0, 8, 16, 32, 64, 128, 256)
"""The lower edges of the bins of box sizes. A box's size is the side of a square of its area."""
NO_SPLIT = "none"

_TIMELINE_BINS = 100
"""A timeline has at most this many bins, so that a summary stays small however long its sequence is."""
_LISTED_RUNS = 8
"""Only the first this many runs of frames with a flag are named, for the same reason."""
_STEPS_WITH_FIGURES = ("filter", "depth", "flow", "lidar_calibration", "imu_calibration", "parallax", "anonymised")


def summarise(sequence: Sequence) -> Summary:
    """Measures a view's samples, labels and sensors, and adds the figures that its steps have stored."""
    frames = sequence.frames.assign(split=sequence.splits)
    calibration = sequence.calibration
    cameras = {"frames": calibration.frame_camera, "events": calibration.event_camera}
    summary: Summary = {
        "samples": len(frames),
        "seconds": int(frames["t_us"].iloc[-1] - frames["t_us"].iloc[0]) / 1e6,
        "size": list(calibration.grid_size),
        "grid": calibration.grid_name,
        "has_frames": calibration.frame_camera is not None,
        "cameras": {name: list(camera.size) for name, camera in cameras.items() if camera},
        "verdict": calibration.verdict if calibration.event_H_frame is not None else None,
        **label_counts(frames, sequence.boxes),
        "flags": _flagged_frames(frames),
        "timeline": _timeline(sequence, frames.fillna({"split": NO_SPLIT})),
        "timing": sequence.info("samples"),
        "labels": sequence.info("labels"),
        "rates_hz": _rates_hz(sequence),
    }

    if "events" in sequence.folders:
        events = sequence.info("events")
        duration_us = events["end_us"] - events["start_us"]
        summary["events"] = events["count"]
        summary["event_rate_hz"] = round(events["count"] / duration_us * 1e6)
    for step in _STEPS_WITH_FIGURES:
        if step in sequence.folders:
            summary[step] = sequence.info(step)
    return summary


def summary_of(sequence: Sequence) -> Summary:
    """Gives a view's stored summary. A dataset that was built without summaries is measured now."""
    return sequence.info("summary") if "summary" in sequence.folders else summarise(sequence)


def label_counts(frames: pd.DataFrame, boxes: pd.DataFrame) -> Summary:
    """Counts the labels of these samples, which have a column `split`."""
    frames = frames.fillna({"split": NO_SPLIT})
    split_of_box = boxes["frame"].map(frames.set_index("frame")["split"])
    splits = {}
    for split, split_frames in frames.groupby("split"):
        splits[split] = _split_counts(split_frames, boxes[split_of_box == split])

    sources = Counter(boxes["source"].tolist())
    return {
        "labelled": int(frames["labelled"].sum()),
        "reviewed": int(frames["reviewed"].sum()),
        "boxes": len(boxes),
        "moving": int(boxes["moving"].sum()),
        "tracks": int(boxes["track_id"].nunique()),
        "track_seconds": _track_seconds(boxes),
        "sources": dict(sorted(sources.items())),
        "splits": splits,
    }


def flagged_samples(summary: Summary) -> int:
    """Counts a view's samples that have a flag."""
    return sum(part["flagged"] for part in summary["splits"].values())


def boxes_per_sample(sequence: Sequence) -> Array:
    """Counts the boxes of each of a view's samples."""
    counts = sequence.frames["frame"].map(sequence.boxes["frame"].value_counts())
    return counts.fillna(0).to_numpy(np.float64)


def _track_seconds(boxes: pd.DataFrame) -> dict[str, list[float]]:
    """Gives for each class the number of its tracks, their total duration and the longest one's, in seconds."""
    times_us = boxes.groupby(["label", "track_id"])["t_us"]
    durations_s = (times_us.max() - times_us.min()) / 1e6
    return {
        label: [len(seconds), round(seconds.sum(), 3), seconds.max()] for label, seconds in durations_s.groupby("label")
    }


def _split_counts(frames: pd.DataFrame, boxes: pd.DataFrame) -> dict[str, Any]:
    """Counts one split's samples, its boxes of each size, and for each class all boxes and the moving ones."""
    classes = {}
    for label, class_boxes in boxes.groupby("label"):
        classes[label] = [len(class_boxes), int(class_boxes["moving"].sum())]

    areas = (boxes["w"] * boxes["h"]).to_numpy(np.float64)
    size_counts, _ = np.histogram(np.sqrt(areas), [*SIZE_EDGES_PX, np.inf])
    return {
        "samples": len(frames),
        "labelled": int(frames["labelled"].sum()),
        "flagged": int((frames["flags"] != "").sum()),
        "classes": classes,
        "sizes": size_counts.tolist(),
    }


def _rates_hz(sequence: Sequence) -> dict[str, float]:
    """Gives the usual rate of each sensor that has one."""
    tables = {
        "frames": sequence.frames if sequence.calibration.frame_camera else None,
        "imu": sequence.imu,
        "gnss": sequence.gnss,
    }
    periods_us = {name: table["t_us"].diff().median() for name, table in tables.items() if table is not None}
    if "sweeps" in sequence.folders:
        periods_us["lidar"] = sequence.info("sweeps")["period_us"]
    return {name: round(1e6 / period_us, 1) for name, period_us in periods_us.items() if period_us > 0}


def _rows_by_flag(frames: pd.DataFrame) -> dict[str, list[int]]:
    """Gives the positions of the samples that have each flag, with the flags in alphabetical order."""
    rows: dict[str, list[int]] = {}
    for row, flags in enumerate(frames["flags"].tolist()):
        for flag in flags.split():
            rows.setdefault(flag, []).append(row)
    return dict(sorted(rows.items()))


def _flagged_frames(frames: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Counts and names the frames that have each flag."""
    numbers = frames["frame"].to_numpy()
    flagged = {}
    for flag, rows in _rows_by_flag(frames).items():
        flagged[flag] = {"count": len(rows), "frames": _as_ranges(numbers[rows])}
    return flagged


def _as_ranges(frames: Array) -> str:
    """Writes rising frame numbers as in `0-1, 11`."""
    runs = np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
    parts = []
    for run in runs[:_LISTED_RUNS]:
        parts.append(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]))
    if len(runs) > _LISTED_RUNS:
        parts.append("...")
    return ", ".join(parts)


def _timeline(sequence: Sequence, frames: pd.DataFrame) -> dict[str, Any]:
    """Gives a view's splits, boxes, flags and events over time, each as a lane.

    A lane has one digit for each equal bin of time: 0 for nothing, and up to 9 for the most.
    """
    t_us = frames["t_us"].to_numpy()
    period_us = max(float(np.median(np.diff(t_us))), 1) if len(t_us) > 1 else 1
    bins, bin_count = _time_bins(t_us, period_us)

    def lane_marking(rows: Any) -> str:
        return _as_lane(np.bincount(bins[rows], minlength=bin_count) > 0)

    splits = frames["split"].to_numpy(object)
    split_lanes = {split: lane_marking(splits == split) for split in sorted(set(splits))}
    flag_lanes = {flag: lane_marking(rows) for flag, rows in _rows_by_flag(frames).items()}
    if not frames["labelled"].all():
        flag_lanes["unlabelled"] = lane_marking(~frames["labelled"].to_numpy(bool))
    mean_boxes = np.bincount(bins, boxes_per_sample(sequence)) / np.maximum(np.bincount(bins), 1)

    timeline = {"splits": split_lanes, "boxes": _as_lane(mean_boxes), "flags": flag_lanes}
    if "events" in sequence.folders:
        edges_us = np.linspace(t_us[0] - period_us / 2, t_us[-1] + period_us / 2, bin_count + 1)
        timeline["events"] = _as_lane(_events_between(sequence, edges_us))
    return timeline


def _time_bins(t_us: Array, period_us: float) -> tuple[Array, int]:
    """Gives each sample's bin of the timeline, and the number of bins.

    Time is counted in whole periods, so that jitter leaves no bin empty, and a lost frame does.
    """
    steps = np.maximum(np.rint(np.diff(t_us) / period_us), 1)
    elapsed_periods = np.append(0, np.cumsum(steps)).astype(np.int64)
    period_count = elapsed_periods[-1] + 1
    bin_count = int(min(period_count, _TIMELINE_BINS))
    return elapsed_periods * bin_count // period_count, bin_count


def _events_between(sequence: Sequence, edges_us: Array) -> Array:
    """Estimates the number of unfiltered events between each two instants, from the index of milliseconds alone."""
    store = sequence.event_store(filtered=False)
    edges_ms = (edges_us - store.start_us) / 1000
    events_before = np.interp(edges_ms, np.arange(len(store.ms_to_idx)), store.ms_to_idx)
    return np.diff(events_before)


def _as_lane(values: Array) -> str:
    """Writes each value as a digit. The largest is 9, and only 0 is 0."""
    heights = np.ceil(9 * (values / values.max())) if values.any() else values
    return "".join(str(int(height)) for height in heights)
