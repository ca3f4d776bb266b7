"""Decides what outsiders may see of a sequence whose labels are partly withheld, as a benchmark's test labels are."""

from collections.abc import Collection

import pandas as pd

from evmill.dataset.sequence import Sequence
from evmill.outputs.report.summary import Summary, label_counts, summary_of

_SENSOR_FLAGS = ("missing_events", "repeated_frame", "dark", "overexposed")
"""The flags that say nothing of labels."""
_SENSOR_FIGURES = (
    "samples",
    "seconds",
    "size",
    "grid",
    "has_frames",
    "cameras",
    "rates_hz",
    "verdict",
    "timing",
    "events",
    "event_rate_hz",
    "filter",
    "parallax",
    "lidar_calibration",
    "imu_calibration",
)
"""The parts of a summary that say nothing of labels. A part that is not named here is kept back."""
_FOR_THE_REPORT = ("previews", "timeline")
"""The parts of a summary that no publication needs."""


def is_hidden(splits: pd.Series, withheld: Collection[str]) -> pd.Series:
    """Tells for each of a sequence's samples whether its labels are kept back.

    Samples in no split lie among or beside withheld ones, and show the same objects, so they are hidden with them.
    """
    is_withheld = splits.isin(withheld)
    has_no_split = splits.isna()
    if withheld and (is_withheld.any() or has_no_split.all()):
        return is_withheld | has_no_split
    return is_withheld


def with_hidden_unlabelled(frames: pd.DataFrame, hidden: pd.Series) -> pd.DataFrame:
    """Makes hidden samples look unlabelled. The new column `withheld` marks those with labels, which can be scored."""
    sensor_flags = pd.Series([_sensor_flags(flags) for flags in frames["flags"]], frames.index)
    public = frames.assign(
        withheld=frames["labelled"] & hidden,
        labelled=frames["labelled"] & ~hidden,
        flags=frames["flags"].mask(hidden, sensor_flags),
    )
    if "reviewed" in frames:
        public["reviewed"] = frames["reviewed"] & ~hidden
    return public


def public_summary(view: Sequence, withheld: Collection[str]) -> Summary:
    """Gives a view's figures, counted without its hidden labels."""
    summary = summary_of(view)
    if withheld:
        hidden = is_hidden(view.splits, withheld)
        if hidden.any():
            return _without_hidden_labels(summary, view, hidden)
    return {key: value for key, value in summary.items() if key not in _FOR_THE_REPORT}


def _without_hidden_labels(summary: Summary, view: Sequence, hidden: pd.Series) -> Summary:
    """Keeps a summary's figures of the sensors, and counts the labels again without the hidden samples' boxes."""
    frames = with_hidden_unlabelled(view.frames.assign(split=view.splits), hidden)
    shown_frames = frames["frame"][~hidden]
    shown_boxes = view.boxes[view.boxes["frame"].isin(shown_frames)]

    public = {key: summary[key] for key in _SENSOR_FIGURES if key in summary}
    public |= label_counts(frames.assign(labelled=view.frames["labelled"]), shown_boxes)
    public["labels"] = {"limits": summary["labels"].get("limits", [])}
    if "anonymised" in summary:
        public["anonymised"] = {"events": summary["anonymised"].get("events")}
    if "depth" in summary:
        public["depth"] = {"held_out": summary["depth"].get("held_out")}
    public["is_withheld"] = True
    return public


def _sensor_flags(flags: str) -> str:
    """Keeps those of a sample's flags that say nothing of labels."""
    return " ".join(flag for flag in flags.split() if flag in _SENSOR_FLAGS)
