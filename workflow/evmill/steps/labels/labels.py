"""A sequence's labels: boxes on the grid with their tracks and movement, and a verdict on each frame."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.frame_moves import FrameMoves
from evmill.artifacts.images import GridFrames
from evmill.artifacts.imported import ImportedLabels
from evmill.artifacts.labels import Detections, EventDetections, Labels
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import Notes
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.examining import Examiner, Findings, LidarSightings
from evmill.labels.flags import CLUSTER_LIMITS, MOTION_LIMITS
from evmill.labels.grid import to_grid
from evmill.labels.picture_motion import PictureMotion
from evmill.labels.repeats import repeated_frames
from evmill.labels.reviewing.audit import labels_digest
from evmill.labels.reviewing.corrections import reviewed_regions
from evmill.labels.table import box_table, join
from evmill.labels.tracks import renumbered
from evmill.steps.labels.fired import fired_pixels
from evmill.steps.labels.lidar_sightings import PlacedLidar
from evmill.steps.labels.placing import Placing
from evmill.steps.labels.proposals import Proposals, proposals_of
from evmill.steps.labels.reviewed import Review, read_reviewed
from evmill.steps.labels.settings import LabelSettings
from evmill.steps.labels.sources import LabelSources
from evmill.steps.scopes import View

_NOTABLE_SHARE = 0.2
"""From this share of samples on, unlabelled motion is told in the terminal, and not only in the report."""


@step(View, version=5)
def labels(
    events: FilteredEvents | None,
    raw_frames: Annotated[RawFrames | None, When(lambda settings: settings.corrections)],
    samples: Samples,
    pictures: GridFrames,
    moves: FrameMoves,
    detections: Detections | None,
    event_detections: EventDetections | None,
    imported: ImportedLabels | None,
    lidar: PlacedLidar | None,
    settings: LabelSettings,
    out: Labels,
    task: Task,
) -> None:
    table, calibration = samples.table.read(), samples.calibration.read()
    sources = LabelSources(task, settings.classes, table, calibration)
    placing = Placing(table, calibration, moves, samples.visible())
    fired_at = fired_pixels(events, samples) if events else None
    if imported:
        own = imported.read()
        proposed = Proposals(own.boxes, own.covered, own.seen_by, ignored=own.ignored)
    else:
        found = [source for source in (detections, event_detections) if source]
        proposed = proposals_of(found, sources, settings.policy, placing, pictures, fired_at)
    review = Review()
    if settings.corrections:
        stored = events.stored if events else None
        data = task.snapshots[settings.corrections]
        review = read_reviewed(settings.corrections, data, table, raw_frames, stored, sources.lookup, task.notes)

    place = partial(to_grid, calibration)
    whole_frames = [frame for frame, correction in review.by_frame.items() if correction.is_whole]
    reviewed = np.isin(table["frame"], whole_frames)
    labelled = proposed.labelled | reviewed
    # The ids are given before the corrections, so that no edit changes another track's id.
    uncorrected = placing.final(proposed.boxes)[0]
    model = renumbered(placing.unmasked(proposed.boxes), first=uncorrected)
    boxes, outside, masked = placing.final(placing.corrected(model, review.by_frame))
    masked += len(proposed.boxes) - len(model)
    boxes = boxes.sort_values(["frame", "track_id"], kind="stable", ignore_index=True)
    motion = PictureMotion(table["t_us"], calibration, pictures.grey if calibration.frame_camera else None)
    is_repeat = np.zeros(len(labelled), bool)
    if fired_at and pictures.changes.exists():
        is_repeat = repeated_frames(pictures.changes.read(), table["t_us"], fired_at)
    nothing: list[Any] = [None] * len(boxes)
    sighted = lidar.sightings(boxes, samples, settings.lidar_clock or "", task) if lidar else (nothing, nothing)
    examiner = Examiner(
        table, calibration.grid_size, pictures.exposure.read(), is_repeat, motion, fired_at, LidarSightings(*sighted)
    )
    findings = examiner.examine(
        boxes, placing.final(proposed.doubtful)[0], labelled & ~reviewed, task.threads, task.counting
    )

    out.boxes.write(_columns(findings.boxes))
    if lidar:
        out.boxes_3d.write({name: findings.boxes_3d[name].to_numpy() for name in out.boxes_3d.columns})
    out.proposals.write(_columns(placing.with_frame_boxes(model), "stated_moving"))
    ignored = proposed.ignored[~proposed.ignored["frame"].isin(whole_frames)]
    ignored = placing.final(join([ignored, reviewed_regions(review.by_frame, place)]))[0]
    for file, regions in ((out.ignored, ignored), (out.unsure, findings.unsure)):
        if len(regions):
            file.write({name: regions[name].to_numpy() for name in file.columns})
    flags = np.array([" ".join(names) for names in findings.flags])
    out.frames.write(
        {"frame": table["frame"], "t_us": table["t_us"], "labelled": labelled, "reviewed": reviewed, "flags": flags}
    )
    out.info.write(
        {
            "classes": _classes(settings, boxes),
            "outside_view": outside,
            "seen_by": proposed.seen_by,
            "limits": _limits(settings, proposed, bool(detections), bool(event_detections)),
            "unlabelled_motion_share": findings.unlabelled_motion_share,
            "unfit_corrections": review.unfit,
            "corrections_digest": review.file_digest,
            "digest": labels_digest(uncorrected, table["frame"][proposed.labelled]),
        }
    )
    if outside:
        task.notes.remark(f"{outside:,} boxes lie outside the grid, and are dropped.")
    if masked:
        task.notes.remark(f"{masked:,} boxes lie under the sequence's `mask`, and are dropped.")
    _report(task.notes, proposed, findings, labelled)


def _columns(boxes: pd.DataFrame, *more: str) -> dict[str, Array]:
    usual = box_table()
    return {name: boxes[name].to_numpy(usual[name].dtype if name in usual else float) for name in (*usual, *more)}


def _classes(settings: LabelSettings, boxes: pd.DataFrame) -> list[str]:
    """A class has the same number in every sequence, since each sequence's list starts the same longer one."""
    named = [name for name, _ in settings.classes if name != CLASSLESS]
    first, rest = ([CLASSLESS], named) if settings.detector == "motion" else (named, [CLASSLESS])
    return first + rest if boxes["label"].isin(rest).any() else first


def _limits(settings: LabelSettings, proposed: Proposals, by_frames: bool, by_events: bool) -> list[str]:
    limits = []
    if by_frames and settings.detector == "motion":
        limits.append(MOTION_LIMITS)
    if by_events and (proposed.boxes["label"] == CLASSLESS).any() and not by_frames:
        limits.append(CLUSTER_LIMITS)
    return limits


def _report(notes: Notes, proposed: Proposals, findings: Findings, labelled: Array) -> None:
    if labelled.any() and not len(findings.boxes):
        best = f" The best score is {proposed.best_score:.2f}; see `labels.confidence`." if proposed.best_score else ""
        notes.unchecked(f"No object was labelled.{best}")
    if share := findings.unlabelled_motion_share:
        say = notes.omitted if share >= _NOTABLE_SHARE else notes.remark
        say(
            f"In {share:.0%} of the samples something moves that no label covers. They are flagged "
            "`unlabelled_motion`, and those places are regions to ignore. Label them with `evmill review open`."
        )
    if doubted := sum("doubtful_label" in names for names in findings.flags):
        notes.remark(f"In {doubted:,} samples a doubtful detection is a region to ignore.")
