"""Puts reviewed boxes in the place of the model's. The build and the review page both do it here, and so agree.

The model is whatever labelled the sequence. A reviewed track has the reviewer's own number for it, which is turned
into a track id of the dataset only at the end.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.corrections_file import Box, Correction, ReviewedBox
from evmill.labels.table import BOX, FRAME_BOX, box_table, join, named, rows_by_frame
from evmill.labels.tracking.trackers import assign

_SAME_TRACK_IOU = 0.3
"""A reviewed box goes on with the track of a replaced one that it overlaps this much."""
_SAME_BOX_IOU = 0.5
"""A model's box is the one that a person deleted or changed, if they overlap this much. Detectors may have changed."""
_KEPT_BONUS = 1.001
"""The overlap with a kept box counts this many times, so that a box drawn exactly over it does not replace it."""
_NO_ROWS = np.empty(0, np.int64)  # for a frame or track that the model does not have
_NO_BOX = (np.nan, np.nan, np.nan, np.nan)

Placer = Callable[[str, Array], Array]
"""Takes a view and boxes in its raw pixels, and gives them in the pixels of the model's boxes, or NaN for no place."""


@dataclass(frozen=True)
class Reviewed:
    """A reviewed object in one frame."""

    stored: ReviewedBox
    """Its entry in the file of corrections."""
    view: str
    place: Array
    """Its box, in the pixels of the model's."""
    model_row: int | None
    """The row of the model's box whose place it takes."""


class CorrectedBoxes:
    """A model's boxes under corrections, which can be set one frame at a time."""

    def __init__(self, model: pd.DataFrame, place: Placer) -> None:
        self.model = model
        self.is_replaced = np.zeros(len(model), bool)
        """For each row of the model, whether a correction has deleted or replaced it."""
        self.reviewed: dict[int, list[Reviewed]] = {}
        """The reviewed objects, by frame."""
        self.frames_of = defaultdict[int, set[int]](set)
        """The frames of each reviewed track, by the reviewer's own number for it."""
        self._place = place
        self._boxes = model[BOX].to_numpy()
        self._frames = model["frame"].to_numpy()
        self._track_ids = model["track_id"].to_numpy()
        self._frame_rows = rows_by_frame(model)
        self._track_rows = model.groupby("track_id").indices
        self._replacements = Counter[tuple[int, int]]()
        """How many boxes of a reviewed track take the place of those of a model's track, by the pair of them."""
        self._firm_boxes = Counter[int]()
        """How many boxes of each reviewed track are `firm`."""

    def set(self, frame: int, correction: Correction | None) -> None:
        """Replaces a frame's correction, or removes it for None. Each of its objects must have a track number."""
        for old in self.reviewed.pop(frame, []):
            self.frames_of[old.stored.track_id].discard(frame)
            self._count(old, -1)
        rows = self.frame_rows(frame)
        self.is_replaced[rows] = False
        if correction is None:
            return

        replaced = rows if correction.is_whole else self._changed_rows(rows, correction)
        self.is_replaced[replaced] = True
        self.reviewed[frame] = self._reviewed_objects(correction, replaced)
        for new in self.reviewed[frame]:
            self.frames_of[new.stored.track_id].add(frame)
            self._count(new, 1)

    def frame_rows(self, frame: int) -> Array:
        """Gives the rows of the model's boxes in a frame, replaced or not."""
        return self._frame_rows.get(frame, _NO_ROWS)

    def standing_rows(self, track_id: int) -> Array:
        """Gives the rows of a model's track that no correction has replaced."""
        rows = self._track_rows.get(track_id, _NO_ROWS)
        return np.asarray(rows[~self.is_replaced[rows]])

    def track_ids(self) -> dict[int, int]:
        """Gives the dataset's id of each reviewed track, by the reviewer's number.

        A track takes the id of the model's track of which it replaces most boxes, and so runs on through the frames
        that nobody reviewed. One that replaces none gets an id past the model's.
        """
        links = self._link_tracks()
        first_free = int(self._track_ids.max(initial=0)) + 1
        track_ids = {}
        for number, frames in self.frames_of.items():
            if frames:
                track_ids[number] = links.get(number, first_free + number)
        return track_ids

    def table(self) -> pd.DataFrame:
        """Gives the model's boxes that stand, and the reviewed ones. Those lack their times, which the caller knows."""
        dataset_ids = self.track_ids()
        model_attributes = self.model["attributes"].to_numpy()
        frames = []
        objects = []
        attributes = []
        for frame in sorted(self.reviewed):
            for reviewed in self.reviewed[frame]:
                frames.append(frame)
                objects.append(reviewed)
                attributes.append("" if reviewed.model_row is None else model_attributes[reviewed.model_row])

        track_ids = np.array([dataset_ids[reviewed.stored.track_id] for reviewed in objects], np.int64)
        table = _as_table(frames, objects).assign(track_id=track_ids, attributes=attributes)
        return join([self.model[~self.is_replaced], table])

    def _link_tracks(self) -> dict[int, int]:
        """Gives the model's track that each reviewed track joins, if any. Pairs with more replacements go first.

        No track gets two boxes in one frame, and no two firm tracks join the same one.
        """
        counts = self._replacements
        pairs = [pair for pair, count in counts.items() if count > 0]
        pairs.sort(key=lambda pair: (-counts[pair], pair))

        links: dict[int, int] = {}
        taken_frames = {}
        firmly_joined = set()
        for number, model_id in pairs:
            if model_id not in taken_frames:
                taken_frames[model_id] = set(self._frames[self.standing_rows(model_id)].tolist())
            is_firm = self._firm_boxes[number] > 0
            shares_a_frame = bool(self.frames_of[number] & taken_frames[model_id])
            if number in links or shares_a_frame or (is_firm and model_id in firmly_joined):
                continue
            links[number] = model_id
            taken_frames[model_id] |= self.frames_of[number]
            if is_firm:
                firmly_joined.add(model_id)
        return links

    def _changed_rows(self, rows: Array, correction: Correction) -> Array:
        """Gives those of a frame's rows whose boxes a person deleted or drew anew."""
        drawn = [box.box for box in correction.objects if not box.was and not box.apart]
        changed = [*correction.removed, *drawn]
        places = self._placed(correction, [*changed, *correction.kept])
        overlap = np.nan_to_num(iou(self._boxes[rows], places))
        overlap[:, len(changed) :] *= _KEPT_BONUS
        return rows[[row for row, column in assign(overlap, _SAME_BOX_IOU) if column < len(changed)]]

    def _reviewed_objects(self, correction: Correction, replaced: Array) -> list[Reviewed]:
        """Gives a correction's objects that have a place, each with the one of the `replaced` rows that it takes."""
        objects = correction.objects
        places = self._placed(correction, [box.box for box in objects])
        origins = self._placed(correction, [box.was or box.box for box in objects])
        may_replace = np.array([bool(box.was) or not box.apart for box in objects], bool)
        overlap = np.nan_to_num(iou(origins, self._boxes[replaced])) * may_replace[:, None]
        model_rows = {index: int(replaced[column]) for index, column in assign(overlap, _SAME_TRACK_IOU)}

        reviewed = []
        for index, box in enumerate(objects):
            if np.isfinite(places[index]).all():
                reviewed.append(Reviewed(box, correction.view, places[index], model_rows.get(index)))
        return reviewed

    def _placed(self, correction: Correction, boxes: list[Box]) -> Array:
        """Takes boxes from a correction's raw pixels to those of the model's boxes."""
        return self._place(correction.view, np.array(boxes, np.float64).reshape(-1, 4))

    def _count(self, reviewed: Reviewed, change: int) -> None:
        """Adds an object to the counts that link tracks, or takes it out of them with a `change` of -1."""
        number = reviewed.stored.track_id
        if reviewed.stored.firm:
            self._firm_boxes[number] += change
        if reviewed.model_row is not None and not reviewed.stored.apart:
            model_id = int(self._track_ids[reviewed.model_row])
            self._replacements[number, model_id] += change


