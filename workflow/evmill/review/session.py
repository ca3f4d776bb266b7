"""One sequence under review: what its last build labelled, and its corrections as they are on the disk."""

import hashlib
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.labels import Labels
from evmill.dataset.sequence import Sequence, at_frame
from evmill.engine.files import signature
from evmill.engine.stamps import stamps_in
from evmill.errors import EvmillError
from evmill.geometry.boxes import corners, from_corners, iou
from evmill.inputs.boxes.corrections_file import Box, Correction, ReviewedBox
from evmill.labels.grid import is_masked, is_on_grid, to_grid
from evmill.labels.reviewing.corrections import with_track_numbers
from evmill.labels.reviewing.instants import describe
from evmill.labels.table import BOX, FRAME_BOX
from evmill.project.plan import Plan
from evmill.review.boxes import Shown, ShownBoxes, rounded
from evmill.review.edits import Edit, Editor
from evmill.review.pictures import PagePictures
from evmill.review.store import CorrectionStore, next_track_id

_NEAR_IOU = 0.2
"""A model's box that overlaps a changed one this much is noted as kept, lest it be taken for the changed one."""
_SAME_BOX_IOU = 0.5

Corrections = dict[int, Correction | None]
"""By frame. None stands for a frame without a correction."""


class Session:
    """It reads the build's labels once, so that a build may replace them meanwhile. `lookup` is of class names."""

    corrections: dict[int, Correction]
    boxes: ShownBoxes
    _unfit: list[Correction]

    def __init__(self, sequence: Sequence, lookup: dict[str, str], plan: Plan) -> None:
        self.sequence, self._lookup = sequence, lookup
        labels = sequence.stored(Labels)
        self._stamps = stamps_in(labels.folder)
        self.store = CorrectionStore(sequence, plan)
        self.raw = self.store.view("frame" if sequence.calibration.frame_camera else "event")
        if not labels.proposals.exists() or not self.raw.is_current:
            raise EvmillError(f"The build of {sequence.name} is not up to date. Run `evmill build` first.")
        self.info = labels.info.read()
        self.frames: list[int] = sequence.frames["frame"].tolist()
        self.times_us = dict(zip(self.frames, sequence.frames["t_us"].tolist(), strict=True))
        self.pictures = PagePictures(self.raw)
        self.built = pd.DataFrame(labels.boxes.read())
        self.regions = self._regions(labels, "ignored")
        self.unsure = self._regions(labels, "unsure")
        self._visible = sequence.stored(Samples).visible()
        self._model, self._is_shown = self._proposals(labels)
        self._model_digest = hashlib.sha256(labels.proposals.path.read_bytes()).hexdigest()[:16]
        if self.is_outdated:
            raise EvmillError(f"A build is replacing the labels of {sequence.name}. Try again.")
        self._load()

    @property
    def is_outdated(self) -> bool:
        """Whether a build has replaced the labels since they were read."""
        return stamps_in(self.sequence.folders[Labels.name]) != self._stamps

    @property
    def revision(self) -> str:
        """Names the boxes as they are now. A build that only applies corrections does not change it."""
        return f"{self._model_digest}-{self.file_digest}"

    def catch_up(self) -> None:
        """Reads the corrections again if something else has changed their file."""
        if self._file_signature() != self._signature:
            self._load()

    def row(self, frame: int) -> int:
        if frame not in self.times_us:
            raise EvmillError(f"{self.sequence.name} has no sample {frame}.")
        return int(self.sequence.frames["frame"].searchsorted(frame))

    def corrections_after(self, edit: Edit) -> Corrections:
        """Gives the corrections that an edit would change. It stores nothing."""
        self.row(edit.frame)
        if edit.label is not None and edit.label not in self._lookup.values():
            raise EvmillError(f"{edit.label} is none of the dataset's classes.")
        numbers = count(next_track_id([*self.corrections.values(), *self._unfit]))
        changed = Editor(self.boxes, self.frames, self.times_us, numbers.__next__, self.fitted).apply(edit)
        new = {frame: self._correction(frame, boxes, edit.action == "accept_frame") for frame, boxes in changed.items()}
        telling = {frame: own for frame, own in new.items() if own.is_whole or own.boxes or own.removed}
        return dict.fromkeys(new) | self.store.tied(telling)

    def save(self, changed: Corrections) -> set[int]:
        """Stores corrections, and gives the tracks that they change. The page never shows what a full disk has lost."""
        everything = {frame: own for frame, own in (self.corrections | changed).items() if own}
        self.store.write([*everything.values(), *self._unfit])
        self.corrections = everything
        self._signature, self.file_digest = self._file_signature(), self.store.digest
        return self.boxes.update(changed)

    def fitted(self, box: Box) -> Box | None:
        """Cuts a box to the picture. It gives None for a box that the dataset would drop."""
        spans = np.clip(corners(np.array([box])), -0.5, np.tile(self.raw.size, 2) - 0.5)
        cut = from_corners(spans).round(2)
        return rounded(cut[0]) if self._reaches_dataset(cut)[0] else None

    def counted(self, frame: int) -> list[ReviewedBox]:
        """Gives the classes and boxes that the dataset has in a frame, for an audit."""
        return [ReviewedBox(-1, shown.label, shown.box) for shown in self.boxes.at(frame) if self.fitted(shown.box)]

    def ignored(self, frame: int) -> list[ReviewedBox]:
        """Gives the regions that are neither object nor background. The page leaves them as they are."""
        if (correction := self.corrections.get(frame)) and correction.is_whole:
            own = [box for box in correction.boxes if box.ignored]
            return [replace(box, box=self._placed(correction.view, box.box)) for box in own]
        regions = at_frame(self.regions, frame)
        places = map(rounded, regions[BOX].to_numpy())
        return [ReviewedBox(-1, label, box, ignored=True) for label, box in zip(regions["label"], places, strict=True)]

    def _load(self) -> None:
        signature, digest, placed = self._file_signature(), self.store.digest, self.store.read()
        self._signature, self.file_digest = signature, digest
        fitting = {frame: own for frame, own in placed.by_frame.items() if frame in self.times_us}
        self._unfit = [own for own, _ in placed.unfit] + [own for f, own in placed.by_frame.items() if f not in fitting]
        self.unfit = [describe(*unfit) for unfit in placed.unfit]
        self.corrections = with_track_numbers({frame: replace(own, frame=frame) for frame, own in fitting.items()})
        self.boxes = ShownBoxes(self._model, self._is_shown, self.raw.place, self._lookup)
        self.boxes.update(self.corrections)

    def _file_signature(self) -> str | None:
        return signature(self.store.path.stat()) if self.store.path.exists() else None

    def _proposals(self, labels: Labels) -> tuple[pd.DataFrame, Array]:
        """Gives the model's boxes in the page's pixels, and which of them reach the dataset."""
        model = pd.DataFrame(labels.proposals.read())
        is_on = is_on_grid(model[BOX].to_numpy(), self.sequence.calibration)
        places = model[FRAME_BOX].to_numpy() if self.raw.view == "frame" else self.raw.from_grid(model[BOX].to_numpy())
        model[BOX] = np.nan_to_num(places).round(2)
        return model, is_on & (model["w"] > 0).to_numpy() & (model["h"] > 0).to_numpy()

    def _regions(self, labels: Labels, name: str) -> pd.DataFrame:
        file = getattr(labels, name)
        table = pd.DataFrame(file.read()) if file.exists() else self.built[list(file.columns)][:0].copy()
        table[BOX] = self.raw.from_grid(table[BOX].to_numpy())
        return table.dropna()

    def _reaches_dataset(self, boxes: Array) -> Array:
        calibration = self.sequence.calibration
        places = to_grid(calibration, self.raw.view, boxes)
        return np.asarray(is_on_grid(places, calibration) & ~is_masked(np.nan_to_num(places), self._visible))

    def _correction(self, frame: int, boxes: list[Shown], is_accepted: bool) -> Correction:
        view = self.raw.view
        old = self.corrections.get(frame) or Correction(frame, view, (), is_whole=False)
        seen = old.seen if old.view == view else None
        own = tuple(shown.stored() for shown in boxes if shown.review_id is not None)
        if is_accepted or old.is_whole:
            return Correction(frame, view, (*own, *self.ignored(frame)), seen)
        standing = [shown.box for shown in boxes if shown.review_id is None]
        model = [box for box in self.boxes.model_boxes(frame) if min(box[2:]) > 0]
        removed = [box for box in model if box not in standing]
        # An earlier detector's false box stays deleted, in case a later one finds it again.
        earlier = [self._placed(old.view, box) for box in old.removed]
        removed += [box for box in earlier if _overlap(box, model) < _SAME_BOX_IOU]
        changed = [*removed, *(box.box for box in own)]
        kept = [box for box in standing if _overlap(box, changed) > _NEAR_IOU]
        return Correction(frame, view, own, seen, is_whole=False, removed=tuple(removed), kept=tuple(kept))

    def _placed(self, view: str, box: Box) -> Box:
        return rounded(self.raw.place(view, np.array([box]))[0])


def _overlap(box: Box, others: list[Box]) -> float:
    return float(iou(np.array([box]), np.array(others).reshape(-1, 4)).max(initial=0))
