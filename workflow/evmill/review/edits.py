"""What a reviewer can do to a sequence's boxes. An edit gives the frames as they would then be."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from evmill.errors import EvmillError
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.corrections_file import Box
from evmill.labels.reviewing.corrections import SAME_TRACK_IOU

_Place = Annotated[float, Field(ge=-100_000, le=100_000)]
_Side = Annotated[float, Field(ge=1, le=100_000)]


@dataclass(frozen=True)
class Shown:
    """A box on the page, in raw pixels."""

    track: int
    label: str
    box: Box
    confidence: float = 1.0
    source: str = "corrected"
    moving: bool | None = None
    """As far as it is known. A new box's is measured by the next build."""
    stated_moving: bool | None = None
    review_id: int = -1
    firm: bool = False


Frames = dict[int, list[Shown]]


class Edit(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    action: Literal["accept_frame", "accept", "delete", "reclass", "moving", "move", "draw", "split", "join", "undo"]
    frame: int
    track: int | None = None
    whole_track: bool = False
    label: str | None = None
    box: tuple[_Place, _Place, _Side, _Side] | None = None
    moving: bool | None = None
    other: int | None = None
    """The track to join."""


@dataclass
class Editor:
    boxes: Mapping[int, list[Shown]]
    times_us: Mapping[int, int]
    """Of every sample."""
    new_number: Callable[[], int]
    """One that no track has, on the page or in the corrections."""
    may_spread: bool = True
    """Whether an edit may touch other frames than its own."""

    def apply(self, edit: Edit) -> Frames:
        if edit.action == "accept_frame":
            return {edit.frame: [self._touched(shown) for shown in self.boxes.get(edit.frame, [])]}
        if edit.action == "draw":
            return self._draw(edit)
        if edit.action == "split":
            return self._split(edit)
        if edit.action == "join":
            return self._join(edit)
        track = self._track(edit.track)
        if edit.frame not in track and (edit.action == "move" or not edit.whole_track):
            raise EvmillError("That track has no box in this frame.")
        chosen = track if edit.whole_track else {edit.frame: track[edit.frame]}
        if edit.action == "delete":
            return self._with(dict.fromkeys(chosen), edit.track)
        changed = {frame: _changed(shown, edit, track.get(edit.frame)) for frame, shown in chosen.items()}
        # A box that was moved off its old place would not find its track again in the next build.
        has_left = any(iou(np.array([track[f].box]), np.array([s.box])) < SAME_TRACK_IOU for f, s in changed.items())
        if edit.whole_track or (has_left and self.may_spread):
            return self._with(self._as_one(track | changed), edit.track)
        return self._with({frame: self._touched(shown) for frame, shown in changed.items()}, edit.track)

    def _draw(self, edit: Edit) -> Frames:
        """A new object; or the box of a known one, which also fills the frames between it and the track's nearest."""
        if edit.box is None or edit.label is None:
            raise EvmillError("A new box needs a place and a class.")
        if edit.track is None:
            number = self.new_number()
            return self._with({edit.frame: Shown(number, edit.label, edit.box, review_id=number)}, None)
        track = self._track(edit.track)
        if edit.frame in track:
            raise EvmillError("That track has a box in this frame already.")
        drawn = {edit.frame: Shown(edit.track, edit.label, edit.box)}
        before, after = [f for f in track if f < edit.frame], [f for f in track if f > edit.frame]
        for end in (*before[-1:], *after[:1]):
            start_us, end_us = self.times_us[edit.frame], self.times_us[end]
            for frame, t_us in self.times_us.items():
                if 0 < (share := (t_us - start_us) / (end_us - start_us)) < 1:
                    box = (1 - share) * np.array(edit.box) + share * np.array(track[end].box)
                    drawn[frame] = Shown(edit.track, edit.label, tuple(box.round(2).tolist()))
        return self._with(self._as_one(track | drawn), edit.track)

    def _split(self, edit: Edit) -> Frames:
        track = self._track(edit.track)
        earlier = {frame: shown for frame, shown in track.items() if frame < edit.frame}
        later = {frame: shown for frame, shown in track.items() if frame >= edit.frame}
        if not earlier or not later:
            raise EvmillError("A track is split before the frame on show, so it needs boxes before it and from it on.")
        return self._with(self._as_one(earlier) | self._as_one(later, self.new_number()), edit.track)

    def _join(self, edit: Edit) -> Frames:
        track, other = self._track(edit.track), self._track(edit.other)
        if shared := sorted(track.keys() & other.keys()):
            raise EvmillError(f"Both tracks have a box in frame {shared[0]}. Delete one, or split there, first.")
        label = next(iter(track.values())).label
        one = self._as_one(track | {frame: replace(shown, label=label) for frame, shown in other.items()}, edit.track)
        return {
            **self._with({frame: one[frame] for frame in track}, edit.track),
            **self._with({frame: one[frame] for frame in other}, edit.other),
        }

    def _track(self, number: int | None) -> dict[int, Shown]:
        track = {frame: s for frame, boxes in sorted(self.boxes.items()) for s in boxes if s.track == number}
        if not track:
            raise EvmillError("Choose a box first.")
        return track

    def _touched(self, shown: Shown) -> Shown:
        """The box as a person's, under the number that its track has in the corrections."""
        if shown.source == "corrected":
            return shown
        known = self._reviewed.get(shown.track)
        review_id, firm = (known.review_id, known.firm) if known else (self.new_number(), False)
        return replace(shown, source="corrected", confidence=1.0, review_id=review_id, firm=firm)

    @cached_property
    def _reviewed(self) -> dict[int, Shown]:
        return {shown.track: shown for boxes in self.boxes.values() for shown in boxes if shown.review_id >= 0}

    def _as_one(self, track: dict[int, Shown], number: int | None = None) -> dict[int, Shown]:
        """A track that a person has vouched for from end to end."""
        review_id = self.new_number()
        number = next(iter(track.values())).track if number is None else number
        return {
            frame: replace(shown, track=number, source="corrected", confidence=1.0, review_id=review_id, firm=True)
            for frame, shown in track.items()
        }

    def _with(self, boxes: Mapping[int, Shown | None], instead_of: int | None) -> Frames:
        frames = {frame: [s for s in self.boxes.get(frame, []) if s.track != instead_of] for frame in boxes}
        for frame, shown in boxes.items():
            if shown:
                frames[frame].append(shown)
        return frames


def _changed(shown: Shown, edit: Edit, on_show: Shown | None) -> Shown:
    if edit.action == "reclass" and edit.label is not None:
        return replace(shown, label=edit.label)
    if edit.action == "moving" and edit.moving is not None:
        return replace(shown, moving=edit.moving, stated_moving=edit.moving)
    if edit.action == "move" and edit.box is not None and on_show is not None:
        # The track's other boxes change alike, each in proportion to its size.
        own, old = np.array(shown.box), np.array(on_show.box)
        box = own + (np.array(edit.box) - old) * np.tile(own[2:] / old[2:], 2)
        return replace(shown, box=tuple(box.round(2).tolist()))
    if edit.action != "accept":
        raise EvmillError(f"`{edit.action}` lacks its value.")
    return shown
