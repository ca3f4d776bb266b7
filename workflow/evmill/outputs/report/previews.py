"""Draws a sequence's pictures for the report: its worst samples with the cause marked, and a calibration overlay."""

from dataclasses import dataclass
from typing import Any, TypeVar

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.dataset.sample import Sample, at_frame
from evmill.dataset.sequence import Sequence
from evmill.events.representations import NO_EVENT
from evmill.geometry.transforms import map_points
from evmill.geometry.warp import shrink
from evmill.inputs.frames.images import encode
from evmill.labels.table import BOX
from evmill.outputs.colours import depth_colours, flow_colours, with_events, with_labels

THUMBNAIL = "thumbnail.jpg"
OVERLAY = "overlay.jpg"

# Beside the flags, a sample is shown for these two causes.
UNLABELLED = "unlabelled"
LOW_SCORE = "low_score"

_PREVIEWS = 8
"""A sequence shows this many samples, or one for each cause if it has more causes."""
_MOST_FOR_EACH_CAUSE = 3
"""No cause has more samples chosen for it, so that a common one leaves room for the others."""
_LOW_CONFIDENCE = 0.5
"""A box whose score is under this makes its sample worth a look."""

_PREVIEW_PX = 640
"""The longer side of a preview's panel at most. All pictures go into the report's one file."""
_THUMBNAIL_PX = 112
"""The longer side of a thumbnail at most. A report may hold a thousand."""
_OVERLAY_PX = 640
"""The longer side of the overlay at most."""
_OUTLINE_COLOUR = (60, 220, 90)  # RGB

Member = TypeVar("Member")


@dataclass(frozen=True)
class _Cause:
    """Says why some samples deserve a look."""

    name: str
    weights: pd.Series
    """How bad each of those samples is, by frame."""
    boxes: pd.DataFrame | None = None
    """Where in them the cause lies, or None if it is all over."""

    def boxes_at(self, frame: int) -> list[list[float]]:
        """Gives x, y, w and h of each place to mark in one sample."""
        if self.boxes is None:
            return []
        return _as_lists(at_frame(self.boxes, frame)[BOX])


def draw_previews(sequence: Sequence) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Describes a few samples, the worst first, and gives JPEG files by name. Each has its panels in a column."""
    causes = _causes(sequence)
    samples = [sequence[row] for row in _worst_rows(sequence, causes)]

    descriptions = []
    files = {}
    for sample in samples:
        name = f"{sample.frame:06d}.jpg"
        column = np.vstack(list(panels(sample, _PREVIEW_PX).values()))
        files[name] = _jpeg(column, quality=70)
        descriptions.append(_describe(sample, name, causes))

    small_panels = panels(samples[0], _THUMBNAIL_PX)
    thumbnail = small_panels["frame"] if "frame" in small_panels else small_panels["events"]
    files[THUMBNAIL] = _jpeg(thumbnail, quality=50)
    if sequence.calibration.event_H_frame is not None:
        busiest = max(samples, key=lambda sample: np.count_nonzero(sample.event_image != NO_EVENT))
        files[OVERLAY] = _jpeg(shrink(_overlay(busiest), _OVERLAY_PX), quality=85)
    return {"panels": list(small_panels), "samples": descriptions}, files


def panels(sample: Sample, longest_side: int) -> dict[str, Array]:
    """Gives a sample's pictures by caption, in RGB and all of one size. Larger ones are shrunk to `longest_side`."""
    pictures = {"events": sample.event_image, "frame": sample.rgb, "blend": sample.fused}
    if "depth" in sample.sequence.folders:
        pictures |= _dense_panels(sample)

    shrunk = {}
    for caption, picture in pictures.items():
        if picture is not None:
            small = shrink(picture, longest_side)
            shrunk[caption] = small if small.ndim == 3 else np.dstack([small, small, small])
    return shrunk


