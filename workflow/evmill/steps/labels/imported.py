"""The step that imports the label file of a sequence that brings its own."""

from dataclasses import replace
from pathlib import Path
from typing import Self

import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.imported import ImportedLabels
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.config.exports import LabelSource
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.inputs.boxes.box_files import label_files, read_boxes
from evmill.labels.classes import class_lookup
from evmill.labels.grid import is_masked
from evmill.labels.importing.imported import ImportOptions, import_labels
from evmill.labels.importing.numbering import Recorded, own_part
from evmill.labels.importing.pixels import view_sizes
from evmill.labels.table import BOX
from evmill.steps.scopes import View


class ImportSettings(StepSettings):
    """A sequence's label file, and what is needed to read it."""

    source: LabelSource
    path: Path
    files: list[Path]
    """Every file that the reader may open."""
    classes: list[tuple[str, list[str]]]
    """The dataset's classes, each with the other names that stand for it."""
    video: str | None
    """The stem of the file that holds the frames."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if it has no label file or is the right side of a stereo rig."""
        source = view.manifest.labels
        if source is None or view.is_right:
            return None
        path = view.recording.locate(source.path)
        frames = view.cameras.frames
        video = None
        if frames and isinstance(frames.path, str):
            video = Path(frames.path).stem
        return cls(
            source=source,
            path=path,
            files=label_files(path),
            classes=list(view.params.labels.classes.items()),
            video=video,
        )


@step(View, version=4)
def imported_labels(
    events: StoredEvents | None,
    frames: Frames | None,
    samples: Samples,
    settings: ImportSettings,
    out: ImportedLabels,
    task: Task,
) -> None:
    """Reads a sequence's label file, and writes its boxes on the grid and under the dataset's classes."""
    source = settings.source
    calibration = samples.calibration.read()
    if source.view and source.view not in view_sizes(calibration):
        raise EvmillError(f"{task.name}: its labels have `view: {source.view}`, but it has no such camera.")
    recorded = _read_recorded(events, frames, samples, settings.video)
    found = read_boxes(
        settings.path,
        source.format,
        source.classes,
        calibration.base_camera.size,
        part=source.part,
        origin=source.origin,
        time_unit=source.time_unit,
    )

    found = own_part(found, task.name, recorded, task.notes)
    options = ImportOptions(
        view=source.view,
        ignore=source.ignore,
        size=source.size,
        first_frame=source.first_frame,
        time_offset_us=source.time_offset_us,
        gaps=source.gaps,
    )
    imported = import_labels(found, options, recorded, calibration, class_lookup(settings.classes), task.notes)

    visible = samples.visible()
    boxes = _unmasked(imported.boxes, visible)
    masked = len(imported.boxes) - len(boxes)
    if masked:
        task.notes.remark(f"{masked:,} boxes lie under the sequence's `mask`, and are dropped.")
    imported = replace(imported, boxes=boxes, ignored=_unmasked(imported.ignored, visible))
    out.write(imported, recorded.samples)


def _read_recorded(events: StoredEvents | None, frames: Frames | None, samples: Samples, video: str | None) -> Recorded:
    """Reads what a label file is matched to. In a sequence without frames, the samples stand in for them."""
    sample_table = samples.table.read()
    frame_table = frames.table.read() if frames else None
    return Recorded(
        frames=frame_table["frame"] if frame_table else sample_table["frame"],
        files=list(frame_table["file"]) if frame_table else [],
        samples=sample_table["frame"],
        t_us=sample_table["t_us"],
        video=video,
        events_us=events.recorded_us if events else None,
    )


def _unmasked(table: pd.DataFrame, visible: Array) -> pd.DataFrame:
    """Gives the boxes of which the sequence's mask hides half at most."""
    return table[~is_masked(table[BOX].to_numpy(), visible)]
