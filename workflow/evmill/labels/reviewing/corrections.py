"""Puts reviewed boxes in the place of the model's. The build and the review page both do it here, and so agree."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.corrections_file import Box, Correction, ReviewedBox
from evmill.labels.table import BOX, FRAME_BOX, box_table, join, named, rows_by_frame
from evmill.labels.tracking import assign

_SAME_TRACK_IOU = 0.3
"""A reviewed box goes on with the track of a replaced one that it overlaps this much."""
_SAME_BOX_IOU = 0.5
"""A model's box is the one that a person deleted or changed, if they overlap this much. Detectors may have changed."""
_NO_ROWS = np.empty(0, np.int64)

Placer = Callable[[str, Array], Array]
"""Takes boxes from the raw pixels of a view to where the model's lie."""


@dataclass(frozen=True)
class Reviewed:
    """A reviewed object in one frame."""

    stored: ReviewedBox
    view: str
    place: Array
    """Its box, in the pixels of the model's."""
    model_row: int | None
    """The model's box whose place it takes."""


class CorrectedBoxes:
    """A model's boxes under corrections, which can be set one frame at a time."""

    def __init__(self, model: pd.DataFrame, place: Placer) -> None:
        self.model = model
        self.is_replaced = np.zeros(len(model), bool)
        self.reviewed: dict[int, list[Reviewed]] = {}
        """By frame."""
        self.frames_of = defaultdict[int, set[int]](set)
        """The frames of each reviewed track, by the reviewer's own number for it."""
        self._place = place
        self._boxes = model[BOX].to_numpy()
        self._frames = model["frame"].to_numpy()
        self._track_ids = model["track_id"].to_numpy()
        self._frame_rows = rows_by_frame(model)
        self._track_rows = model.groupby("track_id").indices
        self._meetings = Counter[tuple[int, int]]()
        self._firm_boxes = Counter[int]()

    def set(self, frame: int, correction: Correction | None) -> None:
        """Replaces a frame's correction. Each of its objects must have a track number."""
        self._tally(frame, self.reviewed.pop(frame, []), -1)
        rows = self.frame_rows(frame)
        self.is_replaced[rows] = False
        if correction is None:
            return
        replaced = rows if correction.is_whole else self._changed_rows(rows, correction)
        self.is_replaced[replaced] = True
        objects = correction.objects
        places = self._placed(correction, [box.box for box in objects])
        origins = self._placed(correction, [box.was or box.box for box in objects])
        may_meet = np.array([bool(box.was) or not box.apart for box in objects], bool)
        overlap = np.nan_to_num(iou(origins, self._boxes[replaced])) * may_meet[:, None]
        model_rows = {number: int(replaced[column]) for number, column in assign(overlap, _SAME_TRACK_IOU)}
        self.reviewed[frame] = [
            Reviewed(box, correction.view, places[number], model_rows.get(number))
            for number, box in enumerate(objects)
            if np.isfinite(places[number]).all()
        ]
        self._tally(frame, self.reviewed[frame], 1)

    def frame_rows(self, frame: int) -> Array:
        """Gives the rows of the model's boxes in a frame, replaced or not."""
        return self._frame_rows.get(frame, _NO_ROWS)

    def standing_rows(self, track_id: int) -> Array:
        """Gives the rows of a model's track that no correction has replaced."""
        rows = self._track_rows.get(track_id, _NO_ROWS)
        return np.asarray(rows[~self.is_replaced[rows]])

    def track_ids(self) -> dict[int, int]:
        """Gives the dataset's id of each reviewed track.

        It takes that of the model's track which it meets most, and so runs on through the frames that nobody reviewed.
        One that meets none gets an id past the model's.
        """
        taken: dict[int, set[int]] = {}
        held_firmly = set()
        links: dict[int, int] = {}
        for (ours, theirs), _ in sorted((+self._meetings).items(), key=lambda item: (-item[1], item[0])):
            if theirs not in taken:
                taken[theirs] = set(self._frames[self.standing_rows(theirs)].tolist())
            is_firm = self._firm_boxes[ours] > 0
            if ours in links or self.frames_of[ours] & taken[theirs] or (is_firm and theirs in held_firmly):
                continue
            links[ours] = theirs
            taken[theirs] |= self.frames_of[ours]
            if is_firm:
                held_firmly.add(theirs)
        first_free = int(self._track_ids.max(initial=0)) + 1
        return {ours: links.get(ours, first_free + ours) for ours, frames in self.frames_of.items() if frames}

    def table(self) -> pd.DataFrame:
        """Gives the model's boxes that stand, and the reviewed ones. Those lack their times, which the caller knows."""
        entries = [(frame, own) for frame, objects in sorted(self.reviewed.items()) for own in objects]
        track_ids, attributes = self.track_ids(), self.model["attributes"].to_numpy()
        reviewed = _as_table(entries).assign(
            track_id=np.array([track_ids[own.stored.track_id] for _, own in entries], np.int64),
            attributes=["" if own.model_row is None else attributes[own.model_row] for _, own in entries],
        )
        return join([self.model[~self.is_replaced], reviewed])

    def _changed_rows(self, rows: Array, correction: Correction) -> Array:
        """Gives the rows of the boxes that a person deleted or drew anew."""
        changed = [*correction.removed, *(box.box for box in correction.objects if not (box.was or box.apart))]
        overlap = np.nan_to_num(iou(self._boxes[rows], self._placed(correction, [*changed, *correction.kept])))
        overlap[:, len(changed) :] *= 1.001  # a box that was drawn exactly over a kept one does not replace it
        return rows[[row for row, column in assign(overlap, _SAME_BOX_IOU) if column < len(changed)]]

    def _placed(self, correction: Correction, boxes: list[Box]) -> Array:
        return self._place(correction.view, np.array(boxes, np.float64).reshape(-1, 4))

    def _tally(self, frame: int, objects: list[Reviewed], sign: int) -> None:
        for own in objects:
            number = own.stored.track_id
            (self.frames_of[number].add if sign > 0 else self.frames_of[number].discard)(frame)
            self._firm_boxes[number] += sign * own.stored.firm
            if own.model_row is not None and not own.stored.apart:
                self._meetings[number, int(self._track_ids[own.model_row])] += sign


