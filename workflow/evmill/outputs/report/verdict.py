"""Sums up a build's checks in one verdict, which its last lines, the report, the card and the release all give."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from evmill.artifacts.publishing import ReportFigures
from evmill.errors import Notes, counted
from evmill.layout import BUILD
from evmill.outputs.report.wording import some
from evmill.outputs.view_names import sequence_of

_LABEL_RULES = ("labels", "imported_labels", "window_labels", "instances")


@dataclass(frozen=True)
class Verdict:
    """Holds how a build's checks ended. Each finding is a text of the form `<job's title>: <sentence>`."""

    missing: list[str] = field(default_factory=list)
    """The sequences that a check or a fault has stopped."""
    accepted: list[str] = field(default_factory=list)
    """The faults that a check found, and a person let pass."""
    unchecked: list[str] = field(default_factory=list)
    """The checks that the data could neither confirm nor refute."""
    warnings: list[str] = field(default_factory=list)
    """The warnings of plug-ins."""
    mended: int = 0
    """The number of findings that tell of a repair. Each has its own count of samples."""
    left_out: int = 0
    """The number of findings that tell of something left out."""

    @classmethod
    def of(cls, said: Iterable[tuple[str, Notes]], missing: Iterable[str]) -> "Verdict":
        """Sorts the notes of jobs, each given with the job's title, by how their checks ended."""
        by_end = defaultdict(list)
        for title, notes in said:
            for end, text in notes.ends():
                by_end[end].append(f"{title}: {text}")
        return cls(
            missing=list(missing),
            accepted=by_end["accepted"],
            unchecked=by_end["unchecked"],
            warnings=by_end["warning"],
            mended=len(by_end["mended"]),
            left_out=len(by_end["left out"]),
        )

    def without_details_of(self, sequences: Collection[str]) -> "Verdict":
        """Keeps of these sequences' findings only the job's title, since their words may tell of withheld labels.

        What their labelling left unchecked goes altogether, and so do all warnings and counts.
        """
        accepted = [_without_details(finding, sequences) for finding in self.accepted]
        unchecked = []
        for finding in self.unchecked:
            public = _without_details(finding, sequences)
            is_about_labels = finding.partition(" ")[0] in _LABEL_RULES
            if public == finding or not is_about_labels:
                unchecked.append(public)
        return Verdict(self.missing, accepted, unchecked)

    @property
    def sentence(self) -> str:
        """Says whether the dataset is complete and sound, and counts the findings."""
        if self.missing:
            return f"Incomplete: it lacks {some(self.missing)}, and cannot be released."
        verdict = "Sound."
        if self.accepted:
            verdict = f"{counted(len(self.accepted), 'checks')} failed, and `accept` overruled that."

        counts = {"mended": self.mended, "left out": self.left_out, "unchecked": len(self.unchecked)}
        findings = ", ".join(f"{count:,} {end}" for end, count in counts.items() if count)
        return f"{verdict} Findings: {findings}." if findings else verdict


def stored_verdict() -> Verdict:
    """Reads the verdict of the project's build."""
    figures = ReportFigures(BUILD / ReportFigures.name).figures.read()
    return Verdict(**figures["verdict"])


def sequence_of_job(title: str) -> str:
    """Gives the sequence in a job's title, such as `north` in `export_sequence yolo/north@right`."""
    _, _, name = title.partition(" ")
    _, _, view = name.rpartition("/")
    return sequence_of(view)


def _without_details(finding: str, sequences: Collection[str]) -> str:
    """Cuts a finding down to its job's title if it is about one of these sequences."""
    title, _, _ = finding.partition(": ")
    return f"{title}: the details are withheld." if sequence_of_job(title) in sequences else finding
