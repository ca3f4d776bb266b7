"""A sequence's boxes as the review page shows them: in raw pixels, with the corrections so far."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.inputs.boxes.corrections_file import Box, Correction, ReviewedBox
from evmill.labels.reviewing.corrections import CorrectedBoxes, Placer, Reviewed
from evmill.labels.table import BOX


@dataclass(frozen=True)
class ShownBox:
    """One box on the page, which is either the model's or a reviewer's."""

    track: int
    """The id that the dataset has for it, or will have after the next build."""
    label: str
    box: Box
    source: str = "corrected"
    confidence: float = 1.0
    stated_moving: bool | None = None
    review_id: int | None = None
    """Its track's number in the corrections. A box that is still the model's has none."""
    was: Box | None = None
    """The model's box that it is, or whose place it takes."""
    apart: bool = False
    """It takes the id of no model's track: it is of a new object, or was split off or joined to another track."""
    firm: bool = False
    """A person said where its track begins and ends, so that is never joined to another firm one."""

    def stored(self) -> ReviewedBox:
        """Gives the box as the file of corrections holds it. It must have a `review_id`."""
        assert self.review_id is not None
        return ReviewedBox(
            self.review_id,
            self.label,
            self.box,
            moving=self.stated_moving,
            firm=self.firm,
            source=self.source,
            confidence=self.confidence,
            was=self.was,
            apart=self.apart,
        )


Track = dict[int, ShownBox]
"""The boxes of one object, by frame."""


class ShownBoxes:
    """Gives the model's boxes under the corrections, by frame or by track.

    `model` has its boxes in the page's pixels, and `is_shown` says which of its rows reach the dataset. `lookup` gives
    the dataset's class for each name in lower case.
    """

    def __init__(self, model: pd.DataFrame, is_shown: Array, place: Placer, lookup: Mapping[str, str]) -> None:
        self._corrected = CorrectedBoxes(model, place)
        self._is_shown = is_shown
        self._lookup = lookup
        self._model_boxes = model[BOX].to_numpy()
        self._columns = {name: model[name].to_numpy() for name in model}
        self._track_ids: dict[int, int] = {}
        """The dataset's id of each reviewed track, by its number in the corrections."""
        self._review_ids: dict[int, list[int]] = {}
        """The reverse of `_track_ids`. Several reviewed tracks may be parts of one track of the dataset."""

    def update(self, corrections: Mapping[int, Correction | None]) -> set[int]:
        """Replaces these frames' corrections, and gives the ids of the tracks that this may have changed."""
        old_boxes = {frame: self.at(frame) for frame in corrections}
        old_track_ids = self._track_ids
        for frame, correction in corrections.items():
            self._corrected.set(frame, correction)

        self._track_ids = self._corrected.track_ids()
        self._review_ids = defaultdict(list)
        for review_id, track_id in sorted(self._track_ids.items()):
            self._review_ids[track_id].append(review_id)

        changed = {track_id for _, track_id in old_track_ids.items() ^ self._track_ids.items()}
        for frame, boxes in old_boxes.items():
            differing = set(boxes) ^ set(self.at(frame))
            changed |= {shown.track for shown in differing}
        return changed

    def at(self, frame: int) -> list[ShownBox]:
        """Gives a frame's boxes, from left to right."""
        rows = self._corrected.frame_rows(frame)
        is_standing = self._is_shown[rows] & ~self._corrected.is_replaced[rows]
        boxes = [self._from_model(row) for row in rows[is_standing].tolist()]
        boxes += [self._from_reviewer(reviewed) for reviewed in self._corrected.reviewed.get(frame, [])]
        return sorted(boxes, key=lambda shown: (shown.box, shown.track))

    def track(self, track_id: int) -> Track:
        """Gives a track's boxes in the order of their frames, or none if there is no such track."""
        rows = self._corrected.standing_rows(track_id)
        track = {}
        for row in rows[self._is_shown[rows]].tolist():
            frame = int(self._columns["frame"][row])
            track[frame] = self._from_model(row)

        for review_id in self._review_ids.get(track_id, []):
            for frame in self._corrected.frames_of[review_id]:
                in_frame = self._corrected.reviewed[frame]
                reviewed = next(other for other in in_frame if other.stored.track_id == review_id)
                track[frame] = self._from_reviewer(reviewed)
        return dict(sorted(track.items()))

    def review_id(self, track_id: int) -> int | None:
        """Gives the lowest number that a track has in the corrections, if it has any."""
        review_ids = self._review_ids.get(track_id)
        return review_ids[0] if review_ids else None

    def model_boxes(self, frame: int) -> list[Box]:
        """Gives all that the model has in a frame, replaced or not."""
        rows = self._corrected.frame_rows(frame)
        return [rounded(box) for box in self._model_boxes[rows]]

    def table(self, track_ids: Iterable[int] | None = None) -> pd.DataFrame:
        """Gives the frame, track, class, box, source and score of all boxes, or of some tracks'."""
        boxes: list[tuple[int, ShownBox]] = []
        if track_ids is None:
            standing = self._corrected.model[self._is_shown & ~self._corrected.is_replaced]
            for frame, objects in self._corrected.reviewed.items():
                boxes += [(frame, self._from_reviewer(reviewed)) for reviewed in objects]
        else:
            standing = self._corrected.model[:0]
            for track_id in track_ids:
                boxes += self.track(track_id).items()

        columns = ["frame", "track_id", "label", *BOX, "source", "confidence"]
        rows = [(frame, shown.track, shown.label, *shown.box, shown.source, shown.confidence) for frame, shown in boxes]
        others = pd.DataFrame(rows, columns=columns).astype(standing[columns].dtypes)
        return pd.concat([standing[columns], others], ignore_index=True)

    def _from_model(self, row: int) -> ShownBox:
        columns = self._columns
        box = rounded(self._model_boxes[row])
        stated_moving = columns["stated_moving"][row]
        return ShownBox(
            track=int(columns["track_id"][row]),
            label=columns["label"][row],
            box=box,
            source=str(columns["source"][row]),
            confidence=round(float(columns["confidence"][row]), 4),
            stated_moving=None if np.isnan(stated_moving) else bool(stated_moving),
            was=box,
        )

    def _from_reviewer(self, reviewed: Reviewed) -> ShownBox:
        stored = reviewed.stored
        return ShownBox(
            track=self._track_ids[stored.track_id],
            label=self._lookup.get(stored.label.lower(), stored.label),
            box=rounded(reviewed.place),
            source=stored.source,
            confidence=stored.confidence,
            stated_moving=stored.moving,
            review_id=stored.track_id,
            was=None if reviewed.model_row is None else rounded(self._model_boxes[reviewed.model_row]),
            apart=stored.apart,
            firm=stored.firm,
        )


def rounded(box: Array) -> Box:
    """Gives a box (x, y, w, h) as a tuple, to a hundredth of a pixel, as it is shown, stored and compared."""
    return tuple(np.round(box, 2).tolist())