def with_corrections(model: pd.DataFrame, corrections: Mapping[int, Correction], place: Placer) -> pd.DataFrame:
    """Gives the model's boxes that stand, and the reviewer's. The model's tracks keep their ids."""
    boxes = CorrectedBoxes(model, place)
    for frame, correction in with_track_numbers(corrections).items():
        boxes.set(frame, correction)
    return boxes.table()


def with_track_numbers(corrections: Mapping[int, Correction]) -> dict[int, Correction]:
    """Makes each object without a track number a track of its own."""
    highest = max((box.track_id for correction in corrections.values() for box in correction.boxes), default=0)
    numbers = count(max(highest, 0) + 1)
    numbered = dict(sorted(corrections.items()))
    for frame, correction in numbered.items():
        if any(box.track_id < 0 for box in correction.objects):
            boxes = [
                replace(box, track_id=next(numbers)) if box.track_id < 0 and not box.ignored else box
                for box in correction.boxes
            ]
            numbered[frame] = replace(correction, boxes=tuple(boxes))
    return numbered


def reviewed_regions(corrections: Mapping[int, Correction], place: Placer) -> pd.DataFrame:
    """Gives the regions that a person marked as neither object nor background."""
    entries = [
        (frame, Reviewed(box, correction.view, place(correction.view, np.array([box.box]))[0], None))
        for frame, correction in sorted(corrections.items())
        for box in correction.boxes
        if box.ignored
    ]
    return _as_table([(frame, own) for frame, own in entries if np.isfinite(own.place).all()])


def _as_table(entries: list[tuple[int, Reviewed]]) -> pd.DataFrame:
    stored = [own.stored for _, own in entries]
    in_frames = [own.stored.box if own.view == "frame" else (np.nan,) * 4 for _, own in entries]
    table = box_table(
        frame=[frame for frame, _ in entries],
        track_id=[box.track_id for box in stored],
        label=[box.label for box in stored],
        source=[box.source for box in stored],
        confidence=[box.confidence for box in stored],
        **named(BOX, np.array([own.place for _, own in entries])),
        **named(FRAME_BOX, np.array(in_frames)),
    )
    return table.assign(stated_moving=np.array([box.moving for box in stored], np.float64))
