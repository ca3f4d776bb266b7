"""How evmill speaks up: errors that the user can mend, and notes on what was repaired, dropped or guessed."""

import errno
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import Any, Literal

DISK_FULL = "The disk is full. Free some space and try again; finished jobs are kept."

Fate = Literal["left out", "dropped", "repaired"]
Source = str | PathLike[str]


class EvmillError(Exception):
    """A fault in the user's files or settings. The message names the place and the mend."""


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


@dataclass
class Notes:
    """What a job has to say. Warnings reach the terminal and the report; remarks only the report.

    Every entry also stands among the warnings as one sentence, or among the remarks if it is `quiet`. Counts with the
    same source, noun and cause add up, so a reader may report chunk by chunk. `why` is a clause without a full stop.
    """

    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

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
        counted = {entry.sentence for entry in other.entries}
        for message in other.warnings:
            if message not in counted:
                self.warn(message)
        for message in other.remarks:
            if message not in counted:
                self.remark(message)

    def as_dict(self) -> dict[str, Any]:
        entries = [asdict(entry) for entry in sorted(self.entries)]
        return {"warnings": list(self.warnings), "remarks": list(self.remarks), "entries": entries}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Notes":
        """Other keys are ignored and missing ones are empty, so `content` may be a whole stamp of any age."""
        entries = [Entry(**entry) for entry in content.get("entries", [])]
        return cls(list(content.get("warnings", [])), list(content.get("remarks", [])), entries)

    def _place_of(self, entry: Entry) -> int | None:
        places = (place for place, known in enumerate(self.entries) if replace(known, count=entry.count) == entry)
        return next(places, None)

    def _add(self, entry: Entry, quiet: bool) -> None:
        place = self._place_of(entry)
        if place is None:
            self.entries.append(entry)
            (self.remarks if quiet else self.warnings).append(entry.sentence)
            return
        before = self.entries[place]
        self.entries[place] = total = replace(before, count=before.count + entry.count)
        for sentences in (self.warnings, self.remarks):
            if before.sentence in sentences:
                sentences[sentences.index(before.sentence)] = total.sentence
