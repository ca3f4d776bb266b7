"""Labels back-to-back windows of events, by interpolating the samples' tracks to the middle of each window."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.events.windows import touch_holes
from evmill.labels.table import BOX, FRAME_BOX, join
from evmill.labels.tracking.tracks import between_boxes

_MOST_PERIODS = 1.5
"""Boxes are interpolated between samples at most this many usual intervals apart, and so across no missing one."""


@dataclass(frozen=True)
class LabelledWindows:
    """The labels of the windows of one length. In both tables `frame` is a window's number, and `t_us` its middle."""

    boxes: pd.DataFrame
    windows: dict[str, Array]
    """Each window's row: whether it is `labelled`, its nearest `sample`, and its `flags`."""


def label_windows(
    boxes: pd.DataFrame, samples: dict[str, Array], span_us: tuple[int, int], length_us: int, holes_us: Array
) -> LabelledWindows:
    """Labels the whole windows that fit into a span of events.

    `samples` has the columns `frame`, `t_us`, `labelled` and `flags`. `holes_us` has the start and end of each stretch
    without events. A window counts as labelled if it touches none, and lies between two close, labelled samples.
    """
    start_us, end_us = span_us
    numbers = np.arange((end_us - start_us) // length_us)
    starts_us = start_us + numbers * length_us
    middles_us = starts_us + length_us // 2
    has_hole = touch_holes(starts_us, starts_us + length_us, holes_us)

    # A middle that falls on a sample has that one both before and after it.
    t_us = samples["t_us"]
    before = np.searchsorted(t_us, middles_us, "right") - 1
    after = np.searchsorted(t_us, middles_us, "left")
    is_between = (before >= 0) & (after < len(t_us))
    before = before.clip(0)
    after = after.clip(max=len(t_us) - 1)

    reach_us = _MOST_PERIODS * np.median(np.diff(t_us)) if len(t_us) > 1 else 0
    are_close = t_us[after] - t_us[before] <= reach_us
    are_labelled = samples["labelled"][before] & samples["labelled"][after]
    is_labelled = is_between & are_close & are_labelled & ~has_hole

    is_nearer_before = middles_us - t_us[before] <= t_us[after] - middles_us
    nearest = np.where(is_nearer_before, before, after)
    windows = {
        "frame": numbers,
        "t_us": middles_us,
        "labelled": is_labelled,
        "sample": samples["frame"][nearest],
        "flags": _with_missing_events(samples["flags"][nearest], has_hole),
    }
    return LabelledWindows(_boxes_at(boxes, middles_us, is_labelled, reach_us), windows)


def _boxes_at(boxes: pd.DataFrame, middles_us: Array, is_labelled: Array, reach_us: float) -> pd.DataFrame:
    """Gives each track's box at the middle of each labelled window."""
    numbers = np.arange(len(middles_us))
    exact = boxes[boxes["t_us"].isin(middles_us)]
    exact = exact.assign(frame=np.searchsorted(middles_us, exact["t_us"]))
    between = between_boxes(boxes, numbers, middles_us, reach_us)

    table = join([exact, between]).drop(columns=FRAME_BOX)
    table = table[table["frame"].isin(numbers[is_labelled])]
    return table.sort_values(["frame", "track_id"]).round(dict.fromkeys(BOX, 2))


def _with_missing_events(flags: Array, has_hole: Array) -> Array:
    """Puts `missing_events` first among the space-separated flags of each window that has a hole."""
    flags = flags.astype(object)
    for row in np.flatnonzero(has_hole):
        names = dict.fromkeys(["missing_events", *flags[row].split()])
        flags[row] = " ".join(names)
    return flags
