"""Makes a sequence's labels: boxes on the grid with their tracks and movement, and the flags of each sample."""

from collections.abc import Callable, Iterator
from typing import Annotated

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
from evmill.inputs.frames.images import decode
from evmill.labels.correcting import CorrectedLabels, correct
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.examining import Examiner, Findings, LidarSightings
from evmill.labels.motion.picture_motion import PictureMotion
from evmill.labels.placing import BoxPlacer
from evmill.labels.proposals import Proposals, SamplePictures, propose
from evmill.labels.quality.flags import CLUSTER_LIMITS, MOTION_LIMITS
from evmill.labels.quality.repeats import repeated_frames
from evmill.labels.table import box_table
from evmill.steps.labels.fired import fired_pixels
from evmill.steps.labels.lidar_sightings import PlacedLidar
from evmill.steps.labels.reviewed import Review, read_reviewed
from evmill.steps.labels.settings import LabelSettings
from evmill.steps.labels.sources import LabelSources
from evmill.steps.scopes import View
from evmill.threads import in_threads

_NOTABLE_SHARE = 0.2
"""From this share of samples on, unlabelled motion is told in the terminal, and not only in the report."""


@step(View, version=7)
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
    """Proposes boxes from a label file or from detections, applies the review, examines the result and writes it."""
    table = samples.table.read()
    calibration = samples.calibration.read()
    sources = LabelSources(task, settings.classes, table, calibration)
    placer = BoxPlacer(table, calibration, moves, samples.visible())
    fired_at = fired_pixels(events, samples) if events else None

    if imported:
        own = imported.read()
        proposed = Proposals(own.boxes, own.covered, own.seen_by, ignored=own.ignored)
    else:
        on_frames = sources.run_of(detections) if detections else None
        on_events = sources.run_of(event_detections) if event_detections else None
        shown = _sample_pictures(pictures, fired_at, task.threads)
        proposed = propose(on_frames, on_events, settings.policy, placer, shown)

    review = Review()
    if settings.corrections:
        stored = events.stored if events else None
        data = task.snapshots[settings.corrections]
        review = read_reviewed(settings.corrections, data, table, raw_frames, stored, sources.lookup, task.notes)
    corrected = correct(proposed, review.by_frame, placer)

    boxes = corrected.boxes
    sightings = LidarSightings([None] * len(boxes), [None] * len(boxes))
    if lidar:
        sightings = lidar.sightings(boxes, samples, settings.lidar_clock or "", task)
    examiner = _examiner(placer, pictures, fired_at, sightings)
    doubtful = placer.final(proposed.doubtful).boxes
    is_model_labelled = corrected.is_labelled & ~corrected.is_reviewed
    findings = examiner.examine(boxes, doubtful, is_model_labelled, task.threads, task.counting)

    _write_tables(out, table, corrected, findings, has_lidar=lidar is not None)
    out.info.write(
        {
            "classes": _classes(settings, boxes),
            "outside_view": corrected.outside,
            "seen_by": proposed.seen_by,
            "limits": _limits(settings, proposed, by_frames=bool(detections), by_events=bool(event_detections)),
            "unlabelled_motion_share": findings.unlabelled_motion_share,
            "unfit_corrections": review.unfit,
            "corrections_digest": review.file_digest,
            "digest": corrected.digest,
        }
    )
    _report(task.notes, proposed, corrected, findings)


def _sample_pictures(pictures: GridFrames, fired_at: Callable[[int], Array] | None, threads: int) -> SamplePictures:
    """Gives the functions that read a view's stored pictures."""

    def colour(rows: list[int]) -> Iterator[Array]:
        return in_threads(lambda data: np.asarray(decode(data)), pictures.table.cells("rgb", rows), threads)

    return SamplePictures(colour, pictures.grey, fired_at, threads)


