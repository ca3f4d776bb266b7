"""What the review page can ask for and do, apart from how it travels."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.dataset.reader import Dataset, LocalStore
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.labels.classes import class_lookup
from evmill.layout import BUILD
from evmill.project.plan import make_plan
from evmill.review.answers import followed_path, frame_answer, sequence_answer
from evmill.review.auditing import Auditor
from evmill.review.doubts import described_tracks
from evmill.review.edits import Edit
from evmill.review.history import Change, EditHistory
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
        self._sessions[name].catch_up()
        return self._sessions[name]

    def overview(self) -> Answer:
        classless, *named = self._lookup.values()
        classes = list(dict.fromkeys([*named, classless]))
        return {"sequences": list(self._views), "first": self._first, "classes": classes, "audit": self._audit()}

    def revision(self, name: str) -> Answer:
        return {"revision": self.session(name).revision}

    def sequence(self, name: str) -> Answer:
        return sequence_answer(self.session(name), with_tracks=self.auditor is None) | {"audit": self._audit()}

    def frame(self, name: str, frame: int) -> Answer:
        return frame_answer(self.session(name), frame)

    def picture(self, name: str, frame: int, kind: str) -> bytes:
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
            before = [own for frame in changed if (own := session.corrections.get(frame))]
            after = [own for own in changed.values() if own]
            self._history.add(edit.tab, Change(name, edit.frame, before, after, was_audited))
            self.edits += 1
            return self._save(session, edit.frame, changed, was_audited or edit.action == "accept_frame")

    def _undo(self, tab: str) -> Answer:
        while last := self._history.last(tab, self.auditor is not None):
            path, change = last
            session = self.session(change.sequence) if change.sequence in self._views else None
            frames = {own.frame for own in (*change.before, *change.after)}
            now = {own.line for frame in frames if session and (own := session.corrections.get(frame))}
            if session and now == {own.line for own in change.after}:
                earlier: Corrections = dict.fromkeys(frames) | {own.frame: own for own in change.before}
                answer = self._save(session, change.frame, earlier, bool(change.was_audited))
                path.unlink()
                self.edits -= 1
                return answer
            path.unlink()
            if now != {own.line for own in change.before}:  # else the edit was never stored, or is undone already
                raise EvmillError(f"Nothing was undone: frame {change.frame} has been changed elsewhere since.")
        raise EvmillError("There is nothing to undo.")

    def _save(self, session: Session, frame: int, changed: Corrections, is_audited: bool) -> Answer:
        name, previous = session.sequence.name, session.revision
        track_ids = session.save(changed)
        if self.auditor:
            self.auditor.record(name, frame, is_audited)
        tracks = [] if self.auditor else described_tracks(session.boxes.table(track_ids), session.times_us)
        return {
            "sequence": name,
            "frame": frame,
            "previous": previous,
            "revision": session.revision,
            "changed": sorted(track_ids),
            "tracks": tracks,
            "accepted": {frame: bool(own and own.is_whole) for frame, own in changed.items()},
            "audit": self._audit(),
        }

    def _audit(self) -> list[Answer] | None:
        if self.auditor is None:
            return None
        samples = self.auditor.samples()
        return [{"sequence": own.sequence, "frame": own.frame, "done": own.truth is not None} for own in samples]

    def _read_project(self) -> None:
        views: dict[str, Sequence] = {view.name: view for view in Dataset(_LatestStore()).views()}
        self._plan = make_plan(Workspace())
        self._views = views
        self._lookup = class_lookup(list(self._plan.dataset.params.labels.classes.items()))

    def _reopen(self, name: str) -> None:
        self._read_project()
        if name not in self._views:
            raise EvmillError(f"The build has no sequence {name} any more.")
        self._sessions[name] = Session(self._views[name], self._lookup, self._plan)