def spread(count: int, most: int) -> list[int]:
    """Chooses at most this many of `count` positions, as the middles of equal parts."""
    if count <= most:
        return list(range(count))
    return [(2 * part + 1) * count // (2 * most) for part in range(most)]


def in_turns(lists: list[list[Member]]) -> list[Member]:
    """Joins lists by taking the first member of each, then the second of each that has one, and so on."""
    joined = []
    for turn in range(max(map(len, lists), default=0)):
        joined += [members[turn] for members in lists if turn < len(members)]
    return joined


def _describe(sample: Sample, file: str, causes: list[_Cause]) -> dict[str, Any]:
    """Tells the report's script a sample's boxes, and where to mark each of its causes."""
    marks = {cause.name: cause.boxes_at(sample.frame) for cause in causes if sample.frame in cause.weights.index}
    boxes = _as_lists(sample.boxes[[*BOX, "moving", "label", "track_id"]])
    return {"frame": sample.frame, "file": file, "boxes": boxes, "flags": list(marks), "marks": marks}


def _dense_panels(sample: Sample) -> dict[str, Array]:
    """Draws a sample's depth and flow on its frame, or on its event image if it has no frame."""
    backdrop = np.asarray(sample.event_image if sample.rgb is None else sample.rgb)
    depth_m = sample.depth_m
    if depth_m is None:
        depth_m = np.full(backdrop.shape[:2], np.nan)
    flow_px = sample.flow_px
    if flow_px is None:
        flow_px = np.full((*depth_m.shape, 2), np.nan)
    return {
        "depth": with_labels(backdrop, depth_m, depth_colours, ~np.isnan(depth_m)),
        "flow": with_labels(backdrop, flow_px, flow_colours, ~np.isnan(flow_px[..., 0])),
    }


def _overlay(sample: Sample) -> Array:
    """Puts a sample's events on its frame, and outlines the part in which the calibration is trusted.

    If it is trusted everywhere, the outline is of the part in which motion supports the fit.
    """
    assert sample.rgb is not None and sample.event_image is not None
    picture = with_events(cv2.cvtColor(sample.rgb, cv2.COLOR_RGB2GRAY), sample.event_image)

    calibration = sample.sequence.calibration
    outline = calibration.verdict.get("trusted_outline") or calibration.verdict.get("supported_outline")
    if outline:
        on_grid = map_points(calibration.grid_H_base, np.array(outline, np.float64))
        cv2.polylines(picture, [np.rint(on_grid).astype(np.int32)], True, _OUTLINE_COLOUR, 1, cv2.LINE_AA)
    return picture


def _causes(sequence: Sequence) -> list[_Cause]:
    """Lists what is wrong in a sequence. A cause with a place weighs by its area, and another by its duration."""
    frames = sequence.frames
    has_flag = frames["flags"].str.get_dummies(" ").astype(bool)
    has_flag = has_flag.drop(columns="", errors="ignore")  # pandas may take a sample's empty text for a flag
    has_flag[UNLABELLED] = ~frames["labelled"]
    boxes_of_flag = _flagged_boxes(sequence)

    causes = []
    for name in has_flag.columns[has_flag.any()]:
        flagged_frames = frames["frame"][has_flag[name]]
        boxes = boxes_of_flag.get(name)
        weights = _run_lengths(flagged_frames) if boxes is None else _total_areas(boxes, flagged_frames)
        causes.append(_Cause(name, weights, boxes))

    weak = sequence.boxes[sequence.boxes["confidence"] < _LOW_CONFIDENCE]
    lowest_confidence = weak.groupby("frame")["confidence"].min()
    return [*causes, _Cause(LOW_SCORE, 1 - lowest_confidence, weak)]


def _flagged_boxes(sequence: Sequence) -> dict[str, pd.DataFrame]:
    """Gives the boxes behind each of the flags that have a place in the picture."""
    boxes = sequence.boxes
    has_unsure = "unsure.parquet" in sequence.file_names("labels")
    unsure = sequence.table("labels", "unsure") if has_unsure else boxes[:0]
    return {
        "unlabelled_motion": unsure[unsure["label"] == ""],
        "doubtful_label": unsure[unsure["label"] != ""],
        "unsupported_label": boxes[boxes["moving"] & (boxes["event_support"] == 0)],
    }


def _run_lengths(frames: pd.Series) -> pd.Series:
    """Gives for each of some frames, which are indexed by their rows, how many samples its unbroken run has."""
    starts_run = frames.index.to_series().diff() != 1
    run = starts_run.cumsum()
    lengths = run.map(run.value_counts())
    return pd.Series(lengths.to_numpy(float), index=frames)


def _total_areas(boxes: pd.DataFrame, frames: pd.Series) -> pd.Series:
    """Adds up the boxes' areas in each of these frames, in square pixels."""
    areas = boxes["w"] * boxes["h"]
    return areas.groupby(boxes["frame"]).sum().reindex(frames, fill_value=0)


def _worst_rows(sequence: Sequence, causes: list[_Cause]) -> list[int]:
    """Chooses each cause's worst sample, then the next worst ones, and last some ordinary ones."""
    frames = sequence.frames["frame"].to_numpy()
    worst = in_turns([_worst_rows_of(cause, frames) for cause in causes])
    ordinary = spread(len(frames), _PREVIEWS)
    distinct = list(dict.fromkeys([*worst, *ordinary]))
    return distinct[: max(_PREVIEWS, len(causes))]


def _worst_rows_of(cause: _Cause, frames: Array) -> list[int]:
    """Gives the rows of a cause's worst samples, the worst first, and each from another part of the sequence."""
    worst_frames = cause.weights.sort_values(ascending=False, kind="stable").index
    rows = np.searchsorted(frames, worst_frames)
    parts = rows * _PREVIEWS // len(frames)
    _, worst_of_each_part = np.unique(parts, return_index=True)
    chosen = np.sort(worst_of_each_part)[:_MOST_FOR_EACH_CAUSE]
    return list(rows[chosen].tolist())


def _as_lists(boxes: pd.DataFrame) -> list[list[Any]]:
    """Gives a table's rows as lists for JSON, to a tenth of a pixel."""
    return list(boxes.round(1).to_numpy().tolist())


def _jpeg(rgb: Array, quality: int) -> bytes:
    return encode(rgb[..., ::-1], "jpeg", quality)
