"""Exports: each view's files, and then those that span sequences."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import pandas as pd

from evmill.artifacts.alignment import Samples
from evmill.artifacts.dataset import DatasetIndex, Exported, ExportPart, SequenceSplit
from evmill.artifacts.images import EventImages, Triplets
from evmill.artifacts.labels import Instances, Labels, UnsharedLabels, WindowLabels
from evmill.artifacts.lidar import Depth, Flow, LidarCalibration
from evmill.artifacts.publishing import Anonymised, AnonymisedEvents
from evmill.artifacts.sensors import SensorTables, StoredEvents, Verdicts
from evmill.engine.files import output_files
from evmill.engine.settings import Movable, StepSettings, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.outputs.exports.index import Index
from evmill.outputs.exports.view import Choice, ExportView, link
from evmill.outputs.exports.writers import BUILT_IN, Writer, writer_of
from evmill.plugins import FILES
from evmill.steps.publish.published import Published, as_sequence
from evmill.steps.scopes import ExportedView, WholeExport


class ExportSettings(StepSettings):
    choice: Choice

    @classmethod
    def of(cls, whole: WholeExport) -> Self:
        return cls(choice=Choice(**whole.export.model_dump()))

    @property
    def writer(self) -> Writer:
        return writer_of(self.choice.format)


class PartSettings(ExportSettings):
    sequence: str
    tags: dict[str, str]
    files: Movable[list[Path]]

    @classmethod
    def of(cls, part: Any) -> Self:
        writer = writer_of(part.export.format)
        return cls(
            choice=Choice(**part.export.model_dump() | {"images": part.image_kind}),
            sequence=part.view.name,
            tags=part.view.manifest.tags if writer.needs_tags else {},
            plugin=plugin_digest(writer.plugin),
            files=FILES.get(writer.plugin, []),
        )


WithWindows = When(lambda settings: settings.choice.window_ms)
WithDense = When(lambda settings: settings.writer.needs_dense)
WithEvents = When(lambda settings: settings.writer.needs_events)


@dataclass(frozen=True)
class Drawn:
    """What an export draws on. The less that is, the less often it is written again."""

    samples: Samples
    triplets: Triplets
    anonymised: Anonymised | None
    labels: Labels
    instances: Annotated[Instances | None, When(lambda settings: settings.writer.needs_masks)]
    unshared_labels: UnsharedLabels | None
    splits: Annotated[SequenceSplit | None, When(lambda settings: not settings.writer.by_sequence)]
    event_images: Annotated[EventImages | None, WithWindows]
    window_labels: Annotated[WindowLabels | None, WithWindows]
    events: Annotated[StoredEvents | None, WithEvents]
    anonymised_events: Annotated[AnonymisedEvents | None, WithEvents]
    verdicts: Annotated[Verdicts | None, WithEvents]
    tables: Annotated[SensorTables | None, When(lambda settings: settings.writer.needs_tables)]
    lidar_calibration: Annotated[LidarCalibration | None, WithDense]
    depth: Annotated[Depth | None, WithDense]
    flow: Annotated[Flow | None, WithDense]


@step(ExportedView, version=6)
def export_sequence(
    drawn: Drawn,
    everything: Annotated[Published | None, When(lambda settings: settings.writer.needs_everything)],
    settings: PartSettings,
    out: ExportPart,
    task: Task,
) -> None:
    sequence = as_sequence(settings.sequence, vars(everything or drawn).values(), settings.tags)
    settings.writer.write_sequence(ExportView(sequence, settings.choice, task.notes), out.folder)


@step(WholeExport, version=2)
def export(
    index: DatasetIndex,
    parts: Annotated[dict[str, ExportPart], At(lambda whole: [part for part in whole.parts if part.is_usable])],
    settings: ExportSettings,
    out: Exported,
) -> None:
    """Where the layout puts the split first, it also links the views' files in."""
    if settings.choice.format not in BUILT_IN:
        return  # a plug-in writes one view at a time
    if not settings.writer.by_sequence:
        for part in parts.values():
            for name in output_files(part.folder):
                if "/" in name:  # what lies directly in a part is for this step alone
                    link(part.folder / name, out.folder / name)
    folders = {name.rpartition("/")[2]: part.folder for name, part in parts.items()}
    classes, splits = index.index.read()["classes"], pd.DataFrame(index.splits.read())
    settings.writer.write_index(Index(classes, splits, folders), out.folder)
