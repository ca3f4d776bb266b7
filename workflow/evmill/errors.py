"""Errors that the user can mend, and the notes in which a job reports its checks, repairs and omissions."""

import errno
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import Any, Literal

DISK_FULL = "The disk is full. Free some space and try again; finished jobs are kept."

Fate = Literal["left out", "dropped", "repaired"]
"""The ways in which a part of an input can be lost or changed."""
End = Literal["holds", "mended", "left out", "unchecked", "accepted"]
"""How a check ended, if it did not stop the sequence."""
Check = Literal[
    "calibration",
    "classes",
    "clock",
    "depth",
    "filters",
    "mask",
    "missing_events",
    "mounting",
    "numbering",
    "polarity",
    "repeated_frame",
    "size",
    "stereo",
]
"""The checks that a sequence's `accept` can overrule."""
Source = str | PathLike[str] | tuple[PathLike[str], ...]
"""The file, files or place that a note is about."""


class EvmillError(Exception):
    """A fault in the user's files or settings. The message names the place and the mend."""


class CheckFailed(EvmillError):
    """A sequence is wrong as a whole, or rests on a guess that the data cannot confirm."""

    def __init__(self, check: Check, text: str) -> None:
        super().__init__(text)
        self.check = check


class EvmillWarning(UserWarning):
    """A result that is usable, but rests on a repair or a guess."""


