"""Writes a release's dataset card, and its Croissant metadata."""

import re
from collections.abc import Collection
from typing import Any

from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.reader import Dataset
from evmill.labels.reviewing.audit import AuditSummary
from evmill.outputs.report import croissant as metadata
from evmill.outputs.report.citation import About, bibtex
from evmill.outputs.report.findings import findings_of
from evmill.outputs.report.statistics import Statistics, measure
from evmill.outputs.report.verdict import Verdict
from evmill.outputs.report.wording import templates

_DESCRIBED_FILES = ("boxes.parquet", "triplets.parquet", "events.h5", "depth.parquet", "flow.parquet")
_SPLITS_PATH = "data/build/dataset/splits.parquet"


def dataset_card(
    dataset: Dataset,
    about: About,
    settings: dict[str, Any],
    scores: dict[str, Any],
    statistics: Statistics | None = None,
    use: str = "repository",
    **layout: Any,
) -> str:
    """Gives the card as Markdown. `settings` are the release's, and `scores` the baselines'.

    `use` names the template that tells how to load this copy, and `layout` is what that template needs.
    """
    statistics = statistics or measure(dataset)
    verdict, audit = _stored_checks(dataset)
    if verdict and statistics.withheld:
        hiding = [summary["name"] for summary in statistics.sequences if summary.get("is_withheld")]
        verdict = verdict.without_details_of(hiding)
    findings = findings_of(statistics, verdict, audit)
    paragraphs = re.split(r"\n\s*\n", about["description"].strip()) if about["description"] else []

    template = templates(is_html=False).get_template("card.md.j2")
    return template.render(
        about=about,
        paragraphs=paragraphs,
        labels=settings["labels"],
        statistics=statistics,
        findings=[finding for finding in findings if finding.for_readers],
        bibtex=bibtex(about, about.get("date", "")),
        verdict=verdict,
        scores=scores,
        scored_split=settings.get("baselines", {}).get("split", "test"),
        use=use,
        **layout,
    )


def scoring_card(about: About, withheld: Collection[str]) -> str:
    """Gives the README of the organiser's folder, which has the labels of the withheld splits."""
    return templates(is_html=False).get_template("scoring.md.j2").render(about=about, withheld=withheld)


def croissant(dataset: Dataset, about: About, outputs: dict[str, str], date: str) -> dict[str, Any]:
    """Describes a release's built files as Croissant metadata, with addresses relative to the release's folder.

    `outputs` has the SHA-256 of every built file, by its path in the project.
    """
    files = {}
    for number, path in enumerate(_described_paths(dataset, outputs)):
        files[path] = metadata.file_object(f"file-{number}", f"../../{path}", outputs[path])

    records = [metadata.table("splits", _SPLITS_PATH, metadata.SPLIT_FIELDS, files[_SPLITS_PATH])]
    for number, name in enumerate(dataset.sequences):
        path = f"data/build/unshared_labels/{name}/boxes.parquet"
        if path not in files:
            path = f"data/build/labels/{name}/boxes.parquet"
        records.append(metadata.table(f"boxes-{number}", path, metadata.BOX_FIELDS, files[path]))
    return metadata.dataset(about, date, list(files.values()), records)


def _stored_checks(dataset: Dataset) -> tuple[Verdict | None, AuditSummary | None]:
    """Reads the verdict and the audit that the report's step stored. An older release has neither."""
    stored = ReportFigures(dataset.store.folder(ReportFigures.name, None)).figures
    figures = stored.read() if stored.exists() else {}
    verdict = Verdict(**figures["verdict"]) if "verdict" in figures else None
    audit = AuditSummary(**figures["audit_figures"]) if figures.get("audit_figures") else None
    return verdict, audit


def _described_paths(dataset: Dataset, outputs: Collection[str]) -> list[str]:
    """Lists those of the built files that the metadata describes: the splits, and each sequence's main files."""
    paths = [_SPLITS_PATH]
    for sequence in dataset.sequences:
        for place in dataset.places(sequence):
            paths += [f"data/build/{place}/{name}" for name in _DESCRIBED_FILES]
    return [path for path in paths if path in outputs]
