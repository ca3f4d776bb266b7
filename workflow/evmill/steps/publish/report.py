"""The report, with what every job had to say."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Self

from evmill.artifacts.base import JobNotes
from evmill.artifacts.dataset import Baseline, DatasetIndex, Exported, Report
from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.reader import open_built
from evmill.engine.settings import Snapshot, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.inputs.boxes.audit_file import parse_audit
from evmill.json_files import dump_json
from evmill.labels.reviewing.audit import AUDIT, audit_summary
from evmill.outputs.report.metrics import dataset_metrics, sequence_rows
from evmill.outputs.report.page import Build, Said, render
from evmill.outputs.report.statistics import measure
from evmill.outputs.report.summary import summary_of
from evmill.steps.scopes import Dataset


class ReportSettings(StepSettings):
    title: str
    graph: list[list[str]]
    audit: Snapshot[Path | None]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        jobs = {job for unit in dataset.units for job in unit.visible_jobs()}
        edges = {(other.rule, job.rule) for job in jobs for other in job.inputs.values() if other.rule != job.rule}
        edges.add(("export" if dataset.exports else "dataset", "report"))
        title = dataset.params.dataset.name or "evmill dataset"
        return cls(title=title, graph=sorted(map(list, edges)), audit=AUDIT if AUDIT.exists() else None)


@step(Dataset, version=4, reads_keys=True)
def report(
    index: DatasetIndex,
    everything: Annotated[list[JobNotes], At(lambda dataset: dataset.units)],
    exports: Annotated[dict[str, Exported], At(lambda dataset: dataset.exports)],
    baselines: Annotated[dict[str, Baseline], At(lambda dataset: dataset.baselines)],
    settings: ReportSettings,
    out: Report,
    task: Task,
) -> None:
    dataset = open_built(index)
    said = [Said(job.title, job.read()) for job in everything]
    scores = {name: baseline.scores.read() for name, baseline in baselines.items()}
    audit = None
    if settings.audit and (stored := parse_audit(task.snapshots[settings.audit], settings.audit)):
        digests = {view.name: summary_of(view)["labels"].get("digest") for view in dataset.views()}
        audit = audit_summary(stored, digests)
    build = Build(settings.title, said, list(exports), settings.graph, scores, audit)
    statistics = measure(dataset)
    out.metrics.path.write_text(dump_json({"dataset": dataset_metrics(statistics), **scores}), encoding="utf-8")
    out.sequences.path.write_text(dump_json(sequence_rows(statistics)), encoding="utf-8")
    out.page.path.write_text(render(dataset, statistics, build), encoding="utf-8")
    figures = {"verdict": asdict(build.verdict(dataset)), "losses": build.losses}
    ReportFigures(out.folder).figures.write(figures | {"audit_figures": audit.as_json() if audit else None})
