"""The one verdict of a build's checks. The build's last lines, the report, the card and the release all give it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from evmill.artifacts.publishing import ReportFigures
from evmill.errors import Notes, counted
from evmill.layout import BUILD
from evmill.outputs.report.wording import some

Said = tuple[str, Notes]
"""A job's title, and its notes."""


@dataclass(frozen=True)
class Verdict:
    missing: list[str] = field(default_factory=list)
    """The sequences that a check or a fault has stopped."""
    accepted: list[str] = field(default_factory=list)
    """What a check found wrong, and a person let pass."""
    unchecked: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """What plug-ins had to say."""
    mended: int = 0
    left_out: int = 0
    """With `mended`, the number of findings with that end. Each has its own count of samples."""

    @classmethod
    def of(cls, said: Iterable[Said], missing: Iterable[str]) -> "Verdict":
        ends: dict[str, list[str]] = {end: [] for end in ("accepted", "unchecked", "warning", "mended", "left out")}
        for title, notes in said:
            for end, text in notes.ends():
                ends.get(end, []).append(f"{title}: {text}")
        counts = len(ends["mended"]), len(ends["left out"])
        return cls(list(missing), ends["accepted"], ends["unchecked"], ends["warning"], *counts)

    def without_details_of(self, sequences: Collection[str]) -> "Verdict":
        """Keeps of these sequences' findings only the job's title, since their words may tell of withheld labels."""

        def shortened(texts: list[str]) -> list[str]:
            kept = []
            for text in texts:
                title = text.partition(": ")[0]
                sequence = title.partition(" ")[2].rpartition("/")[2].partition("@")[0]
                kept.append(f"{title}: the details are withheld." if sequence in sequences else text)
            return kept

        about_labels = ("labels ", "imported_labels ", "window_labels ", "instances ")
        unchecked = [
            text for text in shortened(self.unchecked) if not text.startswith(about_labels) or text in self.unchecked
        ]
        return Verdict(self.missing, shortened(self.accepted), unchecked)

    @property
    def sentence(self) -> str:
        if self.missing:
            return f"Incomplete: it lacks {some(self.missing)}, and cannot be released."
        counts = {"mended": self.mended, "left out": self.left_out, "unchecked": len(self.unchecked)}
        findings = ", ".join(f"{count:,} {end}" for end, count in counts.items() if count)
        verdict = (
            f"{counted(len(self.accepted), 'checks')} failed, and `accept` overruled that" if self.accepted else "Sound"
        )
        return f"{verdict}. Findings: {findings}." if findings else f"{verdict}."


def stored_verdict() -> Verdict:
    """Gives the verdict of the project's build."""
    return Verdict(**ReportFigures(BUILD / ReportFigures.name).figures.read()["verdict"])
