"""Exports: each view's files, and then those that span sequences."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from evmill.artifacts.alignment import Samples
from evmill.artifacts.dataset import DatasetIndex, Exported, ExportPart, SequenceSplit
from evmill.artifacts.images import EventImages, Triplets
from evmill.artifacts.labels import Labels, WindowLabels
from evmill.artifacts.lidar import Depth, Flow, LidarCalibration
from evmill.artifacts.sensors import SensorTables, StoredEvents, Verdicts
from evmill.dataset.reader import open_built
from evmill.engine.files import output_files
from evmill.engine.settings import Movable, StepSettings, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.exports.view import Choice, View
from evmill.exports.writers import BUILT_IN, Writer, writer_of
from evmill.plugins import FILES
from evmill.steps.publish.published import Published, as_sequence
from evmill.steps.scopes import ExportedView, WholeExport


class Settings(StepSettings):
    choice: Choice

    @classmethod
    def of(cls, whole: WholeExport) -> Self:
        return cls(choice=Choice(**whole.export.model_dump()))

    @property
    def writer(self) -> Writer:
        return writer_of(self.choice.format)


class PartSettings(Settings):
    sequence: str
    tags: dict[str, str]
    files: Movable[list[Path]]

    @classmethod
    def of(cls, part: Any) -> Self:
        writer = writer_of(part.export.format)
        return cls(
            choice=Choice(**part.export.model_dump()),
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
    labels: Labels
    splits: Annotated[SequenceSplit | None, When(lambda settings: not settings.writer.by_sequence)]
    event_images: Annotated[EventImages | None, WithWindows]
    window_labels: Annotated[WindowLabels | None, WithWindows]
    events: Annotated[StoredEvents | None, WithEvents]
    verdicts: Annotated[Verdicts | None, WithEvents]
    tables: Annotated[SensorTables | None, When(lambda settings: settings.writer.needs_tables)]
    lidar_calibration: Annotated[LidarCalibration | None, WithDense]
    depth: Annotated[Depth | None, WithDense]
    flow: Annotated[Flow | None, WithDense]


@step(ExportedView, version=1)
def export_sequence(
    drawn: Drawn,
    everything: Annotated[Published | None, When(lambda settings: settings.writer.needs_everything)],
    settings: PartSettings,
    out: ExportPart,
    task: Task,
) -> None:
    choice, writer = settings.choice, settings.writer
    sequence = as_sequence(settings.sequence, vars(everything or drawn).values(), settings.tags)
    view = View(sequence, choice)
    needs = list(writer.NEEDS) if view.is_possible else [*writer.NEEDS, "event_camera"]
    if "left" in needs and view.side == "right":
        return
    if lacking := [need for need in needs if need != "left" and getattr(sequence.calibration, need) is None]:
        task.notes.warn(f"It has no {lacking[0].replace('_', ' ')}, so this export leaves it out.")
        return
    if choice.images not in ("fused", view.image_kind):
        task.notes.warn(f"It has no {choice.images} images, so its {view.image_kind} images are exported.")
    if choice.format not in ("dsec", "cosec") and not len(view.labelled):
        task.notes.remark("No frame is labelled, so this export holds none of them.")
    writer.write_sequence(view, out.folder)


@step(WholeExport, version=1, mem_mb=2000)
def export(
    index: DatasetIndex,
    parts: Annotated[dict[str, ExportPart], At(lambda whole: [part for part in whole.parts if part.is_usable])],
    settings: Settings,
    out: Exported,
) -> None:
    """Where the layout puts the split first, it also links the views' files in."""
    if settings.choice.format not in BUILT_IN:
        return  # a plug-in writes one view at a time
    if not settings.writer.by_sequence:
        for part in parts.values():
            for name in output_files(part.folder):
                _link(part.folder / name, out.folder / name)
    settings.writer.write_index(open_built(index), settings.choice, out.folder)


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)
