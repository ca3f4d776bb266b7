"""The pictures of a sequence in the report: its worst samples, with the cause marked, and a calibration overlay."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.dataset.sequence import Sample, Sequence, at_frame
from evmill.events.representations import NO_EVENT
from evmill.geometry.transforms import map_points
from evmill.geometry.warp import shrink
from evmill.inputs.frames.images import encode
from evmill.labels.table import BOX
from evmill.outputs.colours import depth_colours, flow_colours, with_events, with_labels

THUMBNAIL, OVERLAY = "thumbnail.jpg", "overlay.jpg"
UNLABELLED, LOW_SCORE = "unlabelled", "low_score"
"""Beside the flags, the causes for which a sample is shown."""

_PREVIEWS = 8
_FOR_EACH_CAUSE = 3
_LOW_SCORE = 0.5
_PREVIEW_PX, _THUMBNAIL_PX, _OVERLAY_PX = 640, 112, 640


@dataclass(frozen=True)
class _Cause:
    """Why some samples deserve a look."""

    name: str
    weights: pd.Series
    """How bad each of those samples is, by frame."""
    places: pd.DataFrame | None = None
    """Where in them the cause lies, if it is not all over."""


def draw_previews(sequence: Sequence) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Describes a few samples, the worst first, and gives JPEG files by name. Each has its panels in a column."""
    causes = _causes(sequence)
    samples = [sequence[row] for row in _worst_rows(sequence, causes)]
    described, files = [], {}
    for sample in samples:
        pictures, name = panels(sample, _PREVIEW_PX), f"{sample.frame:06d}.jpg"
        files[name] = _jpeg(np.vstack(list(pictures.values())), 70)
        boxes = sample.boxes[[*BOX, "moving", "label", "track_id"]].round(1).to_numpy().tolist()
        own = [cause for cause in causes if sample.frame in cause.weights.index]
        marks = {cause.name: _places(cause, sample.frame) for cause in own}
        described.append({"frame": sample.frame, "file": name, "boxes": boxes, "flags": list(marks), "marks": marks})
    small = panels(samples[0], _THUMBNAIL_PX)
    files[THUMBNAIL] = _jpeg(small["frame"] if "frame" in small else small["events"], 50)
    if sequence.calibration.event_H_frame is not None:
        busiest = max(samples, key=lambda sample: np.count_nonzero(sample.event_image != NO_EVENT))
        files[OVERLAY] = _jpeg(shrink(overlay(busiest), _OVERLAY_PX), 85)
    return {"panels": list(small), "samples": described}, files


def spread(count: int, most: int) -> list[int]:
    """Gives at most this many of `count` places, evenly apart."""
    if count <= most:
        return list(range(count))
    return [(2 * step + 1) * count // (2 * most) for step in range(most)]


def panels(sample: Sample, side: int) -> dict[str, Array]:
    """Gives RGB pictures by caption, all of one size, whose longer side is at most `side`."""
    pictures = {"events": sample.event_image, "frame": sample.rgb, "blend": sample.fused}
    if "depth" in sample.sequence.folders:
        backdrop = np.asarray(sample.event_image if sample.rgb is None else sample.rgb)
        depth_m = np.full(backdrop.shape[:2], np.nan) if sample.depth_m is None else sample.depth_m
        flow_px = np.full((*depth_m.shape, 2), np.nan) if sample.flow_px is None else sample.flow_px
        pictures["depth"] = with_labels(backdrop, depth_m, depth_colours, ~np.isnan(depth_m))
        pictures["flow"] = with_labels(backdrop, flow_px, flow_colours, ~np.isnan(flow_px[..., 0]))
    small = {name: shrink(picture, side) for name, picture in pictures.items() if picture is not None}
    return {name: picture if picture.ndim == 3 else np.dstack([picture] * 3) for name, picture in small.items()}


def overlay(sample: Sample) -> Array:
    """Puts a sample's events on its frame, and outlines the part in which the calibration is trusted."""
    assert sample.rgb is not None and sample.event_image is not None
    picture = with_events(cv2.cvtColor(sample.rgb, cv2.COLOR_RGB2GRAY), sample.event_image)
    calibration = sample.sequence.calibration
    if outline := calibration.verdict.get("trusted_outline") or calibration.verdict.get("supported_outline"):
        points = map_points(calibration.grid_H_base, np.array(outline, np.float64))
        cv2.polylines(picture, [np.rint(points).astype(np.int32)], True, (60, 220, 90), 1, cv2.LINE_AA)
    return picture


def _causes(sequence: Sequence) -> list[_Cause]:
    """Lists what is wrong in a sequence. A cause with a place weighs by its area, and another by its duration."""
    frames, boxes = sequence.frames, sequence.boxes
    unsure = sequence.table("labels", "unsure") if "unsure.parquet" in sequence.file_names("labels") else boxes[:0]
    places = {
        "unlabelled_motion": unsure[unsure["label"] == ""],
        "doubtful_label": unsure[unsure["label"] != ""],
        "unsupported_label": boxes[boxes["moving"] & (boxes["event_support"] == 0)],
    }
    flagged = frames["flags"].str.get_dummies(" ").astype(bool).assign(**{UNLABELLED: ~frames["labelled"]})
    causes = []
    for name in flagged.columns[flagged.any()]:
        own = frames["frame"][flagged[name]]
        runs = (own.index.to_series().diff() != 1).cumsum()
        weights = pd.Series(runs.map(runs.value_counts()).to_numpy(float), own)
        if name in places:
            areas = (places[name]["w"] * places[name]["h"]).groupby(places[name]["frame"]).sum()
            weights = areas.reindex(own, fill_value=0)
        causes.append(_Cause(name, weights, places.get(name)))
    weak = boxes[boxes["confidence"] < _LOW_SCORE]
    return [*causes, _Cause(LOW_SCORE, 1 - weak.groupby("frame")["confidence"].min(), weak)]


def _worst_rows(sequence: Sequence, causes: list[_Cause]) -> list[int]:
    """Chooses each cause's worst sample, then the next worst from other stretches, and last some ordinary ones."""
    frames, ranked = sequence.frames["frame"].to_numpy(), []
    for cause in causes:
        rows = np.searchsorted(frames, cause.weights.sort_values(ascending=False, kind="stable").index)
        stretches = rows * _PREVIEWS // len(frames)
        firsts = np.sort(np.unique(stretches, return_index=True)[1])[:_FOR_EACH_CAUSE]
        ranked += list(enumerate(rows[firsts].tolist()))
    worst = [row for _, row in sorted(ranked, key=lambda entry: entry[0])]
    return list(dict.fromkeys([*worst, *spread(len(frames), _PREVIEWS)]))[: max(_PREVIEWS, len(causes))]


def _places(cause: _Cause, frame: int) -> list[list[float]]:
    return [] if cause.places is None else at_frame(cause.places, frame)[BOX].round(1).to_numpy().tolist()


def _jpeg(rgb: Array, quality: int) -> bytes:
    return encode(rgb[..., ::-1], "jpeg", quality)
