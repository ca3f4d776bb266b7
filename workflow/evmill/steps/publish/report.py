"""The report, with what every job had to say."""

from typing import Annotated, Self

from evmill.artifacts.base import JobNotes
from evmill.artifacts.dataset import Baseline, DatasetIndex, Exported, Report
from evmill.dataset.reader import open_built
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.wiring import At
from evmill.report.page import render
from evmill.steps.scopes import Dataset
from evmill.storage.json_files import dump_json


class Settings(StepSettings):
    title: str
    graph: list[list[str]]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        jobs = {job for unit in dataset.units for job in unit.visible_jobs()}
        edges = {(other.rule, job.rule) for job in jobs for other in job.inputs.values()}
        edges.add(("export" if dataset.exports else "dataset", "report"))
        return cls(title=dataset.params.dataset.name or "evmill dataset", graph=sorted(map(list, edges)))


@step(Dataset, version=1, mem_mb=2000)
def report(
    index: DatasetIndex,
    everything: Annotated[list[JobNotes], At(lambda dataset: dataset.units)],
    exports: Annotated[dict[str, Exported], At(lambda dataset: dataset.exports)],
    baselines: Annotated[dict[str, Baseline], At(lambda dataset: dataset.baselines)],
    settings: Settings,
    out: Report,
) -> None:
    notes = []
    for job in everything:
        said = job.read()
        notes += [{"job": job.title, "kind": "warnings", "text": text} for text in said.warnings]
        notes += [{"job": job.title, "kind": "remarks", "text": text} for text in said.remarks]
    scores = {name: baseline.scores.read() for name, baseline in baselines.items()}
    out.metrics.path.write_text(dump_json(scores))
    page = render(open_built(index), settings.title, notes, list(exports), settings.graph, scores)
    out.page.path.write_text(page, encoding="utf-8")
