"""One sequence under review: what its last build labelled, and its corrections as they are on the disk."""

import hashlib
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.labels import Labels
from evmill.dataset.sample import at_frame
from evmill.dataset.sequence import Sequence
from evmill.engine.files import signature
from evmill.engine.stamps import stamps_in
from evmill.errors import EvmillError
from evmill.geometry.boxes import corners, from_corners, iou
from evmill.inputs.boxes.corrections_file import Box, Correction, ReviewedBox
from evmill.labels.grid import is_masked, is_on_grid, to_grid
from evmill.labels.reviewing.corrections import with_track_numbers
from evmill.labels.reviewing.instants import describe_unfit
from evmill.labels.table import BOX, FRAME_BOX
from evmill.project.plan import Plan
from evmill.review.boxes import ShownBox, ShownBoxes, rounded
from evmill.review.edits import Edit, Editor
from evmill.review.pictures import PagePictures
from evmill.review.store import CorrectionStore, next_track_id

_NEAR_IOU = 0.2
"""A model's box that overlaps a changed one this much is noted as kept, lest it be taken for the changed one."""
_SAME_BOX_IOU = 0.5
"""A box that was deleted earlier is taken for one of today's model if they overlap at least this much."""

Corrections = dict[int, Correction | None]
"""The corrections of some frames, by frame. None stands for a frame without a correction."""


