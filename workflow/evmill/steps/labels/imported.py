"""The labels of a sequence that brings its own label file."""

from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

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
    source: LabelSource
    path: Path
    files: list[Path]
    classes: list[tuple[str, list[str]]]
    video: str | None

    @classmethod
    def of(cls, view: View) -> Self | None:
        source, frames = view.manifest.labels, view.cameras.frames
        if source is None or view.is_right:
            return None
        path = view.recording.locate(source.path)
        return cls(
            source=source,
            path=path,
            files=label_files(path),
            classes=list(view.params.labels.classes.items()),
            video=Path(frames.path).stem if frames and isinstance(frames.path, str) else None,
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
    source, table, calibration = settings.source, samples.table.read(), samples.calibration.read()
    sizes = view_sizes(calibration)
    if source.view and source.view not in sizes:
        raise EvmillError(f"{task.name}: its labels have `view: {source.view}`, but it has no such camera.")
    raw = frames.table.read() if frames else {"frame": table["frame"], "file": np.empty(0, str)}
    events_us = events.recorded_us if events else None
    recorded = Recorded(raw["frame"], list(raw["file"]), table["frame"], table["t_us"], settings.video, events_us)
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
        source.view, source.ignore, source.size, source.first_frame, source.time_offset_us, source.gaps
    )
    imported = import_labels(found, options, recorded, calibration, class_lookup(settings.classes), task.notes)
    visible = samples.visible()
    boxes, ignored = (part[~is_masked(part[BOX].to_numpy(), visible)] for part in (imported.boxes, imported.ignored))
    if masked := len(imported.boxes) - len(boxes):
        task.notes.remark(f"{masked:,} boxes lie under the sequence's `mask`, and are dropped.")
    out.write(replace(imported, boxes=boxes, ignored=ignored), table["frame"])
