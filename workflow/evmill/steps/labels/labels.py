"""A sequence's labels: boxes on the grid with their tracks and movement, and a verdict on each frame."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.labels import Detections, EventDetections, Labels
from evmill.artifacts.sensors import FilteredEvents, Frames
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.geometry import boxes as geometry
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre
from evmill.labels import movement, quality
from evmill.labels.blobs import CLASSLESS
from evmill.labels.corrections import apply_corrections
from evmill.labels.exposure import exposure_flags
from evmill.labels.fusion import in_motion_mask
from evmill.labels.policy import Policy, Timeline, label_by_fusion, label_detections
from evmill.labels.table import BOX, FRAME_BOX, box_table, rows_by_frame
from evmill.labels.tracks import renumbered, with_track_ids
from evmill.steps.labels.fired import fired_pixels
from evmill.steps.labels.settings import LabelSettings
from evmill.steps.labels.sources import LabelSources
from evmill.steps.scopes import View

_LEAST_SIDE_PX = 2
_DOUBTFUL_SHARE = 0.6  # of the confidence threshold


@step(View, version=1)
def labels(
    events: FilteredEvents | None,
    frames: Frames | None,
    samples: Samples,
    pictures: GridFrames,
    detections: Detections | None,
    event_detections: EventDetections | None,
    settings: LabelSettings,
    out: Labels,
    task: Task,
) -> None:
    table, calibration = samples.table.read(), samples.calibration.read()
    sources, grey_at = LabelSources(task, settings.classes, table, calibration), lru_cache(16)(pictures.grey)
    if settings.imported and settings.imported_path:
        boxes, labelled = sources.imported(settings.imported_path, settings.imported, frames)
        if (boxes["track_id"] < 0).any():
            boxes = with_track_ids(boxes, table["frame"][labelled], "emot", 5, 0)
        doubtful = box_table()
    else:
        found = [source for source in (detections, event_detections) if source]
        boxes, labelled, doubtful = _proposals(found, sources, settings.policy, grey_at)
    reviewed = np.zeros_like(labelled)
    if settings.corrections:
        corrected, seen = sources.corrected(settings.corrections)
        boxes, reviewed = apply_corrections(boxes, corrected, seen), np.isin(table["frame"], seen)
    boxes, outside = _clipped(boxes, calibration)
    boxes = renumbered(boxes)
    labelled = labelled | reviewed
    boxes, flags = _examine(
        task,
        events,
        pictures,
        boxes,
        table,
        calibration,
        grey_at,
        labelled & ~reviewed,
        _clipped(doubtful, calibration)[0],
    )
    out.boxes.write({name: boxes[name].to_numpy() for name in box_table().columns})
    verdicts = {"labelled": labelled, "reviewed": reviewed, "flags": np.array([" ".join(names) for names in flags])}
    out.frames.write({"frame": table["frame"], "t_us": table["t_us"]} | verdicts)
    out.info.write({"classes": _classes(settings, boxes), "outside_view": outside})
    if outside:
        task.notes.remark(f"{outside:,} boxes lie outside the grid, and are dropped.")
    if labelled.any() and not len(boxes):
        best = (
            f" The best score is {doubtful.attrs['best']:.2f}; see `labels.confidence`."
            if doubtful.attrs.get("best")
            else ""
        )
        task.notes.warn(f"No object was labelled.{best}")


def _classes(settings: LabelSettings, boxes: pd.DataFrame) -> list[str]:
    """A class has the same number in every sequence, since each sequence's list starts the same longer one."""
    named = [name for name, _ in settings.classes if name != CLASSLESS]
    first, rest = ([CLASSLESS], named) if settings.detector == "motion" else (named, [CLASSLESS])
    return first + rest if boxes["label"].isin(rest).any() else first


