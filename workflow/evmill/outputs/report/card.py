"""A release's dataset card, and its Croissant metadata."""

import re
from collections.abc import Collection
from typing import Any

from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.reader import Dataset
from evmill.labels.reviewing.audit import AuditSummary
from evmill.outputs.report import croissant as metadata
from evmill.outputs.report.citation import bibtex
from evmill.outputs.report.findings import findings_of
from evmill.outputs.report.statistics import Statistics, measure
from evmill.outputs.report.verdict import Verdict
from evmill.outputs.report.wording import templates

_DESCRIBED_FILES = ("boxes.parquet", "triplets.parquet", "events.h5", "depth.parquet", "flow.parquet")


def dataset_card(
    dataset: Dataset,
    about: dict[str, Any],
    settings: dict[str, Any],
    scores: dict[str, Any],
    statistics: Statistics | None = None,
    use: str = "repository",
    **layout: Any,
) -> str:
    """`use` names the template that tells how to load this copy, and `layout` is what that one needs."""
    statistics = statistics or measure(dataset)
    stored = ReportFigures(dataset.store.folder(ReportFigures.name, None)).figures
    figures = stored.read() if stored.exists() else {}
    verdict = Verdict(**figures["verdict"]) if "verdict" in figures else None  # an older release has none
    audit = AuditSummary(**figures["audit_figures"]) if figures.get("audit_figures") else None
    if verdict and statistics.withheld:
        verdict = verdict.without_details_of([row["name"] for row in statistics.sequences if row.get("is_withheld")])
    return (
        templates(is_html=False)
        .get_template("card.md.j2")
        .render(
            about=about,
            paragraphs=re.split(r"\n\s*\n", about["description"].strip()) if about["description"] else [],
            labels=settings["labels"],
            statistics=statistics,
            findings=[each for each in findings_of(statistics, verdict, audit) if each.for_readers],
            bibtex=bibtex(about, about.get("date", "")),
            verdict=verdict,
            scores=scores,
            scored_split=settings.get("baselines", {}).get("split", "test"),
            use=use,
            **layout,
        )
    )


def scoring_card(about: dict[str, Any], withheld: Collection[str]) -> str:
    return templates(is_html=False).get_template("scoring.md.j2").render(about=about, withheld=withheld)


def croissant(dataset: Dataset, about: dict[str, Any], outputs: dict[str, str], date: str) -> dict[str, Any]:
    """File addresses are relative to the release's folder."""
    splits = "data/build/dataset/splits.parquet"
    folders = [f"data/build/{place}" for name in dataset.sequences for place in dataset.places(name)]
    paths = [splits, *(f"{folder}/{name}" for folder in folders for name in _DESCRIBED_FILES)]
    files = {
        path: metadata.file_object(f"file-{number}", f"../../{path}", outputs[path])
        for number, path in enumerate(path for path in paths if path in outputs)
    }
    records = [metadata.table("splits", splits, metadata.SPLIT_FIELDS, files[splits])]
    for number, name in enumerate(dataset.sequences):
        path = f"data/build/unshared_labels/{name}/boxes.parquet"
        if path not in files:
            path = f"data/build/labels/{name}/boxes.parquet"
        records.append(metadata.table(f"boxes-{number}", path, metadata.BOX_FIELDS, files[path]))
    return metadata.described(about, date, list(files.values()), records)
