"""One sequence under review: the model's boxes with the corrections so far. Each edit is stored at once."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.corrections_file import Box, Correction, ReviewedBox
from evmill.labels.reviewing.corrections import with_corrections
from evmill.labels.reviewing.instants import describe
from evmill.labels.table import BOX, FRAME_BOX, rows_by_frame
from evmill.project.plan import Plan
from evmill.review.edits import Edit, Editor, Frames, Shown
from evmill.review.store import CorrectionStore, locked, next_track_id

_NEAR_IOU = 0.2


@dataclass(frozen=True)
class _Before:
    frame: int
    boxes: Frames
    corrections: dict[int, Correction | None]


class Session:
    """`lookup` takes lower-case names to the dataset's classes."""

    def __init__(self, sequence: Sequence, lookup: dict[str, str], plan: Plan | None = None) -> None:
        self.sequence, self._lookup = sequence, lookup
        self.store = CorrectionStore(sequence, plan)
        self.raw = self.store.view("frame" if sequence.calibration.frame_camera else "event")
        if not (sequence.folders["labels"] / "proposals.parquet").exists() or not self.raw.is_current:
            raise EvmillError(f"The build of {sequence.name} is not up to date. Run `evmill build` first.")
        self.times_us = dict(zip(sequence.frames["frame"].tolist(), sequence.frames["t_us"].tolist(), strict=True))
        model = self._in_view(sequence.table("labels", "proposals"))
        self._model = model[(model["w"] > 0) & (model["h"] > 0)].reset_index(drop=True)
        self._model_rows, self._model_boxes = rows_by_frame(self._model), self._model[BOX].to_numpy()
        self._load()

    def edit(self, edit: Edit, audited: str | None = None) -> int:
        """Returns the frame to show. `audited` is the sample's digest, if it is being audited."""
        if edit.frame not in self.times_us:
            raise EvmillError(f"{self.sequence.name} has no sample {edit.frame}.")
        if edit.label is not None and edit.label not in self._lookup.values():
            raise EvmillError(f"{edit.label} is none of the dataset's classes.")
        with locked():
            if self.store.digest != self._digest:
                self._load()
                raise EvmillError(f"{self.store.path} was changed elsewhere, and is now shown. Make your change again.")
            if edit.action == "undo":
                return self._undo()
            changed = Editor(self.boxes, self.times_us, self._numbers.__next__, audited is None).apply(edit)
            is_accepted = edit.action == "accept_frame"
            new = {frame: self._correction(frame, boxes, is_accepted, audited) for frame, boxes in changed.items()}
            before = _Before(
                edit.frame, {f: self.boxes.get(f, []) for f in changed}, {f: self.corrections.get(f) for f in changed}
            )
            self._save(changed, {frame: entry if _says_something(entry) else None for frame, entry in new.items()})
            self._history.append(before)
        return edit.frame

    def regions(self, frame: int) -> list[ReviewedBox]:
        """Those that are neither object nor background. The page shows them, and leaves them as they are."""
        if (correction := self.corrections.get(frame)) and correction.is_whole:
            own = [box for box in correction.boxes if box.ignored]
            return [replace(box, box=self._placed(correction.view, box.box)) for box in own]
        if not (self.sequence.folders["labels"] / "ignored.parquet").exists():
            return []
        table = self.sequence.table("labels", "ignored").query(f"frame == {frame}")
        places = self.raw.from_grid(table[BOX].to_numpy())
        return [
            ReviewedBox(-1, label, _rounded(box), ignored=True)
            for label, box in zip(table["label"], places, strict=True)
        ]

    def _load(self) -> None:
        self._digest, placed = self.store.digest, self.store.read()
        self.corrections = placed.by_frame
        self._unfit = [correction for correction, _ in placed.unfit]
        self.unfit = [describe(*unfit) for unfit in placed.unfit]
        self._history: list[_Before] = []
        table = with_corrections(self._model, self.corrections, self.raw.place)
        table = table[table["frame"].isin(self.times_us)]
        self.boxes: Frames = defaultdict(list)
        for frame, shown in zip(table["frame"].tolist(), self._shown(table), strict=True):
            self.boxes[frame].append(shown)
        taken = np.append(
            table[["track_id", "review_id"]].to_numpy(int), next_track_id([*self.corrections.values(), *self._unfit])
        )
        self._numbers = count(int(taken.max()) + 1)

    def _shown(self, table: pd.DataFrame) -> Iterator[Shown]:
        built = self._in_view(self.sequence.boxes)
        places, moving, rows_of = built[BOX].to_numpy(), built["moving"].tolist(), rows_by_frame(built)
        measured: dict[int, bool] = {}
        own = table[BOX].to_numpy()
        for frame, rows in rows_by_frame(table).items():
            if frame in rows_of:
                overlap = iou(own[rows], places[rows_of[frame]])
                found = zip(rows.tolist(), rows_of[frame][overlap.argmax(axis=1)], overlap.max(axis=1), strict=True)
                measured |= {row: moving[other] for row, other, share in found if share > 0.5}
        for index, row in enumerate(table.itertuples()):
            stated = None if np.isnan(row.stated_moving) else bool(row.stated_moving)
            yield Shown(
                int(row.track_id),
                self._lookup.get(row.label.lower(), row.label),
                _rounded(own[index]),
                row.confidence,
                row.source,
                measured.get(index) if stated is None else stated,
                stated,
                int(row.review_id),
                bool(row.firm),
            )

    def _correction(self, frame: int, boxes: list[Shown], is_accepted: bool, audited: str | None) -> Correction:
        old = self.corrections.get(frame) or Correction(frame, self.raw.view, (), is_whole=False)
        own = [
            ReviewedBox(s.review_id, s.label, s.box, s.stated_moving, s.firm) for s in boxes if s.source == "corrected"
        ]
        seen, audited = old.seen if old.view == self.raw.view else None, old.audited or audited
        if is_accepted or old.is_whole:
            return Correction(frame, self.raw.view, (*own, *self.regions(frame)), seen, audited=audited)
        standing = [shown.box for shown in boxes if shown.source != "corrected"]
        model = [_rounded(box) for box in self._model_boxes[self._model_rows.get(frame, [])]]
        removed = [box for box in model if box not in standing]
        # An earlier detector's false box stays deleted, in case a later one finds it again.
        earlier = [self._placed(old.view, box) for box in old.removed]
        removed += [box for box in earlier if _overlap(box, model) < 0.5]
        changed = [*removed, *(box.box for box in own)]
        kept = [box for box in standing if _overlap(box, changed) > _NEAR_IOU]
        return Correction(frame, self.raw.view, tuple(own), seen, False, tuple(removed), tuple(kept), audited)

    def _undo(self) -> int:
        if not self._history:
            raise EvmillError("There is nothing to undo.")
        before = self._history[-1]
        self._save(before.boxes, before.corrections)
        return self._history.pop().frame

    def _save(self, boxes: Frames, corrections: dict[int, Any]) -> None:
        """The file first, so that the page never shows what a full disk has lost."""
        everything = self.store.tied({f: entry for f, entry in (self.corrections | corrections).items() if entry})
        self.store.write([*everything.values(), *self._unfit])
        self.corrections, self._digest = everything, self.store.digest
        self.boxes.update(boxes)

    def _in_view(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy()
        in_frame = self.raw.view == "frame"
        table[BOX] = (table[FRAME_BOX].to_numpy() if in_frame else self.raw.from_grid(table[BOX].to_numpy())).round(2)
        return table

    def _placed(self, view: str, box: Box) -> Box:
        return _rounded(self.raw.place(view, np.array([box]))[0])


def _says_something(correction: Correction) -> bool:
    return bool(correction.is_whole or correction.boxes or correction.removed)


def _rounded(box: Array) -> Box:
    return tuple(box.round(2).tolist())


def _overlap(box: Box, others: list[Box]) -> float:
    return float(iou(np.array([box]), np.array(others).reshape(-1, 4)).max(initial=0))
