"""One HTML file, with nothing to fetch, from which a maintainer can judge a build. It reads only summaries."""

import base64
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import Notes
from evmill.labels.flags import FLAGS
from evmill.labels.reviewing.audit import AuditSummary
from evmill.outputs.report import charts
from evmill.outputs.report.findings import answer, findings_of
from evmill.outputs.report.previews import LOW_SCORE, OVERLAY, THUMBNAIL, UNLABELLED, spread
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import summary_of
from evmill.outputs.report.verdict import Verdict
from evmill.outputs.report.wording import templates

# In the whole report, however many sequences there are.
_THUMBNAILS, _OVERLAYS = 1000, 24
_PREVIEWS, _PREVIEW_BYTES = 160, 5_000_000
_PICTURED_ROWS = 6
_MEANINGS = FLAGS | {UNLABELLED: "nothing looked for objects", LOW_SCORE: "a box has a low score"}


@dataclass(frozen=True)
class Said:
    """The notes of one job."""

    title: str
    """Its rule, and the name of what it ran for."""
    notes: Notes

    @property
    def sequence(self) -> str:
        """A view is called `name@right`, and its part of an export `export/name`."""
        return self.title.partition(" ")[2].rpartition("/")[2].partition("@")[0]


@dataclass(frozen=True)
class Build:
    """What the report tells beyond the dataset itself."""

    title: str
    said: list[Said] = field(default_factory=list)
    exports: list[str] = field(default_factory=list)
    graph: list[list[str]] = field(default_factory=list)
    scores: dict[str, Any] = field(default_factory=dict)
    audit: AuditSummary | None = None

    def verdict(self, dataset: Dataset) -> Verdict:
        return Verdict.of(((job.title, job.notes) for job in self.said), dataset.missing)

    @property
    def losses(self) -> list[dict[str, Any]]:
        """What was left out, dropped or repaired, added up over the sequences."""
        counts, places = Counter[tuple[str, str, str]](), defaultdict[tuple[str, str, str], set[str]](set)
        for job in self.said:
            for entry in job.notes.entries:
                counts[entry.fate, entry.what, entry.why] += entry.count
                places[entry.fate, entry.what, entry.why].add(job.sequence or job.title)
        return [
            {"fate": fate, "what": what, "why": why, "count": count, "where": sorted(places[fate, what, why])}
            for (fate, what, why), count in sorted(counts.items())
        ]


def render(dataset: Dataset, statistics: Statistics, build: Build) -> str:
    notices = [(job, end, text) for job in build.said for end, text in job.notes.ends()]
    verdict = build.verdict(dataset)
    findings = findings_of(statistics, verdict, build.audit)
    said_of: dict[str, list[Said]] = {name: [] for name in dataset.sequences}
    general: list[Said] = []
    for job in build.said:
        if job.notes.notices or job.notes.remarks:
            said_of.get(job.sequence, general).append(job)
    previews = _previews(dataset, statistics.sequences, said_of)
    environment = templates(is_html=True)
    environment.filters["lane_path"] = charts.lane_path
    return environment.get_template("page.html.j2").render(
        build=build,
        statistics=statistics,
        findings=findings,
        answer=answer(findings),
        notices=notices,
        verdict=verdict,
        said_of=said_of,
        general=general,
        charts=charts.bar_charts(statistics),
        graph=charts.rule_graph(build.graph),
        previews=previews,
        pictured_rows=_PICTURED_ROWS,
        depth_key=charts.depth_key(),
        thumbnails={each.name: _picture(each, THUMBNAIL) for each in _some_sequences(dataset, _THUMBNAILS)},
        rigs=_rigs(dataset, statistics.sequences),
        meanings=_MEANINGS,
    )


def _some_sequences(dataset: Dataset, most: int) -> list[Sequence]:
    return [dataset.sequence(dataset.sequences[place]) for place in spread(len(dataset.sequences), most)]


def _picture(sequence: Sequence, name: str) -> str:
    return "data:image/jpeg;base64," + base64.b64encode((sequence.folders["summary"] / name).read_bytes()).decode()


def _previews(dataset: Dataset, rows: list[dict[str, Any]], said_of: dict[str, list[Said]]) -> dict[str, Any]:
    """Gives the samples to show, by sequence. The worst sequences' worst ones come first, while there is room."""

    def trouble(row: dict[str, Any]) -> tuple[int, float]:
        flagged = sum(part["flagged"] for part in row["splits"].values())
        return sum(len(job.notes.notices) for job in said_of[row["name"]]), flagged / row["samples"]

    worst = sorted(rows, key=trouble, reverse=True)[: _PREVIEWS // 2]
    ranked = [(rank, row, sample) for row in worst for rank, sample in enumerate(row["previews"]["samples"])]
    previews: dict[str, Any] = {}
    room = _PREVIEW_BYTES
    for _, row, sample in sorted(ranked, key=lambda entry: entry[0])[:_PREVIEWS]:
        image = _picture(dataset.sequence(row["name"]), sample["file"])
        empty = {"name": row["name"], "size": row["size"], "panels": row["previews"]["panels"], "samples": []}
        previews.setdefault(row["name"], empty)["samples"].append(sample | {"image": image})
        if (room := room - len(image)) < 0:
            break
    return previews


def _rigs(dataset: Dataset, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each side of each rig that has both kinds of camera, as its first sequence shows it."""
    firsts: dict[str, str] = {}
    for row in rows:
        if row["verdict"] is not None:
            firsts.setdefault(row["rig"], row["name"])
    rigs: list[dict[str, Any]] = []
    for rig, name in firsts.items():
        left = dataset.sequence(name)
        for title, view in ((rig, left), (f"{rig} right", left.right)):
            if view is not None and (verdict := summary_of(view)["verdict"]) is not None:
                overlay = _picture(view, OVERLAY) if len(rigs) < _OVERLAYS else None
                rigs.append({"name": title, "verdict": verdict, "overlay": overlay})
    return rigs
