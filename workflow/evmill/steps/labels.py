"""A sequence's labels: boxes on the grid with their tracks and movement, and a verdict on each frame."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import lru_cache

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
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
from evmill.steps._fired import fired_pixels
from evmill.steps._inputs import samples
from evmill.steps._label_sources import LabelSources
from evmill.steps.job import Job
from evmill.storage.json_files import write_json
from evmill.storage.tables import ImageTable, read_table, write_table

_LEAST_SIDE_PX = 2
_DOUBTFUL_SHARE = 0.6  # of the confidence threshold


def run(job: Job) -> None:
    table, calibration = samples(job)
    sources, grey_at = LabelSources(job, table, calibration), _grey_frames(job)
    boxes, labelled, doubtful = _proposals(job, sources, grey_at)
    reviewed = np.zeros_like(labelled)
    if "corrections" in job.files:
        corrected, frames = sources.corrected()
        boxes, reviewed = apply_corrections(boxes, corrected, frames), np.isin(table["frame"], frames)
    boxes, outside = _clipped(boxes, calibration)
    boxes = renumbered(boxes)
    labelled = labelled | reviewed
    boxes, flags = _examine(
        job, boxes, table, calibration, grey_at, labelled & ~reviewed, _clipped(doubtful, calibration)[0]
    )
    write_table(job.out / "boxes.parquet", {name: boxes[name].to_numpy() for name in box_table().columns})
    verdicts = {"labelled": labelled, "reviewed": reviewed, "flags": np.array([" ".join(names) for names in flags])}
    write_table(job.out / "frames.parquet", {"frame": table["frame"], "t_us": table["t_us"]} | verdicts)
    write_json(job.out / "info.json", {"classes": _classes(job, boxes), "outside_view": outside})
    if outside:
        job.notes.remark(f"{outside:,} boxes lie outside the grid, and are dropped.")
    if labelled.any() and not len(boxes):
        best = (
            f" The best score is {doubtful.attrs['best']:.2f}; see `labels.confidence`."
            if doubtful.attrs.get("best")
            else ""
        )
        job.notes.warn(f"No object was labelled.{best}")


def _classes(job: Job, boxes: pd.DataFrame) -> list[str]:
    """A class has the same number in every sequence, since each sequence's list starts the same longer one."""
    named = [name for name, _ in job.params["classes"] if name != CLASSLESS]
    first, rest = ([CLASSLESS], named) if job.params["detector"] == "motion" else (named, [CLASSLESS])
    return first + rest * bool(boxes["label"].isin(rest).any())


def _grey_frames(job: Job) -> Callable[[int], Array]:
    """By a sample's position."""
    stored = ImageTable(job.inputs["triplets"] / "triplets.parquet")
    return lru_cache(16)(
        lambda row: cv2.imdecode(np.frombuffer(stored.cell(row, "rgb"), np.uint8), cv2.IMREAD_GRAYSCALE)
    )


def _proposals(
    job: Job, sources: LabelSources, grey_at: Callable[[int], Array]
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """The boxes before review, which samples they cover, and the detections that came near to being labels."""
    policy = Policy(**{field.name: job.params[field.name] for field in fields(Policy)})
    frames, t_us = sources.samples["frame"], sources.samples["t_us"]
    if "imported" in job.files:
        boxes, covered = sources.imported()
        if (boxes["track_id"] < 0).any():
            boxes = with_track_ids(boxes, frames[covered], "emot", 5, 0)
        return boxes, covered, box_table()
    roles = [role for role in ("detections", "event_detections") if role in job.inputs]
    if not roles:
        return box_table(), np.zeros(len(frames), bool), box_table()
    detections, examined = sources.detected(roles[0])
    timeline = Timeline(frames, t_us, examined)
    if len(roles) == 2:
        moving = np.zeros(len(detections), bool)
        for frame, rows in rows_by_frame(detections).items():
            row = int(np.searchsorted(frames, frame))
            other = grey_at(row - 1 if row else min(1, len(frames) - 1))
            moving[rows] = in_motion_mask(detections[BOX].to_numpy()[rows], grey_at(row), other)
        boxes = label_by_fusion(detections.assign(moving=moving), sources.detected(roles[1])[0], timeline, policy)
        labelled = examined
    else:
        policy = policy if roles[0] == "detections" else replace(policy, confidence=policy.event_confidence)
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
    job: Job,
    boxes: pd.DataFrame,
    table: dict[str, Array],
    calibration: Calibration,
    grey_at: Callable[[int], Array],
    is_model_labelled: Array,
    doubtful: pd.DataFrame,
) -> tuple[pd.DataFrame, list[list[str]]]:
    """One pass over the samples: each box's movement and event support, and each frame's flags."""
    t_us, exposure = table["t_us"], read_table(job.inputs["triplets"] / "exposure.parquet")
    fired_at = fired_pixels(job, calibration) if calibration.event_camera else None
    rows_of, doubts_of, nothing = rows_by_frame(boxes), rows_by_frame(doubtful), np.empty(0, np.int64)
    places, doubts = boxes[BOX].to_numpy(), doubtful[BOX].to_numpy()
    stated = boxes["stated_moving"].to_numpy(np.float64) if "stated_moving" in boxes else np.full(len(boxes), np.nan)
    support, votes, travels = np.full(len(boxes), np.nan), np.zeros(len(boxes)), np.zeros(len(boxes), bool)
    gap = max(round(movement.BASELINE_US / np.median(np.diff(t_us))), 1) if len(t_us) > 1 else 0
    K, flags, camera_travels = _intrinsics(calibration), [], False
    for row, frame in enumerate(job.counting(table["frame"].tolist(), len(t_us))):
        rows, names = (
            rows_of.get(frame, nothing),
            exposure_flags(exposure["dark_share"][row], exposure["bright_share"][row]),
        )
        if calibration.frame_camera and gap and np.isnan(stated[rows]).any():
            other = row + gap if row + gap < len(t_us) else max(row - gap, 0) if row else len(t_us) - 1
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
        flags.append(["missing_events"] * bool(fired_at and table["missing_events"][row]) + names)
    boxes = boxes.assign(event_support=support.round(4))
    boxes["moving"] = np.where(np.isnan(stated), movement.decide_moving(boxes, votes, travels), stated > 0)
    is_unsupported = boxes["moving"] & (boxes["event_support"] == 0) & (boxes["source"] != "corrected")
    for row in np.searchsorted(table["frame"], boxes.loc[is_unsupported, "frame"].unique()):
        flags[row].append("unsupported_label")
    return boxes, flags


def _intrinsics(calibration: Calibration) -> Array:
    """Without a calibrated lens, a normal one is near enough to tell rotation from travel."""
    if pinhole := calibration.grid_pinhole():
        return pinhole[0]
    (cx, cy), focal_px = centre(calibration.grid_size), 0.8 * calibration.grid_size[0]
    return np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]])
