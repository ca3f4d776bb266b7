"""Renders the report: one HTML file, with nothing to fetch, from which a maintainer can judge a build.

It reads only the sequences' summaries.
"""

import base64
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import Notes
from evmill.labels.quality.flags import FLAGS
from evmill.labels.reviewing.audit import AuditSummary
from evmill.outputs.report import charts
from evmill.outputs.report.findings import answer, findings_of
from evmill.outputs.report.previews import LOW_SCORE, OVERLAY, THUMBNAIL, UNLABELLED, in_turns, spread
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import Summary, flagged_samples, summary_of
from evmill.outputs.report.verdict import Verdict, sequence_of_job
from evmill.outputs.report.wording import templates

# The pictures are part of the file, so these limits bound its size however many sequences there are.
_MOST_THUMBNAILS = 1000
"""At most this many sequences, evenly apart, have a thumbnail."""
_MOST_OVERLAYS = 24
"""The first this many sides of rigs show their events over a frame."""
_MOST_PREVIEWS = 160
"""At most this many samples are shown."""
_MOST_PREVIEWED_SEQUENCES = _MOST_PREVIEWS // 2
"""Samples come from at most this many sequences, so that each can show two."""
_PREVIEW_BYTES = 5_000_000
"""No further sample is added once the samples' pictures, as text, exceed this."""
_PICTURED_ROWS = 6
"""The sections on depth and on flow show pictures of this many sequences."""

_MEANINGS = FLAGS | {UNLABELLED: "nothing looked for objects", LOW_SCORE: "a box has a low score"}


@dataclass(frozen=True)
class Said:
    """Holds the notes of one job."""

    title: str
    """The job's rule, and the name of what it ran for."""
    notes: Notes

    @property
    def sequence(self) -> str:
        return sequence_of_job(self.title)


@dataclass(frozen=True)
class Build:
    """Holds what the report tells beyond the dataset itself."""

    title: str
    said: list[Said] = field(default_factory=list)
    exports: list[str] = field(default_factory=list)
    graph: list[list[str]] = field(default_factory=list)
    """Pairs of rules, of which the second reads what the first made."""
    scores: dict[str, Any] = field(default_factory=dict)
    """The baselines' scores, by name."""
    audit: AuditSummary | None = None

    def verdict(self, dataset: Dataset) -> Verdict:
        """Sums up how the jobs' checks ended."""
        return Verdict.of(((job.title, job.notes) for job in self.said), dataset.missing)

    @property
    def losses(self) -> list[dict[str, Any]]:
        """Lists what was left out, dropped or repaired, added up over the sequences."""
        counts: Counter[tuple[str, str, str]] = Counter()
        places = defaultdict(set)
        for job in self.said:
            for entry in job.notes.entries:
                loss: tuple[str, str, str] = (entry.fate, entry.what, entry.why)
                counts[loss] += entry.count
                places[loss].add(job.sequence or job.title)

        rows = []
        for loss, count in sorted(counts.items()):
            fate, what, why = loss
            rows.append({"fate": fate, "what": what, "why": why, "count": count, "where": sorted(places[loss])})
        return rows


def render(dataset: Dataset, statistics: Statistics, build: Build) -> str:
    """Gives the report's HTML."""
    verdict = build.verdict(dataset)
    findings = findings_of(statistics, verdict, build.audit)

    notices = []
    said_of: dict[str, list[Said]] = {name: [] for name in dataset.sequences}
    general: list[Said] = []
    for job in build.said:
        notices += [(job, end, text) for end, text in job.notes.ends()]
        if job.notes.notices or job.notes.remarks:
            said_of.get(job.sequence, general).append(job)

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
        previews=_previews(dataset, statistics.sequences, said_of),
        pictured_rows=_PICTURED_ROWS,
        depth_key=charts.depth_key(),
        thumbnails=_thumbnails(dataset),
        rigs=_rigs(dataset, statistics.sequences),
        meanings=_MEANINGS,
    )


def _data_url(view: Sequence, name: str) -> str:
    """Gives one of the JPEG files beside a view's summary as an address that holds the picture itself."""
    data = (view.folders["summary"] / name).read_bytes()
    return "data:image/jpeg;base64," + base64.b64encode(data).decode()


def _thumbnails(dataset: Dataset) -> dict[str, str]:
    """Gives the thumbnails, by sequence."""
    names = [dataset.sequences[position] for position in spread(len(dataset.sequences), _MOST_THUMBNAILS)]
    return {name: _data_url(dataset.sequence(name), THUMBNAIL) for name in names}


def _previews(dataset: Dataset, summaries: list[Summary], said_of: dict[str, list[Said]]) -> dict[str, Any]:
    """Gives the samples to show, by sequence. The worst sequences take turns with their worst, while there is room."""

    def badness(summary: Summary) -> tuple[int, float]:
        notices = sum(len(job.notes.notices) for job in said_of[summary["name"]])
        return notices, flagged_samples(summary) / summary["samples"]

    candidates = []
    for summary in sorted(summaries, key=badness, reverse=True)[:_MOST_PREVIEWED_SEQUENCES]:
        candidates.append([(summary, sample) for sample in summary["previews"]["samples"]])

    previews: dict[str, Any] = {}
    used_bytes = 0
    for summary, sample in in_turns(candidates)[:_MOST_PREVIEWS]:
        name = summary["name"]
        if name not in previews:
            panels = summary["previews"]["panels"]
            previews[name] = {"name": name, "size": summary["size"], "panels": panels, "samples": []}
        image = _data_url(dataset.sequence(name), sample["file"])
        previews[name]["samples"].append(sample | {"image": image})
        used_bytes += len(image)
        if used_bytes > _PREVIEW_BYTES:
            break
    return previews


def _rigs(dataset: Dataset, summaries: list[Summary]) -> list[dict[str, Any]]:
    """Describes each side of each rig that has both kinds of camera, as the rig's first sequence shows it."""
    first_sequences: dict[str, str] = {}
    for summary in summaries:
        if summary["verdict"] is not None:
            first_sequences.setdefault(summary["rig"], summary["name"])

    sides: list[dict[str, Any]] = []
    for rig, name in first_sequences.items():
        left = dataset.sequence(name)
        for title, view in ((rig, left), (f"{rig} right", left.right)):
            if view is None:
                continue
            verdict = summary_of(view)["verdict"]
            if verdict is not None:
                overlay = _data_url(view, OVERLAY) if len(sides) < _MOST_OVERLAYS else None
                sides.append({"name": title, "verdict": verdict, "overlay": overlay})
    return sides
