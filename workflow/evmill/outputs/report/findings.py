"""Decides whether one can train on a dataset, and lists what to know before doing so."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from evmill.dataset.splits import SPLITS
from evmill.errors import counted
from evmill.labels.reviewing.audit import AuditSummary
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import SIZE_EDGES_PX
from evmill.outputs.report.verdict import Verdict
from evmill.outputs.report.wording import percent, some

Level = Literal["stop", "care", "fact"]
"""How grave a finding is: one should not train yet, one should mind it, or it is only good to know."""
_GRAVEST_FIRST = ("stop", "care", "fact")

_FEW_BOXES = 100
"""A class with fewer boxes in the train split is pointed out, since a detector has little to learn it from."""
_MANY_FLAGGED = 0.1
"""If more than this share of the splits' samples is flagged, the flags are no longer rare exceptions."""
_MANY_UNLABELLED = 0.2
"""If more than this share of the splits' samples is unlabelled, the counts of samples overstate the dataset."""
_MUCH_UNLABELLED_MOTION = 0.05
"""If something moves without a box in more than this share of the model-labelled samples, many objects lack one."""
_TINY_PX = 8
"""Few detectors see a box under this size. It must be one of `SIZE_EDGES_PX`."""
_MANY_TINY = 0.2
"""If more than this share of the boxes is tiny, they weigh on every score."""
_BAD_AUDIT = 0.6
"""If the lower of an audit's precision and recall is under this, the labels teach their own errors."""
_GOOD_AUDIT = 0.85
"""If both are at least this, the audit is no cause for care."""


@dataclass(frozen=True)
class ReportFinding:
    """Holds one thing to know before training on a dataset."""

    level: Level
    text: str
    section: str
    """The report's section that has the figures behind it."""
    mend: str = ""
    """The advice on the finding for the dataset's owner."""

    @property
    def for_readers(self) -> bool:
        """Tells whether the card lists it. Findings on privacy are left out, since the card has a section on that."""
        return self.section != "samples"


def findings_of(statistics: Statistics, verdict: Verdict | None, audit: AuditSummary | None) -> list[ReportFinding]:
    """Lists the findings, the gravest first."""
    findings = [
        *_missing_sequences(statistics),
        *_empty_splits(statistics),
        *_doubtful_samples(statistics),
        *_shared_sequences(statistics),
        *_scarce_classes(statistics),
        *_tiny_boxes(statistics),
        *_label_quality(statistics, audit),
        *_open_checks(verdict),
        *_privacy(statistics),
    ]
    return sorted(findings, key=lambda finding: _GRAVEST_FIRST.index(finding.level))


def answer(findings: list[ReportFinding]) -> tuple[Level, str]:
    """Answers the report's question "Can I train on this?", with the gravest finding's level."""
    levels = [finding.level for finding in findings]
    if "stop" in levels:
        return "stop", "Not yet."
    if "care" in levels:
        return "care", f"Yes, but mind {counted(levels.count('care'), 'things')}."
    return "fact", "Yes."


def _missing_sequences(statistics: Statistics) -> Iterator[ReportFinding]:
    if statistics.missing:
        text = f"The dataset is incomplete: {some(list(statistics.missing))} failed to build."
        yield ReportFinding("stop", text, "checks")


def _empty_splits(statistics: Statistics) -> Iterator[ReportFinding]:
    """Finds the splits that have no samples, or no labels."""
    train = statistics.splits["train"]
    with_depth = {summary["name"] for summary in statistics.sequences if "depth" in summary}
    if not train.samples:
        yield ReportFinding("stop", "No sample is in the train split.", "splits", "See `splits` in params.yaml.")
    elif not train.boxes and train.sequences.isdisjoint(with_depth):
        text = "The train split has no boxes and no depth, so there is no label to learn."
        yield ReportFinding("stop", text, "splits")

    for split in ("val", "test"):
        group = statistics.splits[split]
        if not group.samples:
            yield ReportFinding("care", f"The {split} split is empty, so nothing can be scored on it.", "splits")
        elif statistics.whole.boxes and not group.boxes and split not in statistics.withheld:
            text = f"The {split} split has no boxes, so no detector can be scored on it."
            yield ReportFinding("care", text, "splits")


def _doubtful_samples(statistics: Statistics) -> Iterator[ReportFinding]:
    """Finds out whether many of the splits' samples are flagged or unlabelled."""
    groups = [statistics.splits[split] for split in SPLITS]
    samples = sum(group.samples for group in groups)
    flagged = sum(group.flagged for group in groups)
    unlabelled = samples - sum(group.labelled for group in groups)

    if flagged > _MANY_FLAGGED * samples:
        text = f"{percent(flagged / samples)} of the splits' samples are flagged."
        yield ReportFinding("care", text, "sequences", "`labels.exclude` keeps flags out of the splits.")
    if statistics.whole.boxes and unlabelled > _MANY_UNLABELLED * samples:
        text = f"Nothing looked for objects in {percent(unlabelled / samples)} of the splits' samples."
        yield ReportFinding("care", text, "sequences")


