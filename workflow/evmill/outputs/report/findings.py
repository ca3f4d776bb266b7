"""Whether one can train on a dataset, and what to know before doing so."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from evmill.dataset.splits import SPLITS
from evmill.labels.reviewing.audit import AuditSummary
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import SIZE_EDGES_PX
from evmill.outputs.report.verdict import Verdict
from evmill.outputs.report.wording import counted, percent, some

Level = Literal["stop", "care", "fact"]

_FEW_BOXES = 100
_MANY_FLAGGED = 0.1
_MANY_UNLABELLED = 0.2
_MUCH_UNLABELLED_MOTION = 0.05
_TINY_PX, _MANY_TINY = 8, 0.2
_BAD_AUDIT, _GOOD_AUDIT = 0.6, 0.85
"""Limits for the lower of an audit's precision and recall. Under the first, labels teach their own errors."""


@dataclass(frozen=True)
class ReportFinding:
    level: Level
    text: str
    section: str
    """Of the report, where the figures are."""
    mend: str = ""
    """What the dataset's owner can do about it."""

    @property
    def for_readers(self) -> bool:
        """The card has a section of its own on privacy."""
        return self.section != "samples"


def findings_of(statistics: Statistics, verdict: Verdict | None, audit: AuditSummary | None) -> list[ReportFinding]:
    """Lists the findings, the gravest first."""
    found = [*_of_splits(statistics), *_of_classes(statistics), *_of_labels(statistics, audit)]
    if statistics.missing:
        text = f"The dataset is incomplete: {some(list(statistics.missing))} failed to build."
        found.insert(0, ReportFinding("stop", text, "checks"))
    if verdict:
        found += _of_checks(verdict)
    if statistics.is_anonymised:
        events = "Events there are shuffled." if statistics.has_shuffled_events else "Events are not."
        found.append(ReportFinding("fact", f"Faces and plates are blurred where found. {events}", "samples"))
    elif statistics.has_frames:
        mend = "Set `anonymise: true` before you publish street footage."
        found.append(ReportFinding("fact", "Faces and plates are not blurred.", "samples", mend))
    return sorted(found, key=lambda finding: ("stop", "care", "fact").index(finding.level))


def answer(findings: list[ReportFinding]) -> tuple[Level, str]:
    levels = [finding.level for finding in findings]
    if "stop" in levels:
        return "stop", "Not yet."
    if "care" in levels:
        return "care", f"Yes, but mind {counted(levels.count('care'), 'things')}."
    return "fact", "Yes."


def _of_checks(verdict: Verdict) -> Iterator[ReportFinding]:
    if verdict.accepted:
        yield ReportFinding(
            "care", f"A person has accepted {counted(len(verdict.accepted), 'failed checks')}.", "checks"
        )
    if verdict.warnings:
        yield ReportFinding("care", f"Plug-ins gave {counted(len(verdict.warnings), 'warnings')}.", "checks")
    if verdict.unchecked:
        yield ReportFinding("fact", f"The data could not settle {counted(len(verdict.unchecked), 'checks')}.", "checks")


