"""All that the report and the card say of one view, small enough that they need nothing else of it."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence

Summary = dict[str, Any]
SIZE_EDGES_PX = (0, 8, 16, 32, 64, 128, 256)
"""A box's size is the side of a square of its area. The last bin has no end."""
NO_SPLIT = "none"

_TIMELINE_BINS = 100
_LISTED_RUNS = 8
_STEPS_WITH_FIGURES = ("filter", "depth", "flow", "lidar_calibration", "imu_calibration", "parallax", "anonymised")


def summarise(sequence: Sequence) -> Summary:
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
        "timeline": _timeline(sequence, frames.fillna({"split": NO_SPLIT}), sequence.boxes),
        "timing": sequence.info("samples"),
        "labels": sequence.info("labels"),
        "rates_hz": _rates_hz(sequence),
    }
    if "events" in sequence.folders:
        events = sequence.info("events")
        summary["events"] = events["count"]
        summary["event_rate_hz"] = round(events["count"] / (events["end_us"] - events["start_us"]) * 1e6)
    return summary | {step: sequence.info(step) for step in _STEPS_WITH_FIGURES if step in sequence.folders}


def label_counts(frames: pd.DataFrame, boxes: pd.DataFrame) -> Summary:
    """Counts the labels of these samples, which have a column `split`."""
    frames = frames.fillna({"split": NO_SPLIT})
    boxes = boxes.assign(split=boxes["frame"].map(frames.set_index("frame")["split"]))
    tracks = boxes.groupby(["label", "track_id"])["t_us"]
    seconds = (tracks.max() - tracks.min()) / 1e6
    return {
        "labelled": int(frames["labelled"].sum()),
        "reviewed": int(frames["reviewed"].sum()),
        "boxes": len(boxes),
        "moving": int(boxes["moving"].sum()),
        "tracks": int(boxes["track_id"].nunique()),
        "track_seconds": {label: [len(own), round(own.sum(), 3), own.max()] for label, own in seconds.groupby("label")},
        "sources": dict(sorted(Counter(boxes["source"].tolist()).items())),
        "splits": {split: _of_split(part, boxes[boxes["split"] == split]) for split, part in frames.groupby("split")},
    }


def summary_of(sequence: Sequence) -> Summary:
    """Gives the stored summary. A dataset that was built without summaries is measured now."""
    return sequence.info("summary") if "summary" in sequence.folders else summarise(sequence)


def _rates_hz(sequence: Sequence) -> dict[str, float]:
    """Gives the usual rate of each sensor that has one."""
    tables = {"frames": sequence.frames if sequence.calibration.frame_camera else None}
    tables |= {"imu": sequence.imu, "gnss": sequence.gnss}
    periods_us = {name: table["t_us"].diff().median() for name, table in tables.items() if table is not None}
    if "sweeps" in sequence.folders:
        periods_us["lidar"] = sequence.info("sweeps")["period_us"]
    return {name: round(1e6 / period_us, 1) for name, period_us in periods_us.items() if period_us > 0}


def _of_split(frames: pd.DataFrame, boxes: pd.DataFrame) -> dict[str, Any]:
    sides_px = np.sqrt((boxes["w"] * boxes["h"]).to_numpy(np.float64))
    return {
        "samples": len(frames),
        "labelled": int(frames["labelled"].sum()),
        "flagged": int((frames["flags"] != "").sum()),
        "classes": {name: [len(own), int(own["moving"].sum())] for name, own in boxes.groupby("label")},
        "sizes": np.histogram(sides_px, [*SIZE_EDGES_PX, np.inf])[0].tolist(),
    }


def _flagged_frames(frames: pd.DataFrame) -> dict[str, dict[str, Any]]:
    flagged: dict[str, list[int]] = {}
    for frame, flags in zip(frames["frame"].tolist(), frames["flags"].tolist(), strict=True):
        for flag in flags.split():
            flagged.setdefault(flag, []).append(frame)
    return {flag: {"count": len(own), "frames": _ranges(own)} for flag, own in sorted(flagged.items())}


def _ranges(frames: list[int]) -> str:
    runs = np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
    parts = [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:_LISTED_RUNS]]
    return ", ".join([*parts, "..."] if len(runs) > _LISTED_RUNS else parts)


def _timeline(sequence: Sequence, frames: pd.DataFrame, boxes: pd.DataFrame) -> dict[str, Any]:
    """Time in equal bins. A lane has one digit for each: 0 for nothing, and up to 9 for the most."""
    t_us = frames["t_us"].to_numpy()
    period_us = max(float(np.median(np.diff(t_us))), 1) if len(t_us) > 1 else 1
    # Counted in periods, so that jitter leaves no bin empty, and a lost frame does.
    slots = np.append(0, np.cumsum(np.maximum(np.rint(np.diff(t_us) / period_us), 1))).astype(np.int64)
    count = int(min(slots[-1] + 1, _TIMELINE_BINS))
    bins = slots * count // (slots[-1] + 1)

    def marks(chosen: Any) -> str:
        return _digits(np.bincount(bins[np.asarray(chosen, bool)], minlength=count) > 0)

    boxes_per_sample = frames["frame"].map(boxes["frame"].value_counts()).fillna(0).to_numpy(np.float64)
    flag_lists = [flags.split() for flags in frames["flags"]]
    flags = {flag: marks([flag in own for own in flag_lists]) for flag in sorted(set().union(*flag_lists))}
    if not frames["labelled"].all():
        flags["unlabelled"] = marks(~frames["labelled"])
    timeline = {
        "splits": {split: marks(frames["split"] == split) for split in sorted(set(frames["split"]))},
        "boxes": _digits(np.bincount(bins, boxes_per_sample) / np.maximum(np.bincount(bins), 1)),
        "flags": flags,
    }
    if "events" in sequence.folders:
        store = sequence.event_store(filtered=False)
        edges_ms = (np.linspace(t_us[0] - period_us / 2, t_us[-1] + period_us / 2, count + 1) - store.start_us) / 1000
        timeline["events"] = _digits(np.diff(np.interp(edges_ms, np.arange(len(store.ms_to_idx)), store.ms_to_idx)))
    return timeline


def _digits(values: Array) -> str:
    heights = np.ceil(9 * (values / values.max())) if values.any() else values
    return "".join(str(int(height)) for height in heights)