def _examiner(
    placer: BoxPlacer, pictures: GridFrames, fired_at: Callable[[int], Array] | None, sightings: LidarSightings
) -> Examiner:
    """Gathers what a view's sensors show, against which its boxes are examined."""
    calibration = placer.calibration
    t_us = placer.samples["t_us"]
    grey_at = pictures.grey if calibration.frame_camera else None
    motion = PictureMotion(t_us, calibration, grey_at)

    is_repeat = np.zeros(len(t_us), bool)
    if fired_at and pictures.changes.exists():
        is_repeat = repeated_frames(pictures.changes.read(), t_us, fired_at)
    exposure = pictures.exposure.read()
    return Examiner(placer.samples, calibration.grid_size, exposure, is_repeat, motion, fired_at, sightings)


def _write_tables(
    out: Labels, samples: dict[str, Array], corrected: CorrectedLabels, findings: Findings, has_lidar: bool
) -> None:
    """Writes the boxes, the regions to ignore, and a row for each sample."""
    out.boxes.write(_box_columns(findings.boxes))
    if has_lidar:
        out.boxes_3d.write({name: findings.boxes_3d[name].to_numpy() for name in out.boxes_3d.columns})
    stated_moving = corrected.for_review["stated_moving"].to_numpy(float)
    out.proposals.write(_box_columns(corrected.for_review) | {"stated_moving": stated_moving})

    for file, regions in ((out.ignored, corrected.ignored), (out.unsure, findings.unsure)):
        if len(regions):
            file.write({name: regions[name].to_numpy() for name in file.columns})
    out.frames.write(
        {
            "frame": samples["frame"],
            "t_us": samples["t_us"],
            "labelled": corrected.is_labelled,
            "reviewed": corrected.is_reviewed,
            "flags": np.array([" ".join(names) for names in findings.flags]),
        }
    )


def _box_columns(boxes: pd.DataFrame) -> dict[str, Array]:
    """Gives the columns that every table of boxes has, in their usual order and types."""
    dtypes = box_table().dtypes
    return {name: boxes[name].to_numpy(dtype) for name, dtype in dtypes.items()}


def _classes(settings: LabelSettings, boxes: pd.DataFrame) -> list[str]:
    """Lists a sequence's classes. Each has the same number in every sequence, since all lists start alike."""
    named = [name for name, _ in settings.classes if name != CLASSLESS]
    if settings.detector == "motion":
        has_named = boxes["label"].isin(named).any()
        return [CLASSLESS, *named] if has_named else [CLASSLESS]
    has_classless = (boxes["label"] == CLASSLESS).any()
    return [*named, CLASSLESS] if has_classless else named


def _limits(settings: LabelSettings, proposed: Proposals, by_frames: bool, by_events: bool) -> list[str]:
    """Gives the known limits of the labels, if a detector without weights made them."""
    if by_frames:
        return [MOTION_LIMITS] if settings.detector == "motion" else []
    has_clusters = by_events and (proposed.boxes["label"] == CLASSLESS).any()
    return [CLUSTER_LIMITS] if has_clusters else []


def _report(notes: Notes, proposed: Proposals, corrected: CorrectedLabels, findings: Findings) -> None:
    """Notes the boxes that were dropped, and the signs that objects lack their labels."""
    if corrected.outside:
        notes.remark(f"{corrected.outside:,} boxes lie outside the grid, and are dropped.")
    if corrected.masked:
        notes.remark(f"{corrected.masked:,} boxes lie under the sequence's `mask`, and are dropped.")
    if corrected.is_labelled.any() and not len(findings.boxes):
        best = f" The best score is {proposed.best_score:.2f}; see `labels.confidence`." if proposed.best_score else ""
        notes.unchecked(f"No object was labelled.{best}")

    share = findings.unlabelled_motion_share
    if share:
        say = notes.omitted if share >= _NOTABLE_SHARE else notes.remark
        say(
            f"In {share:.0%} of the samples something moves that no label covers. They are flagged "
            "`unlabelled_motion`, and those places are regions to ignore. Label them with `evmill review open`."
        )
    doubted = sum("doubtful_label" in names for names in findings.flags)
    if doubted:
        notes.remark(f"In {doubted:,} samples a doubtful detection is a region to ignore.")
