"""How evmill speaks up: errors that the user can mend, and notes on how each check ended."""

import errno
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import Any, Literal

DISK_FULL = "The disk is full. Free some space and try again; finished jobs are kept."

Fate = Literal["left out", "dropped", "repaired"]
End = Literal["holds", "mended", "left out", "unchecked", "accepted"]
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
    """HDF5, SQLite and child processes say so only in words."""
    signs = ("No space left", "Disk quota exceeded", "disk is full")
    return getattr(fault, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or any(sign in str(fault) for sign in signs)


def counted(count: int, plural: str) -> str:
    noun = re.sub(r"(?<=x)es$|(?<=ch)es$|s$", "", plural) if count == 1 else plural
    return f"{count:,} {noun}"


@dataclass(frozen=True, order=True)
class Entry:
    """A part of an input that did not reach the output as it was."""

    source: str
    fate: Fate
    what: str
    """For what is left out, its kind and name: `topic /gps`. Otherwise a plural noun: `events`."""
    why: str
    count: int
    """For what is left out, its messages or rows, or 0 where nothing was counted."""

    @property
    def sentence(self) -> str:
        if self.fate == "left out":
            amount = f" ({self.count:,})" if self.count else ""
            return f"{self.source}: left out {self.what}{amount}: {self.why}."
        return f"{self.source}: {self.fate} {counted(self.count, self.what)}: {self.why}."


@dataclass(frozen=True)
class CheckOutcome:
    """How one check ended, where that is worth a sentence."""

    end: End
    text: str
    check: str = ""
    """The name of an accepted check."""


@dataclass
class Notes:
    """What a job has to say.

    A check ends in one of five ways, each with a method: it `holds`; something is `mended`, or `omitted`; the data
    leaves it `unchecked`; or the sequence must `stop`. `repair`, `drop` and `leave_out` are mends and omissions with a
    count. Counts with the same source, noun and cause add up, so a reader may report chunk by chunk.
    """

    notices: list[str] = field(default_factory=list)
    """The sentences for the terminal and the report."""
    remarks: list[str] = field(default_factory=list)
    """The sentences for the report alone, which include the `quiet` entries."""
    entries: list[Entry] = field(default_factory=list)
    findings: list[CheckOutcome] = field(default_factory=list)
    accepted: Collection[str] = ()
    """The checks that a person has overruled."""

    def holds(self, text: str) -> None:
        """Tells how something was read, where the data allows no other way."""
        self._find(CheckOutcome("holds", text))

    def mended(self, text: str) -> None:
        """Tells of a value that was changed, since the data shows the right one clearly."""
        self._find(CheckOutcome("mended", text))

    def omitted(self, text: str) -> None:
        """Tells of samples or labels that are left out, and how many."""
        self._find(CheckOutcome("left out", text))

    def unchecked(self, text: str) -> None:
        """Tells of something that the data can neither confirm nor refute."""
        self._find(CheckOutcome("unchecked", text))

    def stop(self, check: Check, text: str) -> None:
        """Stops the sequence, unless a person has accepted this check. `text` names the cause and the setting."""
        if check not in self.accepted:
            raise CheckFailed(check, text)
        self._find(CheckOutcome("accepted", text, check))

    def warn(self, message: str) -> None:
        """Says something that is no check's end. It is for plug-ins, and for commands that a person watches."""
        if message not in self.notices:
            self.notices.append(message)

    def ends(self) -> list[tuple[str, str]]:
        """Gives each notice with the end of its check, or with "warning" if it has none."""
        known: dict[str, str] = {finding.text: finding.end for finding in self.findings}
        known |= {entry.sentence: "mended" if entry.fate == "repaired" else "left out" for entry in self.entries}
        return [(known.get(text, "warning"), text) for text in self.notices]

    def remark(self, message: str) -> None:
        if message not in self.remarks:
            self.remarks.append(message)

    def leave_out(self, source: Source, what: str, why: str, count: int = 0, *, quiet: bool = False) -> None:
        """Names a file, topic, stream, column or field that is not used. Naming it again changes nothing."""
        entry = Entry(str(source), "left out", what, why, int(count))
        if self._place_of(entry) is None:
            self._add(entry, quiet)

    def drop(self, source: Source, count: int, what: str, why: str, *, quiet: bool = False) -> None:
        """Counts samples that a glitch has cost. A count of 0 says nothing."""
        if count:
            self._add(Entry(str(source), "dropped", what, why, int(count)), quiet)

    def repair(self, source: Source, count: int, what: str, why: str, *, quiet: bool = False) -> None:
        """Counts samples that were kept with a changed value. A count of 0 says nothing."""
        if count:
            self._add(Entry(str(source), "repaired", what, why, int(count)), quiet)

    def count(self, fate: Fate, what: str | None = None) -> int:
        return sum(entry.count for entry in self.entries if entry.fate == fate and what in (None, entry.what))

    def merge(self, other: "Notes") -> None:
        """Takes over what another pass has to say about other data."""
        for entry in other.entries:
            if entry.fate != "left out" or self._place_of(entry) is None:
                self._add(entry, quiet=entry.sentence in other.remarks)
        self.findings += [finding for finding in other.findings if finding not in self.findings]
        counted = {entry.sentence for entry in other.entries}
        for message in other.notices:
            if message not in counted:
                self.warn(message)
        for message in other.remarks:
            if message not in counted:
                self.remark(message)

    def renamed(self, old: Source, new: Source) -> "Notes":
        """Gives the same notes about another source, so that those about a stream's parts add up."""
        before, after = (json.dumps(str(source))[1:-1] for source in (old, new))
        return Notes.from_dict(json.loads(json.dumps(self.as_dict()).replace(before, after)))

    def as_dict(self) -> dict[str, Any]:
        entries = [asdict(entry) for entry in sorted(self.entries)]
        findings = [asdict(finding) for finding in self.findings]
        return {"warnings": list(self.notices), "remarks": list(self.remarks), "entries": entries, "findings": findings}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Notes":
        """Other keys are ignored and missing ones are empty, so `content` may be a whole stamp of any age."""
        entries = [Entry(**entry) for entry in content.get("entries", [])]
        findings = [CheckOutcome(**finding) for finding in content.get("findings", [])]
        return cls(list(content.get("warnings", [])), list(content.get("remarks", [])), entries, findings)

    def _find(self, finding: CheckOutcome) -> None:
        if finding not in self.findings:
            self.findings.append(finding)
            self.warn(finding.text)

    def _place_of(self, entry: Entry) -> int | None:
        places = (place for place, known in enumerate(self.entries) if replace(known, count=entry.count) == entry)
        return next(places, None)

    def _add(self, entry: Entry, quiet: bool) -> None:
        place = self._place_of(entry)
        if place is None:
            self.entries.append(entry)
            (self.remarks if quiet else self.notices).append(entry.sentence)
            return
        before = self.entries[place]
        self.entries[place] = total = replace(before, count=before.count + entry.count)
        for sentences in (self.notices, self.remarks):
            if before.sentence in sentences:
                sentences[sentences.index(before.sentence)] = total.sentence