def _proposals(
    found: list[Detections], sources: LabelSources, policy: Policy, grey_at: Callable[[int], Array]
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """The boxes before review, which samples they cover, and the detections that came near to being labels."""
    frames, t_us = sources.samples["frame"], sources.samples["t_us"]
    if not found:
        return box_table(), np.zeros(len(frames), bool), box_table()
    detections, examined = sources.detected(found[0])
    timeline = Timeline(frames, t_us, examined)
    if len(found) == 2:
        moving = np.zeros(len(detections), bool)
        for frame, rows in rows_by_frame(detections).items():
            row = int(np.searchsorted(frames, frame))
            other = grey_at(row - 1 if row else min(1, len(frames) - 1))
            moving[rows] = in_motion_mask(detections[BOX].to_numpy()[rows], grey_at(row), other)
        boxes = label_by_fusion(detections.assign(moving=moving), sources.detected(found[1])[0], timeline, policy)
        labelled = examined
    else:
        if isinstance(found[0], EventDetections):
            policy = replace(policy, confidence=policy.event_confidence)
        boxes, labelled = label_detections(detections, timeline, policy)
    doubtful = detections[detections["confidence"] >= _DOUBTFUL_SHARE * policy.confidence]
    doubtful.attrs["best"] = float(detections["confidence"].max()) if len(detections) else None
    # What has no class was found by its motion.
    stated = np.where(boxes["label"] == CLASSLESS, 1.0, np.nan)
    return boxes.assign(stated_moving=stated), labelled, doubtful


def _clipped(table: pd.DataFrame, calibration: Calibration) -> tuple[pd.DataFrame, int]:
    """The boxes within the grid, and the number that lay outside."""
    whole = table[BOX].to_numpy()
    within = geometry.clip(whole, calibration.grid_size)
    is_clipped = np.abs(within - whole).max(axis=1, initial=0) > 1
    table = table.copy()
    table[BOX] = within.round(2)
    if camera := calibration.frame_camera:
        in_frame = table[FRAME_BOX].to_numpy()
        in_frame = np.where(np.isnan(in_frame), geometry.map_boxes(calibration.grid_to_frame, whole), in_frame)
        spans = geometry.corners(in_frame)
        is_clipped |= ((spans[:, :2] < 1) | (spans[:, 2:] > np.array(camera.size) - 2)).any(axis=1)
        table[FRAME_BOX] = geometry.clip(in_frame, camera.size).round(2)
    is_inside = (within[:, 2:] >= _LEAST_SIDE_PX).all(axis=1)
    return table.assign(clipped=is_clipped)[is_inside].reset_index(drop=True), int((~is_inside).sum())


def _examine(
    task: Task,
    events: FilteredEvents | None,
    pictures: GridFrames,
    boxes: pd.DataFrame,
    table: dict[str, Array],
    calibration: Calibration,
    grey_at: Callable[[int], Array],
    is_model_labelled: Array,
    doubtful: pd.DataFrame,
) -> tuple[pd.DataFrame, list[list[str]]]:
    """One pass over the samples: each box's movement and event support, and each frame's flags."""
    t_us, exposure = table["t_us"], pictures.exposure.read()
    fired_at = fired_pixels(events, calibration) if events else None
    rows_of, doubts_of, nothing = rows_by_frame(boxes), rows_by_frame(doubtful), np.empty(0, np.int64)
    places, doubts = boxes[BOX].to_numpy(), doubtful[BOX].to_numpy()
    stated = boxes["stated_moving"].to_numpy(np.float64) if "stated_moving" in boxes else np.full(len(boxes), np.nan)
    support, votes, travels = np.full(len(boxes), np.nan), np.zeros(len(boxes)), np.zeros(len(boxes), bool)
    gap = max(round(movement.BASELINE_US / np.median(np.diff(t_us))), 1) if len(t_us) > 1 else 0
    K, flags, camera_travels = _intrinsics(calibration), [], False
    for row, frame in enumerate(task.counting(table["frame"].tolist(), len(t_us))):
        rows, names = (
            rows_of.get(frame, nothing),
            exposure_flags(exposure["dark_share"][row], exposure["bright_share"][row]),
        )
        if calibration.frame_camera and gap and np.isnan(stated[rows]).any():
            other = _partner(row, gap, len(t_us))
            verdict = movement.flow_votes(
                places[rows], grey_at(row), grey_at(other), (t_us[other] - t_us[row]) / 1e6, K
            )
            votes[rows], travels[rows], camera_travels = verdict.votes, verdict.camera_travels, verdict.camera_travels
        if fired_at and (len(rows) or is_model_labelled[row]):
            fired = fired_at(int(t_us[row]))
            support[rows] = movement.event_support(places[rows], fired)
            if is_model_labelled[row] and not camera_travels and quality.has_unlabelled_motion(fired, places[rows]):
                names.append("unlabelled_motion")
        if is_model_labelled[row] and quality.any_uncovered(doubts[doubts_of.get(frame, nothing)], places[rows], 0.5):
            names.append("doubtful_label")
        if fired_at and table["missing_events"][row]:
            names.insert(0, "missing_events")
        flags.append(names)
    boxes = boxes.assign(event_support=support.round(4))
    boxes["moving"] = np.where(np.isnan(stated), movement.decide_moving(boxes, votes, travels), stated > 0)
    is_unsupported = boxes["moving"] & (boxes["event_support"] == 0) & (boxes["source"] != "corrected")
    for row in np.searchsorted(table["frame"], boxes.loc[is_unsupported, "frame"].unique()):
        flags[row].append("unsupported_label")
    return boxes, flags


def _partner(row: int, gap: int, count: int) -> int:
    """The sample to measure movement against: `gap` later, else earlier, else the furthest that there is."""
    if row + gap < count:
        return row + gap
    if row > 0:
        return max(row - gap, 0)
    return count - 1


def _intrinsics(calibration: Calibration) -> Array:
    """Without a calibrated lens, a normal one is near enough to tell rotation from travel."""
    if pinhole := calibration.grid_pinhole():
        return pinhole[0]
    (cx, cy), focal_px = centre(calibration.grid_size), 0.8 * calibration.grid_size[0]
    return np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]])
