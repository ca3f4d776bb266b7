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
class Shown:
    """One box on the page."""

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
    apart: bool = False
    firm: bool = False
    """These three are as in `ReviewedBox`."""

    def stored(self) -> ReviewedBox:
        assert self.review_id is not None
        origin = self.source, self.confidence, self.was, self.apart
        return ReviewedBox(self.review_id, self.label, self.box, self.stated_moving, self.firm, False, *origin)


Track = dict[int, Shown]
"""By frame, in their order."""


class ShownBoxes:
    """`model` has its boxes in the page's pixels, and `is_shown` says which of them reach the dataset."""

    def __init__(self, model: pd.DataFrame, is_shown: Array, place: Placer, lookup: Mapping[str, str]) -> None:
        self._boxes = CorrectedBoxes(model, place)
        self._is_shown, self._lookup = is_shown, lookup
        self._places = model[BOX].to_numpy()
        self._columns = {name: model[name].to_numpy() for name in model}
        self._track_ids: dict[int, int] = {}
        self._review_ids: dict[int, list[int]] = {}

    def update(self, corrections: Mapping[int, Correction | None]) -> set[int]:
        """Replaces these frames' corrections, and gives the ids of the tracks that this may have changed."""
        before, old_ids = {frame: self.at(frame) for frame in corrections}, self._track_ids
        for frame, correction in corrections.items():
            self._boxes.set(frame, correction)
        self._track_ids = self._boxes.track_ids()
        self._review_ids = defaultdict(list)
        for review_id, track_id in sorted(self._track_ids.items()):
            self._review_ids[track_id].append(review_id)
        changed = {track_id for _, track_id in old_ids.items() ^ self._track_ids.items()}
        for frame, boxes in before.items():
            changed |= {shown.track for shown in {*boxes} ^ {*self.at(frame)}}
        return changed

    def at(self, frame: int) -> list[Shown]:
        """Gives a frame's boxes, from left to right."""
        rows = self._boxes.frame_rows(frame)
        boxes = self._of_model(rows[~self._boxes.is_replaced[rows]])
        boxes += map(self._of_reviewer, self._boxes.reviewed.get(frame, []))
        return sorted(boxes, key=lambda shown: (shown.box, shown.track))

    def track(self, track_id: int) -> Track:
        rows = self._boxes.standing_rows(track_id)
        rows = rows[self._is_shown[rows]]
        track = dict(zip(self._columns["frame"][rows].tolist(), self._of_model(rows), strict=True))
        for review_id in self._review_ids.get(track_id, []):
            for frame in self._boxes.frames_of[review_id]:
                own = next(own for own in self._boxes.reviewed[frame] if own.stored.track_id == review_id)
                track[frame] = self._of_reviewer(own)
        return dict(sorted(track.items()))

    def review_id(self, track_id: int) -> int | None:
        """Gives a number that a track has in the corrections, if it has any."""
        return next(iter(self._review_ids.get(track_id, [])), None)

    def model_boxes(self, frame: int) -> list[Box]:
        """Gives all that the model has in a frame, replaced or not."""
        return [rounded(box) for box in self._places[self._boxes.frame_rows(frame)]]

    def table(self, track_ids: Iterable[int] | None = None) -> pd.DataFrame:
        """Gives the frame, track, class, box, source and score of all boxes, or of some tracks'."""
        if track_ids is None:
            standing = self._boxes.model[self._is_shown & ~self._boxes.is_replaced]
            boxes = [
                (frame, self._of_reviewer(own)) for frame, objects in self._boxes.reviewed.items() for own in objects
            ]
        else:
            standing = self._boxes.model[:0]
            boxes = [entry for track_id in track_ids for entry in self.track(track_id).items()]
        names = ["frame", "track_id", "label", *BOX, "source", "confidence"]
        rows = [(frame, own.track, own.label, *own.box, own.source, own.confidence) for frame, own in boxes]
        reviewed = pd.DataFrame(rows, columns=names).astype(standing[names].dtypes)
        return pd.concat([standing[names], reviewed], ignore_index=True)

    def _of_model(self, rows: Array) -> list[Shown]:
        boxes, columns = [], self._columns
        for row in rows[self._is_shown[rows]].tolist():
            box, stated = rounded(self._places[row]), columns["stated_moving"][row]
            origin = str(columns["source"][row]), round(float(columns["confidence"][row]), 4)
            moving = None if np.isnan(stated) else bool(stated)
            boxes.append(Shown(int(columns["track_id"][row]), columns["label"][row], box, *origin, moving, was=box))
        return boxes

    def _of_reviewer(self, own: Reviewed) -> Shown:
        stored = own.stored
        return Shown(
            self._track_ids[stored.track_id],
            self._lookup.get(stored.label.lower(), stored.label),
            rounded(own.place),
            stored.source,
            stored.confidence,
            stored.moving,
            review_id=stored.track_id,
            was=None if own.model_row is None else rounded(self._places[own.model_row]),
            apart=stored.apart,
            firm=stored.firm,
        )


def rounded(box: Array) -> Box:
    return tuple(np.round(box, 2).tolist())