def _of_splits(statistics: Statistics) -> Iterator[ReportFinding]:
    splits = {split: statistics.splits[split] for split in SPLITS}
    with_depth = {row["name"] for row in statistics.sequences if "depth" in row}
    if not splits["train"].samples:
        yield ReportFinding("stop", "No sample is in the train split.", "splits", "See `splits` in params.yaml.")
    elif not splits["train"].boxes and not splits["train"].sequences & with_depth:
        yield ReportFinding(
            "stop", "The train split has no boxes and no depth, so there is no label to learn.", "splits"
        )
    for split in ("val", "test"):
        if not splits[split].samples:
            yield ReportFinding("care", f"The {split} split is empty, so nothing can be scored on it.", "splits")
        elif statistics.whole.boxes and not splits[split].boxes and split not in statistics.withheld:
            yield ReportFinding(
                "care", f"The {split} split has no boxes, so no detector can be scored on it.", "splits"
            )
    samples = sum(group.samples for group in splits.values())
    flagged = sum(group.flagged for group in splits.values())
    unlabelled = samples - sum(group.labelled for group in splits.values())
    if flagged > _MANY_FLAGGED * samples:
        text = f"{percent(flagged / samples)} of the splits' samples are flagged."
        yield ReportFinding("care", text, "sequences", "`labels.exclude` keeps flags out of the splits.")
    if statistics.whole.boxes and unlabelled > _MANY_UNLABELLED * samples:
        text = f"Nothing looked for objects in {percent(unlabelled / samples)} of the splits' samples."
        yield ReportFinding("care", text, "sequences")
    if shared := splits["train"].sequences & splits["test"].sequences:
        text = f"Train and test share {counted(len(shared), 'sequences')}, so scores flatter a model for new places."
        yield ReportFinding("fact", text, "splits")


def _of_classes(statistics: Statistics) -> Iterator[ReportFinding]:
    whole, train = statistics.whole, statistics.splits["train"]
    used = [name for name in statistics.classes if whole.boxes[name]]
    if train.boxes and (unseen := [name for name in used if not train.boxes[name]]):
        yield ReportFinding("care", f"The train split has no box of {some(unseen)}.", "classes")
    if rare := [f"{name} ({train.boxes[name]})" for name in used if 0 < train.boxes[name] < _FEW_BOXES]:
        yield ReportFinding(
            "care", f"The train split has under {_FEW_BOXES} boxes in a class: {some(rare)}.", "classes"
        )
    for split in ("val", "test"):
        boxes = statistics.splits[split].boxes
        if boxes and (unscored := [name for name in used if not boxes[name]]):
            yield ReportFinding("care", f"The {split} split has no box of {some(unscored)}.", "classes")
    if used and (unused := [name for name in statistics.classes if name not in used]):
        yield ReportFinding("fact", f"No sample has a box of {some(unused)}.", "classes")
    tiny = sum(whole.sizes[place] for place in range(SIZE_EDGES_PX.index(_TINY_PX)))
    if tiny > _MANY_TINY * whole.boxes.total():
        text = f"{percent(tiny / whole.boxes.total())} of the boxes are under {_TINY_PX} px, which few detectors see."
        yield ReportFinding("care", text, "sizes")


def _of_labels(statistics: Statistics, audit: AuditSummary | None) -> Iterator[ReportFinding]:
    if audit:
        yield _of_audit(audit)
    elif statistics.model_labelled:
        yield ReportFinding(
            "care",
            f"{percent(statistics.model_labelled / statistics.sources.total())} of the boxes are model-labelled, and "
            "their error has not been measured.",
            "labels",
            "`evmill review open --audit 50` does that.",
        )
    for limit in statistics.limits:
        yield ReportFinding("care", limit, "labels")
    share = statistics.unlabelled_motion_share
    if share and share > _MUCH_UNLABELLED_MOTION:
        text = f"In {percent(share)} of the model-labelled samples, something large moves where there is no box."
        yield ReportFinding("care", text, "labels")


def _of_audit(audit: AuditSummary) -> ReportFinding:
    text = audit.sentence()
    if audit.outdated:
        return ReportFinding("care", text, "labels", f"`evmill review open --audit {audit.drawn}` draws a new one.")
    if audit.looked_at < audit.drawn:
        return ReportFinding("stop", text, "labels", f"`evmill review open --audit {audit.drawn}` goes on with it.")
    worst = min((share for share in (audit.precision, audit.recall) if share is not None), default=1)
    if worst >= _GOOD_AUDIT:
        return ReportFinding("fact", text, "labels")
    mend = "Review the labels or use a better detector, and audit again."
    return ReportFinding("stop" if worst < _BAD_AUDIT else "care", text, "labels", mend)