def is_disk_full(fault: BaseException | str) -> bool:
    """Tells whether an exception, or a program's output, reports a full disk."""
    if getattr(fault, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return True
    # HDF5, SQLite and child processes say so only in words.
    phrases = ("No space left", "Disk quota exceeded", "disk is full")
    return any(phrase in str(fault) for phrase in phrases)


def counted(count: float, plural: str) -> str:
    """Gives a count with its noun, as in "1 box" and "1,200 boxes"."""
    noun = plural
    if count == 1:
        noun = re.sub(r"(?<=x)es$|(?<=ch)es$|(?<=ss)es$|s$", "", plural)
    return f"{count:,.0f} {noun}"


@dataclass(frozen=True, order=True)
class Entry:
    """A part of an input that did not reach the output as it was."""

    source: str
    fate: Fate
    what: str
    """The kind and name of what is left out, as in `topic /gps`. With another fate, a plural noun such as `events`."""
    why: str
    count: int
    """The number of samples, messages or rows. It is 0 if something is left out without being counted."""

    @property
    def sentence(self) -> str:
        """Gives the entry as the user reads it."""
        if self.fate == "left out":
            amount = f" ({self.count:,})" if self.count else ""
            return f"{self.source}: left out {self.what}{amount}: {self.why}."
        return f"{self.source}: {self.fate} {counted(self.count, self.what)}: {self.why}."


@dataclass(frozen=True)
class CheckOutcome:
    """The way in which one check ended, with a sentence for the user."""

    end: End
    text: str
    check: str = ""
    """The name of an accepted check."""


@dataclass
class Notes:
    """Collects what a job has to tell the user.

    A check ends in one of five ways, each with a method: it `holds`; something is `mended`, or `omitted`; the data
    leaves it `unchecked`; or the sequence must `stop`. `repair`, `drop` and `leave_out` are mends and omissions with a
    count. Counts with the same source, noun and cause add up, so a reader may report chunk by chunk.
    """

    notices: list[str] = field(default_factory=list)
    """The sentences for the terminal and the report."""
    remarks: list[str] = field(default_factory=list)
    """The sentences for the report alone, which include the `quiet` entries."""
    entries: list[Entry] = field(default_factory=list)
    """The counted repairs, drops and omissions. Each also has its sentence among the notices or the remarks."""
    findings: list[CheckOutcome] = field(default_factory=list)
    """The ends of checks. Each also has its sentence among the notices."""
    accepted: Collection[str] = ()
    """The checks that a person has overruled."""

    def holds(self, text: str) -> None:
        """Tells how something was read, where the data allows no other way."""
        self._add_finding(CheckOutcome("holds", text))

    def mended(self, text: str) -> None:
        """Tells of a value that was changed, since the data shows the right one clearly."""
        self._add_finding(CheckOutcome("mended", text))

    def omitted(self, text: str) -> None:
        """Tells of samples or labels that are left out, and how many."""
        self._add_finding(CheckOutcome("left out", text))

    def unchecked(self, text: str) -> None:
        """Tells of something that the data can neither confirm nor refute."""
        self._add_finding(CheckOutcome("unchecked", text))

    def stop(self, check: Check, text: str) -> None:
        """Stops the sequence, unless a person has accepted this check. `text` names the cause and the setting."""
        if check not in self.accepted:
            raise CheckFailed(check, text)
        self._add_finding(CheckOutcome("accepted", text, check))

    def warn(self, message: str) -> None:
        """Adds a notice that belongs to no check. It is for plug-ins, and for commands that a person watches."""
        if message not in self.notices:
            self.notices.append(message)

    def ends(self) -> list[tuple[str, str]]:
        """Gives each notice with the end of its check, or with "warning" if it has none."""
        end_of: dict[str, str] = {}
        for finding in self.findings:
            end_of[finding.text] = finding.end
        for entry in self.entries:
            end_of[entry.sentence] = "mended" if entry.fate == "repaired" else "left out"
        return [(end_of.get(text, "warning"), text) for text in self.notices]

    def remark(self, message: str) -> None:
        """Adds a sentence that the report shows, and the terminal does not."""
        if message not in self.remarks:
            self.remarks.append(message)

    def leave_out(self, source: Source, what: str, why: str, count: int = 0, *, quiet: bool = False) -> None:
        """Names a file, topic, stream, column or field that is not used. Naming it again changes nothing."""
        entry = Entry(str(source), "left out", what, why, int(count))
        if self._index_of(entry) is None:
            self._add_entry(entry, quiet)

    def drop(self, source: Source, count: int, what: str, why: str, *, quiet: bool = False) -> None:
        """Counts samples that a glitch has cost. A count of 0 says nothing."""
        if count:
            self._add_entry(Entry(str(source), "dropped", what, why, int(count)), quiet)

    def repair(self, source: Source, count: int, what: str, why: str, *, quiet: bool = False) -> None:
        """Counts samples that were kept with a changed value. A count of 0 says nothing."""
        if count:
            self._add_entry(Entry(str(source), "repaired", what, why, int(count)), quiet)

    def count(self, fate: Fate, what: str | None = None) -> int:
        """Sums the counts of the entries with this fate. With `what`, it sums only those with that noun."""
        total = 0
        for entry in self.entries:
            if entry.fate == fate and what in (None, entry.what):
                total += entry.count
        return total

    def merge(self, other: "Notes") -> None:
        """Adds the notes of another pass. Their counts add to ours, so that pass must have read other data."""
        for entry in other.entries:
            is_named_already = entry.fate == "left out" and self._index_of(entry) is not None
            if not is_named_already:
                self._add_entry(entry, quiet=entry.sentence in other.remarks)

        new_findings = [finding for finding in other.findings if finding not in self.findings]
        self.findings += new_findings

        entry_sentences = {entry.sentence for entry in other.entries}
        for message in other.notices:
            if message not in entry_sentences:
                self.warn(message)
        for message in other.remarks:
            if message not in entry_sentences:
                self.remark(message)

    def renamed(self, old: Source, new: Source) -> "Notes":
        """Gives the same notes about another source, so that those about a stream's parts add up."""
        # One replacement in the JSON text reaches every sentence and every entry.
        text = json.dumps(self.as_dict())
        text = text.replace(_spelt_in_json(old), _spelt_in_json(new))
        return Notes.from_dict(json.loads(text))

    def as_dict(self) -> dict[str, Any]:
        """Gives the notes as plain values, to be stored as JSON."""
        return {
            "warnings": list(self.notices),
            "remarks": list(self.remarks),
            "entries": [asdict(entry) for entry in sorted(self.entries)],
            "findings": [asdict(finding) for finding in self.findings],
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Notes":
        """Reads what `as_dict` gave.

        Other keys are ignored and missing ones are empty, so `content` may be a job's whole stamp, of any age.
        """
        return cls(
            notices=list(content.get("warnings", [])),
            remarks=list(content.get("remarks", [])),
            entries=[Entry(**entry) for entry in content.get("entries", [])],
            findings=[CheckOutcome(**finding) for finding in content.get("findings", [])],
        )

    def _add_finding(self, finding: CheckOutcome) -> None:
        if finding not in self.findings:
            self.findings.append(finding)
            self.warn(finding.text)

    def _index_of(self, entry: Entry) -> int | None:
        """Finds the entry that equals this one in all but its count."""
        for index, known in enumerate(self.entries):
            if replace(known, count=entry.count) == entry:
                return index
        return None

    def _add_entry(self, entry: Entry, quiet: bool) -> None:
        """Adds a new entry and its sentence, or raises the count of a known one and rewrites its sentence."""
        index = self._index_of(entry)
        if index is None:
            self.entries.append(entry)
            sentences = self.remarks if quiet else self.notices
            sentences.append(entry.sentence)
            return

        before = self.entries[index]
        total = replace(before, count=before.count + entry.count)
        self.entries[index] = total
        for sentences in (self.notices, self.remarks):
            if before.sentence in sentences:
                sentences[sentences.index(before.sentence)] = total.sentence


def _spelt_in_json(source: Source) -> str:
    """Gives a source's name as it stands inside a JSON string: escaped, and without the quotes."""
    return json.dumps(str(source))[1:-1]
