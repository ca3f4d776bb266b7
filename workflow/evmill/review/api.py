"""What the review page asks for and is told, apart from how it travels."""

import warnings
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.dataset.reader import open_dataset
from evmill.errors import EvmillError
from evmill.inputs.frames.images import encode
from evmill.labels.classes import class_lookup
from evmill.labels.flags import FLAGS
from evmill.labels.reviewing.audit import AUDIT, audit_summary
from evmill.project.plan import make_plan
from evmill.review.auditing import Auditor
from evmill.review.doubts import ranked_tracks
from evmill.review.edits import Edit
from evmill.review.raw_view import RawView
from evmill.review.session import Session
from evmill.versioning.workspace import Workspace

_KEPT_PICTURES = 200
_BEHIND, _MOST_AHEAD = 8, 40


class ReviewApi:
    """A project's sequences under review, or with `audit` that many samples of them."""

    def __init__(
        self, name: str | None = None, audit: int | None = None, rng: np.random.Generator | None = None
    ) -> None:
        with warnings.catch_warnings(action="ignore"):  # of sequences that failed to build
            self._views = {view.name: view for view in open_dataset().views()}
        if name not in (None, *self._views) or not self._views:
            raise EvmillError(f"The build has no sequence {name or 'at all'}. Check the name, and run `evmill build`.")
        self._plan = make_plan(Workspace())
        classes = self._plan.dataset.params.labels.classes
        self._lookup = class_lookup(list(classes.items()))
        self._sessions: dict[str, Session] = {}
        self._pictures: _Pictures | None = None
        self.auditor = (
            Auditor(self._views, name, audit, self.session, rng or np.random.default_rng()) if audit else None
        )
        self._first = self.auditor.audit.samples[0].sequence if self.auditor else name or next(iter(self._views))
        self.session(self._first)
        self.edits = 0

    def session(self, name: str) -> Session:
        if name not in self._views:
            raise EvmillError(f"The build has no sequence {name}.")
        if name not in self._sessions:
            self._sessions[name] = Session(self._views[name], self._lookup, self._plan)
        return self._sessions[name]

    def overview(self) -> dict[str, Any]:
        classes = list(dict.fromkeys([*list(self._lookup.values())[1:], *self._lookup.values()]))
        return {"sequences": list(self._views), "first": self._first, "classes": classes, "audit": self._audit()}

    def sequence(self, name: str) -> dict[str, Any]:
        session = self.session(name)
        frames, calibration = session.sequence.frames, session.sequence.calibration
        return {
            "name": name,
            "size": session.raw.size,
            "grid": np.nan_to_num(session.raw.from_grid(np.array([[-0.5, -0.5, *calibration.grid_size]])))[0].tolist(),
            "frames": frames["frame"].tolist(),
            "flagged": frames["frame"][frames["flags"] != ""].tolist(),
            "accepted": [frame for frame, correction in session.corrections.items() if correction.is_whole],
            "tracks": [] if self.auditor else ranked_tracks(session.boxes, session.times_us),
            "unfit": session.unfit,
        }

    def frame(self, name: str, frame: int) -> dict[str, Any]:
        session = self.session(name)
        frames = session.sequence.frames
        row = frames.iloc[self._row(session, frame)]
        correction = session.corrections.get(frame)
        return {
            "frame": frame,
            "boxes": [asdict(shown) for shown in sorted(session.boxes.get(frame, []), key=lambda shown: shown.box)],
            "regions": [region.box for region in session.regions(frame)],
            "accepted": bool(correction and correction.is_whole),
            "labelled": bool(row["labelled"]),
            "flags": [FLAGS.get(flag, flag) for flag in row["flags"].split()],
        }

    def picture(self, name: str, frame: int) -> bytes:
        session = self.session(name)
        if self._pictures is None or self._pictures.raw is not session.raw:
            self._pictures = _Pictures(session.raw, list(session.times_us))
        return self._pictures.at(self._row(session, frame))

    def edit(self, name: str, edit: Edit) -> dict[str, Any]:
        if self.auditor:
            name, frame = self.auditor.edit(name, edit)
        else:
            frame = self.session(name).edit(edit)
        self.edits += -1 if edit.action == "undo" else 1
        return {"sequence": name, "frame": frame, "audit": self._audit()}

    def audit_sentence(self) -> str | None:
        summary = audit_summary(AUDIT, self.auditor.digests) if self.auditor else None
        return summary.sentence() if summary else None

    def _audit(self) -> list[dict[str, Any]] | None:
        if self.auditor is None:
            return None
        samples = self.auditor.audit.samples
        return [{"sequence": s.sequence, "frame": s.frame, "done": s.truth is not None} for s in samples]

    @staticmethod
    def _row(session: Session, frame: int) -> int:
        if frame not in session.times_us:
            raise EvmillError(f"{session.sequence.name} has no sample {frame}.")
        return int(session.sequence.frames["frame"].searchsorted(frame))


class _Pictures:
    """A video decodes only in order, so the reader stays open, and recent pictures are kept."""

    def __init__(self, raw: RawView, frames: list[int]) -> None:
        self.raw, self._frames = raw, frames
        self._kept = OrderedDict[int, bytes]()
        self._ahead: Iterator[Array] | None = None
        self._next_row = 0

    def at(self, row: int) -> bytes:
        if row not in self._kept:
            ahead, self._ahead = self._ahead, None  # a damaged frame ends the reader
            if ahead is None or not self._next_row <= row <= self._next_row + _MOST_AHEAD:
                self._next_row = max(row - _BEHIND, 0)
                ahead = self.raw.images(self._frames[self._next_row :])
            for passed in range(self._next_row, row + 1):
                self._kept[passed] = encode(next(ahead), "jpeg", 92)
            self._ahead, self._next_row = ahead, row + 1
        self._kept.move_to_end(row)
        while len(self._kept) > _KEPT_PICTURES:
            self._kept.popitem(last=False)
        return self._kept[row]
