"""Writes the report on a build: the dataset's statistics, and the notes of every job."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Self

from evmill.artifacts.base import JobNotes
from evmill.artifacts.dataset import Baseline, DatasetIndex, Exported, Report
from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.reader import Dataset as BuiltDataset
from evmill.dataset.reader import open_built
from evmill.engine.settings import Snapshot, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.inputs.boxes.audit_file import parse_audit
from evmill.json_files import dump_json
from evmill.labels.reviewing.audit import AUDIT, AuditSummary, audit_summary
from evmill.outputs.report.metrics import dataset_metrics, sequence_rows
from evmill.outputs.report.page import Build, Said, render
from evmill.outputs.report.statistics import measure
from evmill.outputs.report.summary import summary_of
from evmill.steps.scopes import Dataset


class ReportSettings(StepSettings):
    """The parts of the report that no other step's output gives."""

    title: str
    graph: list[list[str]]
    """The edges of the pipeline's diagram. Each is a rule, and a rule that reads its output."""
    audit: Snapshot[Path | None]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        return cls(
            title=dataset.params.dataset.name or "evmill dataset",
            graph=_rule_graph(dataset),
            audit=AUDIT if AUDIT.exists() else None,
        )


@step(Dataset, version=5, reads_keys=True)
def report(
    index: DatasetIndex,
    everything: Annotated[list[JobNotes], At(lambda dataset: dataset.units)],
    exports: Annotated[dict[str, Exported], At(lambda dataset: dataset.exports)],
    baselines: Annotated[dict[str, Baseline], At(lambda dataset: dataset.baselines)],
    settings: ReportSettings,
    out: Report,
    task: Task,
) -> None:
    """Writes the report's page, and its figures as JSON."""
    dataset = open_built(index)
    said = [Said(*job.read()) for job in everything]
    scores = {name: baseline.scores.read() for name, baseline in baselines.items()}
    audit = _audit(dataset, settings, task)
    build = Build(settings.title, said, list(exports), settings.graph, scores, audit)
    statistics = measure(dataset)

    metrics = {"dataset": dataset_metrics(statistics), **scores}
    out.metrics.path.write_text(dump_json(metrics), encoding="utf-8")
    out.sequences.path.write_text(dump_json(sequence_rows(statistics)), encoding="utf-8")
    out.page.path.write_text(render(dataset, statistics, build), encoding="utf-8")
    figures = {
        "verdict": asdict(build.verdict(dataset)),
        "losses": build.losses,
        "audit_figures": audit.as_json() if audit else None,
    }
    ReportFigures(out.folder).figures.write(figures)


def _rule_graph(dataset: Dataset) -> list[list[str]]:
    """Gives the sorted pairs of a rule and another that reads its output in this build."""
    last_rule = "export" if dataset.exports else "dataset"
    edges = {(last_rule, "report")}
    for unit in dataset.units:
        for job in unit.visible_jobs():
            input_rules = {other.rule for other in job.inputs.values()} - {job.rule}
            edges.update((rule, job.rule) for rule in input_rules)
    return sorted(map(list, edges))


def _audit(dataset: BuiltDataset, settings: ReportSettings, task: Task) -> AuditSummary | None:
    """Sums up the project's audit against the labels as they are now. It is None if there is no audit."""
    if not settings.audit:
        return None
    stored = parse_audit(task.snapshots[settings.audit], settings.audit)
    if not stored:
        return None
    label_digests = {view.name: summary_of(view)["labels"].get("digest") for view in dataset.views()}
    return audit_summary(stored, label_digests)
