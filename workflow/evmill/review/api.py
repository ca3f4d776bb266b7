"""The review page's requests, as methods. `server.py` carries them over HTTP."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.dataset.reader import Dataset, LocalStore
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import Correction
from evmill.labels.classes import class_lookup
from evmill.layout import BUILD
from evmill.project.plan import make_plan
from evmill.review.answers import followed_path, frame_answer, sequence_answer
from evmill.review.auditing import Auditor
from evmill.review.doubts import described_tracks
from evmill.review.edits import Edit
from evmill.review.history import EditHistory, EditRecord
from evmill.review.session import Corrections, Session
from evmill.review.store import locked
from evmill.versioning.workspace import Workspace

Answer = dict[str, Any]


class StaleEdit(EvmillError):
    """The page that sent an edit did not show the boxes as they are."""


@dataclass(frozen=True)
class _LatestStore:
    """Gives each step's folder as it is, also while a build replaces one after the other."""

    def folder(self, place: str, key: str | None) -> Path:
        return BUILD.resolve() / place


class ReviewApi:
    """A project's sequences under review. With `is_audit`, only the samples of its audit can be changed."""

    def __init__(self, first: str | None = None, is_audit: bool = False) -> None:
        LocalStore(BUILD).folder("dataset", None)  # refuses a project that has not been built
        self._read_project()
        if first not in (None, *self._views) or not self._views:
            raise EvmillError(f"The build has no sequence {first or 'at all'}. Check the name, and run `evmill build`.")

        self._first = first or next(iter(self._views))
        self._sessions: dict[str, Session] = {}
        self._history = EditHistory()
        self.auditor = Auditor(self._views, self.session) if is_audit else None
        self.edits = 0
        """The number of edits that were stored since the start, less those that were undone."""
        if not is_audit:
            self.session(self._first)

    def session(self, name: str) -> Session:
        """Gives a sequence as it is on the disk now. While a build swaps its files, it gives what was there before."""
        if name not in self._views:
            raise EvmillError(f"The build has no sequence {name}.")

        if name not in self._sessions:
            with suppress(EvmillError, OSError):  # a build may have changed what was planned
                self._sessions[name] = Session(self._views[name], self._lookup, self._plan)
        if name not in self._sessions:
            self._reopen(name)
        elif self._sessions[name].is_outdated:
            with suppress(EvmillError, OSError):
                self._reopen(name)

        self._sessions[name].reload_if_changed()
        return self._sessions[name]

    def overview(self) -> Answer:
        """Lists the sequences, the classes and the audit's samples. The class for objects of no kind comes last."""
        classless, *named = self._lookup.values()
        classes = list(dict.fromkeys([*named, classless]))
        return {
            "sequences": list(self._views),
            "first": self._first,
            "classes": classes,
            "audit": self._audit_samples(),
        }

    def revision(self, name: str) -> Answer:
        """Names the present state of a sequence's boxes, by which a page notices changes made elsewhere."""
        return {"revision": self.session(name).revision}

    def sequence(self, name: str) -> Answer:
        """Describes a sequence. An audit gets no list of tracks, since it works sample by sample."""
        answer = sequence_answer(self.session(name), with_tracks=self.auditor is None)
        return answer | {"audit": self._audit_samples()}

    def frame(self, name: str, frame: int) -> Answer:
        return frame_answer(self.session(name), frame)

    def picture(self, name: str, frame: int, kind: str) -> bytes:
        """Gives one kind of picture of a sample, as a JPEG."""
        session = self.session(name)
        return session.pictures.jpeg(kind, session.row(frame))

    def edit(self, name: str, edit: Edit) -> Answer:
        """Stores an edit, if it is of the boxes as they are, and says what has changed."""
        with locked():
            session = self.session(name)
            if edit.revision != session.revision:
                raise StaleEdit("Not saved: the boxes were changed elsewhere, and are now shown as they are.")
            if edit.action == "undo":
                return self._undo(edit.tab)
            was_audited = self.auditor.is_done(name, edit) if self.auditor else None
            if edit.action == "follow" and edit.box:
                return {"path": followed_path(session, edit.frame, edit.box)}

            changed = session.corrections_after(edit)
            before = _corrections_in(session, changed)
            after = [correction for correction in changed.values() if correction]
            self._history.add(edit.tab, EditRecord(name, edit.frame, before, after, was_audited))
            self.edits += 1
            is_audited = was_audited or edit.action == "accept_frame"
            return self._save(session, edit.frame, changed, is_audited)

    def _undo(self, tab: str) -> Answer:
        """Takes back a tab's last edit, unless its frames have been changed again since."""
        while last := self._history.last(tab, is_audit=self.auditor is not None):
            record_file, record = last
            session = self.session(record.sequence) if record.sequence in self._views else None
            frames = {correction.frame for correction in (*record.before, *record.after)}
            stored = _lines(_corrections_in(session, frames)) if session else set()

            if session and stored == _lines(record.after):
                earlier: Corrections = dict.fromkeys(frames)
                for correction in record.before:
                    earlier[correction.frame] = correction
                answer = self._save(session, record.frame, earlier, bool(record.was_audited))
                record_file.unlink()
                self.edits -= 1
                return answer

            record_file.unlink()
            if stored != _lines(record.before):  # else the edit was never stored, or is undone already
                raise EvmillError(f"Nothing was undone: frame {record.frame} has been changed elsewhere since.")
        raise EvmillError("There is nothing to undo.")

    def _save(self, session: Session, frame: int, changed: Corrections, is_audited: bool) -> Answer:
        """Stores corrections, and then the audit's finding for `frame`. Returns what the page must update."""
        name = session.sequence.name
        previous_revision = session.revision
        track_ids = session.save(changed)
        tracks = []
        if self.auditor:
            self.auditor.record(name, frame, is_audited)
        else:
            tracks = described_tracks(session.boxes.table(track_ids), session.times_us)

        accepted = {number: bool(correction and correction.is_whole) for number, correction in changed.items()}
        return {
            "sequence": name,
            "frame": frame,
            "previous": previous_revision,
            "revision": session.revision,
            "changed": sorted(track_ids),
            "tracks": tracks,
            "accepted": accepted,
            "audit": self._audit_samples(),
        }

    def _audit_samples(self) -> list[Answer] | None:
        """Lists the audit's samples and whether each is done, or gives None outside an audit."""
        if self.auditor is None:
            return None
        return [
            {"sequence": sample.sequence, "frame": sample.frame, "done": sample.truth is not None}
            for sample in self.auditor.samples()
        ]

    def _read_project(self) -> None:
        """Reads the built sequences, the plan and the classes. If the dataset or the plan fails, the old ones stay."""
        views: dict[str, Sequence] = {view.name: view for view in Dataset(_LatestStore()).views()}
        self._plan = make_plan(Workspace())
        self._views = views
        self._lookup = class_lookup(list(self._plan.params.labels.classes.items()))

    def _reopen(self, name: str) -> None:
        """Reads the project again, and opens a sequence as the latest build has it."""
        self._read_project()
        if name not in self._views:
            raise EvmillError(f"The build has no sequence {name} any more.")
        self._sessions[name] = Session(self._views[name], self._lookup, self._plan)


def _corrections_in(session: Session, frames: Iterable[int]) -> list[Correction]:
    """Lists the corrections that these frames have now."""
    return [session.corrections[frame] for frame in frames if frame in session.corrections]


def _lines(corrections: list[Correction]) -> set[str]:
    """Gives corrections as their file has them, which is the form in which they are compared."""
    return {correction.line for correction in corrections}