class Session:
    """Holds a sequence's labels and corrections. It reads the labels once, so that a build may replace them meanwhile.

    `lookup` gives the dataset's class for each name in lower case. All boxes are in the raw pixels of `raw`.
    """

    corrections: dict[int, Correction]
    boxes: ShownBoxes
    file_digest: str | None
    """A hash of the file of corrections, as it was last read or written here."""
    unfit_notes: list[str]
    """A sentence for each correction that matches no picture of the recording."""
    _unfit: list[Correction]
    """The corrections that belong to no sample. They are not shown, but are written back with the others."""

    def __init__(self, sequence: Sequence, lookup: dict[str, str], plan: Plan) -> None:
        self.sequence = sequence
        self._lookup = lookup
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
        """The boxes of the last build, on the dataset's grid, with the corrections that it knew."""
        self._ignored = self._read_regions(labels, "ignored")
        self.unsure = self._read_regions(labels, "unsure")
        self._visible = sequence.stored(Samples).visible()
        self._model, self._is_shown = self._read_model(labels)
        self._model_digest = hashlib.sha256(labels.proposals.path.read_bytes()).hexdigest()[:16]
        if self.is_outdated:
            raise EvmillError(f"A build is replacing the labels of {sequence.name}. Try again.")

        self._load_corrections()

    @property
    def is_outdated(self) -> bool:
        """Tells whether a build has replaced the labels since they were read."""
        return stamps_in(self.sequence.folders[Labels.name]) != self._stamps

    @property
    def revision(self) -> str:
        """Names the boxes as they are now. A build that only applies corrections does not change it."""
        return f"{self._model_digest}-{self.file_digest}"

    def reload_if_changed(self) -> None:
        """Reads the corrections again if something else has changed their file."""
        if self._file_signature() != self._signature:
            self._load_corrections()

    def row(self, frame: int) -> int:
        """Gives a frame's position among the samples, and refuses a frame that is no sample."""
        if frame not in self.times_us:
            raise EvmillError(f"{self.sequence.name} has no sample {frame}.")
        return int(self.sequence.frames["frame"].searchsorted(frame))

    def corrections_after(self, edit: Edit) -> Corrections:
        """Gives the corrections that an edit would change. It stores nothing."""
        self.row(edit.frame)  # refuses a frame that is no sample
        if edit.label is not None and edit.label not in self._lookup.values():
            raise EvmillError(f"{edit.label} is none of the dataset's classes.")

        free_ids = count(next_track_id([*self.corrections.values(), *self._unfit]))
        editor = Editor(self.boxes, self.frames, self.times_us, lambda: next(free_ids), self.fitted)
        changed = editor.apply(edit)

        corrections = {}
        for frame, boxes in changed.items():
            correction = self._correction(frame, boxes, is_accepted=edit.action == "accept_frame")
            if correction.is_whole or correction.boxes or correction.removed:  # else it says nothing, and goes
                corrections[frame] = correction
        return dict.fromkeys(changed) | self.store.tied(corrections)

    def save(self, changed: Corrections) -> set[int]:
        """Stores corrections, and gives the tracks that they change. The page never shows what a full disk has lost."""
        merged = self.corrections | changed
        corrections = {frame: correction for frame, correction in merged.items() if correction}
        self.store.write([*corrections.values(), *self._unfit])

        self.corrections = corrections
        file_signature = self._file_signature()
        self.file_digest = self.store.digest
        self._signature = file_signature  # set last, so that a failure before it leads to a reload
        return self.boxes.update(changed)

    def fitted(self, box: Box) -> Box | None:
        """Cuts a box to the picture. It gives None for a box that the dataset would drop."""
        far_edges = np.tile(self.raw.size, 2) - 0.5  # pixels' centres are whole numbers
        cut_corners = np.clip(corners(np.array([box])), -0.5, far_edges)
        cut = from_corners(cut_corners).round(2)
        return rounded(cut[0]) if self._reaches_dataset(cut)[0] else None

    def boxes_for_audit(self, frame: int) -> list[ReviewedBox]:
        """Gives the classes and boxes that the dataset has in a frame, without their tracks."""
        return [ReviewedBox(-1, shown.label, shown.box) for shown in self.boxes.at(frame) if self.fitted(shown.box)]

    def ignored(self, frame: int) -> list[ReviewedBox]:
        """Gives the regions that are neither object nor background. The page leaves them as they are."""
        correction = self.corrections.get(frame)
        if correction and correction.is_whole:
            stored = [region for region in correction.boxes if region.ignored]
            return [replace(region, box=self._placed(correction.view, region.box)) for region in stored]

        built = at_frame(self._ignored, frame)
        regions = []
        for label, box in zip(built["label"], built[BOX].to_numpy(), strict=True):
            regions.append(ReviewedBox(-1, label, rounded(box), ignored=True))
        return regions

    def _load_corrections(self) -> None:
        """Reads the file of corrections, finds the sample of each, and puts them in the place of the model's boxes."""
        file_signature = self._file_signature()  # taken first, so that a change during the reading is noticed later
        digest = self.store.digest
        placed = self.store.read()
        self._signature = file_signature
        self.file_digest = digest

        self.unfit_notes = [describe_unfit(*unfit) for unfit in placed.unfit]
        self._unfit = [correction for correction, _ in placed.unfit]
        fitting = {}
        for frame, correction in placed.by_frame.items():
            if frame in self.times_us:
                fitting[frame] = replace(correction, frame=frame)
            else:
                self._unfit.append(correction)

        self.corrections = with_track_numbers(fitting)
        self.boxes = ShownBoxes(self._model, self._is_shown, self.raw.place, self._lookup)
        self.boxes.update(self.corrections)

    def _file_signature(self) -> str | None:
        """Gives a text that changes with the file of corrections, without reading it, or None if there is no file."""
        return signature(self.store.path.stat()) if self.store.path.exists() else None

    def _read_model(self, labels: Labels) -> tuple[pd.DataFrame, Array]:
        """Gives the model's boxes in the page's pixels, and which of them reach the dataset."""
        model = pd.DataFrame(labels.proposals.read())
        grid_boxes = model[BOX].to_numpy()
        is_in_view = is_on_grid(grid_boxes, self.sequence.calibration)
        raw_boxes = model[FRAME_BOX].to_numpy() if self.raw.view == "frame" else self.raw.from_grid(grid_boxes)
        model[BOX] = np.nan_to_num(raw_boxes).round(2)
        has_area = (model["w"] > 0) & (model["h"] > 0)
        return model, is_in_view & has_area.to_numpy()

    def _read_regions(self, labels: Labels, name: str) -> pd.DataFrame:
        """Reads the labels' `ignored` or `unsure` regions in the page's pixels. An absent table gives no rows."""
        file = getattr(labels, name)
        table = pd.DataFrame(file.read()) if file.exists() else self.built[list(file.columns)][:0].copy()
        table[BOX] = self.raw.from_grid(table[BOX].to_numpy())
        return table.dropna()

    def _reaches_dataset(self, boxes: Array) -> Array:
        """Tells which of (N, 4) boxes in raw pixels lie on the dataset's grid, and are not masked there."""
        calibration = self.sequence.calibration
        grid_boxes = to_grid(calibration, self.raw.view, boxes)
        is_in_view = is_on_grid(grid_boxes, calibration)
        return np.asarray(is_in_view & ~is_masked(np.nan_to_num(grid_boxes), self._visible))

    def _correction(self, frame: int, boxes: list[ShownBox], is_accepted: bool) -> Correction:
        """Gives the correction under which a frame has just these boxes.

        That of an accepted frame lists them all. Any other lists only what differs from the model's.
        """
        view = self.raw.view
        old = self.corrections.get(frame) or Correction(frame, view, (), is_whole=False)
        seen = old.seen if old.view == view else None
        reviewed = tuple(shown.stored() for shown in boxes if shown.review_id is not None)
        if is_accepted or old.is_whole:
            return Correction(frame, view, (*reviewed, *self.ignored(frame)), seen)

        standing = [shown.box for shown in boxes if shown.review_id is None]
        removed = self._removed_boxes(frame, standing, old)
        changed = removed + [box.box for box in reviewed]
        kept = [box for box in standing if _best_iou(box, changed) > _NEAR_IOU]
        return Correction(frame, view, reviewed, seen, is_whole=False, removed=tuple(removed), kept=tuple(kept))

    def _removed_boxes(self, frame: int, standing: list[Box], old: Correction) -> list[Box]:
        """Lists the model's boxes of a frame that do not stand any more, and those that only `old` knows as deleted."""
        model = [box for box in self.boxes.model_boxes(frame) if min(box[2:]) > 0]
        removed = [box for box in model if box not in standing]

        # An earlier detector's false box stays deleted, in case a later one finds it again.
        for old_box in old.removed:
            box = self._placed(old.view, old_box)
            if _best_iou(box, model) < _SAME_BOX_IOU:
                removed.append(box)
        return removed

    def _placed(self, view: str, box: Box) -> Box:
        """Takes one box from the raw pixels of a view to the page's."""
        return rounded(self.raw.place(view, np.array([box]))[0])


def _best_iou(box: Box, others: list[Box]) -> float:
    """Gives a box's largest intersection over union with any of the others, or 0 if there are none."""
    ious = iou(np.array([box]), np.array(others).reshape(-1, 4))
    return float(ious.max(initial=0))