def with_corrections(model: pd.DataFrame, corrections: Mapping[int, Correction], place: Placer) -> pd.DataFrame:
    """Gives the model's boxes that stand, and the reviewer's. The model's tracks keep their ids."""
    boxes = CorrectedBoxes(model, place)
    for frame, correction in with_track_numbers(corrections).items():
        boxes.set(frame, correction)
    return boxes.table()


def with_track_numbers(corrections: Mapping[int, Correction]) -> dict[int, Correction]:
    """Gives the corrections in the order of frames, with a new track number for each object that has none."""
    highest = 0
    for correction in corrections.values():
        for box in correction.boxes:
            highest = max(highest, box.track_id)

    numbered = dict(sorted(corrections.items()))
    for frame, correction in numbered.items():
        if all(box.track_id >= 0 for box in correction.objects):
            continue
        boxes = []
        for box in correction.boxes:
            if box.track_id < 0 and not box.ignored:
                highest += 1
                box = replace(box, track_id=highest)
            boxes.append(box)
        numbered[frame] = replace(correction, boxes=tuple(boxes))
    return numbered


def reviewed_regions(corrections: Mapping[int, Correction], place: Placer) -> pd.DataFrame:
    """Gives the regions that a person marked as neither object nor background."""
    frames = []
    regions = []
    for frame, correction in sorted(corrections.items()):
        for box in correction.boxes:
            if not box.ignored:
                continue
            placed = place(correction.view, np.array([box.box]))[0]
            if np.isfinite(placed).all():
                frames.append(frame)
                regions.append(Reviewed(box, correction.view, placed, model_row=None))
    return _as_table(frames, regions)


def _as_table(frames: list[int], objects: list[Reviewed]) -> pd.DataFrame:
    """Makes a table of boxes from reviewed objects and the frame of each, with the reviewer's track numbers."""
    stored = [reviewed.stored for reviewed in objects]
    places = [reviewed.place for reviewed in objects]
    in_raw_frame = [reviewed.stored.box if reviewed.view == "frame" else _NO_BOX for reviewed in objects]
    table = box_table(
        frame=frames,
        track_id=[box.track_id for box in stored],
        label=[box.label for box in stored],
        source=[box.source for box in stored],
        confidence=[box.confidence for box in stored],
        **named(BOX, np.array(places)),
        **named(FRAME_BOX, np.array(in_raw_frame)),
    )
    return table.assign(stated_moving=np.array([box.moving for box in stored], np.float64))
