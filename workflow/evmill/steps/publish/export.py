"""Writes an export in two steps: each view's files, and then those that span sequences."""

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
    """The entry of `exports` in params.yaml that is being written."""

    choice: Choice

    @classmethod
    def of(cls, whole: WholeExport) -> Self:
        return cls(choice=Choice(**whole.export.model_dump()))

    @property
    def writer(self) -> Writer:
        return writer_of(self.choice.format)


class PartSettings(ExportSettings):
    """The settings of one view's part of an export."""

    sequence: str
    tags: dict[str, str]
    files: Movable[list[Path]]
    """The files that a plug-in's writer declares that it reads."""

    @classmethod
    def of(cls, part: Any) -> Self:
        writer = writer_of(part.export.format)
        entry = part.export.model_dump() | {"images": part.image_kind}
        return cls(
            choice=Choice(**entry),
            sequence=part.view.name,
            tags=part.view.manifest.tags if writer.needs_tags else {},
            plugin=plugin_digest(writer.plugin),
            files=FILES.get(writer.plugin, []),
        )


WithWindows = When(lambda settings: settings.choice.window_ms)
WithDense = When(lambda settings: settings.writer.needs_dense)
WithEvents = When(lambda settings: settings.writer.needs_events)


@dataclass(frozen=True)
class ExportInputs:
    """The outputs of a view that its format needs. The fewer they are, the less often the export is written again."""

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
    drawn: ExportInputs,
    everything: Annotated[Published | None, When(lambda settings: settings.writer.needs_everything)],
    settings: PartSettings,
    out: ExportPart,
    task: Task,
) -> None:
    """Writes one view's files in the export's format."""
    artifacts = vars(everything or drawn).values()
    sequence = as_sequence(settings.sequence, artifacts, settings.tags)
    view = ExportView(sequence, settings.choice, task.notes, task.threads)
    settings.writer.write_sequence(view, out.folder)


@step(WholeExport, version=2)
def export(
    index: DatasetIndex,
    parts: Annotated[dict[str, ExportPart], At(lambda whole: [part for part in whole.parts if part.is_usable])],
    settings: ExportSettings,
    out: Exported,
) -> None:
    """Writes the files that span sequences. Where the layout puts the split first, it links the views' files in."""
    if settings.choice.format not in BUILT_IN:
        return  # a plug-in writes one view at a time
    if not settings.writer.by_sequence:
        for part in parts.values():
            _link_files(part, out)

    folders = {name.rpartition("/")[2]: part.folder for name, part in parts.items()}
    classes = index.index.read()["classes"]
    splits = pd.DataFrame(index.splits.read())
    settings.writer.write_index(Index(classes, splits, folders), out.folder)


def _link_files(part: ExportPart, out: Exported) -> None:
    """Links the files in a part's folders into the export. What lies directly in the part is for the index alone."""
    for name in output_files(part.folder):
        if "/" in name:
            link(part.folder / name, out.folder / name)
