"""Decides what outsiders may see of a sequence whose labels are partly withheld, as a benchmark's test labels are."""

from collections.abc import Collection

import pandas as pd

from evmill.dataset.sequence import Sequence
from evmill.outputs.report.summary import Summary, label_counts, summary_of

_SENSOR_FLAGS = ("missing_events", "repeated_frame", "dark", "overexposed")
"""The other flags come from the labels."""
_SENSOR_FIGURES = (
    *("samples", "seconds", "size", "grid", "has_frames", "cameras", "rates_hz", "verdict", "timing"),
    *("events", "event_rate_hz", "filter", "parallax", "lidar_calibration", "imu_calibration"),
)
"""The parts of a summary that say nothing of labels. A part that is not named here is kept back."""


def is_hidden(splits: pd.Series, withheld: Collection[str]) -> pd.Series:
    """Tells for each of a sequence's samples whether its labels are kept back.

    Samples in no split lie among or beside withheld ones, and show the same objects, so they are hidden with them.
    """
    is_withheld = splits.isin(withheld)
    hides_rest = bool(withheld) and (is_withheld.any() or splits.isna().all())
    return is_withheld | (splits.isna() & hides_rest)


def without_verdicts(frames: pd.DataFrame, hidden: pd.Series) -> pd.DataFrame:
    """Makes hidden samples unlabelled. The column `withheld` says which of them have labels, and so can be scored."""
    sensor_flags = [" ".join(flag for flag in flags.split() if flag in _SENSOR_FLAGS) for flags in frames["flags"]]
    public = frames.assign(
        withheld=frames["labelled"] & hidden,
        labelled=frames["labelled"] & ~hidden,
        flags=frames["flags"].mask(hidden, pd.Series(sensor_flags, frames.index)),
    )
    return public.assign(reviewed=frames["reviewed"] & ~hidden) if "reviewed" in frames else public


def public_summary(view: Sequence, withheld: Collection[str]) -> Summary:
    """Gives a view's figures, counted without its hidden labels."""
    summary = summary_of(view)
    if not withheld or not (hidden := is_hidden(view.splits, withheld)).any():
        return {key: value for key, value in summary.items() if key not in ("previews", "timeline")}
    frames = without_verdicts(view.frames.assign(split=view.splits), hidden)
    boxes = view.boxes[view.boxes["frame"].isin(frames["frame"][~hidden])]
    public = {key: summary[key] for key in _SENSOR_FIGURES if key in summary}
    public |= label_counts(frames.assign(labelled=view.frames["labelled"]), boxes)
    public["labels"] = {"limits": summary["labels"].get("limits", [])}
    if "anonymised" in summary:
        public["anonymised"] = {"events": summary["anonymised"].get("events")}
    if "depth" in summary:
        public["depth"] = {"held_out": summary["depth"].get("held_out")}
    return public | {"is_withheld": True}