def _shared_sequences(statistics: Statistics) -> Iterator[ReportFinding]:
    if shared := statistics.splits["train"].sequences & statistics.splits["test"].sequences:
        text = f"Train and test share {counted(len(shared), 'sequences')}, so scores flatter a model for new places."
        yield ReportFinding("fact", text, "splits")


def _scarce_classes(statistics: Statistics) -> Iterator[ReportFinding]:
    """Finds the classes that a split with boxes lacks, those that are rare in train, and those that nothing has."""
    used = statistics.used_classes
    yield from _classes_lacking_in(statistics, "train")

    train_boxes = statistics.splits["train"].boxes
    if rare := [f"{name} ({train_boxes[name]})" for name in used if 0 < train_boxes[name] < _FEW_BOXES]:
        text = f"The train split has under {_FEW_BOXES} boxes in a class: {some(rare)}."
        yield ReportFinding("care", text, "classes")

    yield from _classes_lacking_in(statistics, "val")
    yield from _classes_lacking_in(statistics, "test")
    unused = [name for name in statistics.classes if name not in used]
    if used and unused:
        yield ReportFinding("fact", f"No sample has a box of {some(unused)}.", "classes")


def _classes_lacking_in(statistics: Statistics, split: str) -> Iterator[ReportFinding]:
    boxes = statistics.splits[split].boxes
    lacking = [name for name in statistics.used_classes if not boxes[name]]
    if boxes and lacking:
        yield ReportFinding("care", f"The {split} split has no box of {some(lacking)}.", "classes")


def _tiny_boxes(statistics: Statistics) -> Iterator[ReportFinding]:
    tiny_bins = range(SIZE_EDGES_PX.index(_TINY_PX))
    tiny = sum(statistics.whole.sizes[position] for position in tiny_bins)
    total = statistics.whole.boxes.total()
    if tiny > _MANY_TINY * total:
        text = f"{percent(tiny / total)} of the boxes are under {_TINY_PX} px, which few detectors see."
        yield ReportFinding("care", text, "sizes")


def _label_quality(statistics: Statistics, audit: AuditSummary | None) -> Iterator[ReportFinding]:
    """Tells what is known of the labels' errors: from an audit, from the detectors' limits, and from the events."""
    if audit:
        yield _audit_finding(audit)
    elif statistics.model_labelled:
        model_share = statistics.model_labelled / statistics.sources.total()
        text = f"{percent(model_share)} of the boxes are model-labelled, and their error has not been measured."
        yield ReportFinding("care", text, "labels", "`evmill review open --audit 50` does that.")

    for limit in statistics.limits:
        yield ReportFinding("care", limit, "labels")

    share = statistics.unlabelled_motion_share
    if share and share > _MUCH_UNLABELLED_MOTION:
        text = f"In {percent(share)} of the model-labelled samples, something large moves where there is no box."
        yield ReportFinding("care", text, "labels")


def _audit_finding(audit: AuditSummary) -> ReportFinding:
    """Judges an audit by whether it is current and finished, and then by the lower of its precision and recall."""
    text = audit.sentence()
    command = f"`evmill review open --audit {audit.drawn}`"
    if audit.outdated:
        return ReportFinding("care", text, "labels", f"{command} draws a new one.")
    if audit.looked_at < audit.drawn:
        return ReportFinding("stop", text, "labels", f"{command} goes on with it.")

    measured = [share for share in (audit.precision, audit.recall) if share is not None]
    worst = min(measured, default=1)
    if worst >= _GOOD_AUDIT:
        return ReportFinding("fact", text, "labels")
    level: Level = "stop" if worst < _BAD_AUDIT else "care"
    return ReportFinding(level, text, "labels", "Review the labels or use a better detector, and audit again.")


def _open_checks(verdict: Verdict | None) -> Iterator[ReportFinding]:
    """Counts the checks that were overruled or not settled, and the plug-ins' warnings."""
    if verdict is None:
        return
    if verdict.accepted:
        text = f"A person has accepted {counted(len(verdict.accepted), 'failed checks')}."
        yield ReportFinding("care", text, "checks")
    if verdict.warnings:
        yield ReportFinding("care", f"Plug-ins gave {counted(len(verdict.warnings), 'warnings')}.", "checks")
    if verdict.unchecked:
        yield ReportFinding("fact", f"The data could not settle {counted(len(verdict.unchecked), 'checks')}.", "checks")


def _privacy(statistics: Statistics) -> Iterator[ReportFinding]:
    """Tells whether the frames and the events are anonymised, if there are frames."""
    if statistics.is_anonymised:
        events = "Events there are shuffled." if statistics.has_shuffled_events else "Events are not."
        yield ReportFinding("fact", f"Faces and plates are blurred where found. {events}", "samples")
    elif statistics.has_frames:
        mend = "Set `anonymise: true` before you publish street footage."
        yield ReportFinding("fact", "Faces and plates are not blurred.", "samples", mend)
