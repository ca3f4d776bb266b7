"""Defines the edits that a reviewer can make to boxes. An edit gives the frames as they would then be."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import Box
from evmill.review.boxes import ShownBox, ShownBoxes, Track, rounded

_MOST_PX = 100_000
"""A request with a larger coordinate or side, in pixels, is malformed, since no picture is that large."""
_Coordinate = Annotated[float, Field(ge=-_MOST_PX, le=_MOST_PX)]
_Side = Annotated[float, Field(gt=0, le=_MOST_PX)]
_Box = tuple[_Coordinate, _Coordinate, _Side, _Side]
_Score = Annotated[float, Field(ge=0, le=1)]
_NEW_TRACK = -1
"""Stands in for the id of a track that gets one only once its corrections are stored."""
_FILLED_CONFIDENCE = 0.5
"""The score of a box that was filled in between two others."""

Frames = dict[int, list[ShownBox]]
"""All boxes of some frames, by frame."""


class Edit(BaseModel):
    """One request of the review page to change boxes. Its `action` decides which other fields count."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    action: Literal[
        "accept_frame", "accept", "delete", "reclass", "moving", "move", "draw", "split", "join", "undo", "follow"
    ]
    frame: int
    """The frame on show."""
    revision: str
    """The state of the sequence that the page showed. An edit of any other is refused."""
    tab: str = ""
    """The page that sent it, whose undo can take it back."""
    track: int | None = None
    whole_track: bool = False
    seen: list[int] = []
    """The other frames in which the person has looked at this track."""
    label: str | None = None
    box: _Box | None = None
    path: dict[int, tuple[_Box, _Score]] = {}
    """The boxes and scores, by frame, through which a new object was followed."""
    moving: bool | None = None
    other: int | None = None
    """The track to join."""


@dataclass
class Editor:
    """Works out what an edit makes of a sequence's boxes. It changes nothing."""

    boxes: ShownBoxes
    frames: list[int]
    """The frames of all samples, in rising order."""
    times_us: dict[int, int]
    """The time of each sample, by frame."""
    new_review_id: Callable[[], int]
    """Gives a track number that no correction has."""
    fitted: Callable[[Box], Box | None]
    """Cuts a box to the picture. It gives None for one that the dataset would drop."""

    def apply(self, edit: Edit) -> Frames:
        """Gives the frames that an edit changes, each with all of the boxes that it then has."""
        if edit.action == "accept_frame":
            boxes = [_checked(self._with_review_id(shown)) for shown in self.boxes.at(edit.frame)]
            return {edit.frame: boxes}
        if edit.action == "draw" and edit.track is None:
            return self._changed_frames({}, self._new_track(edit))

        track = self._track(edit.track)
        if edit.action == "join":
            other = self._track(edit.other)
            return self._changed_frames(track | other, _joined(track, other))
        return self._changed_frames(track, self._edited(track, edit))

    def _edited(self, track: Track, edit: Edit) -> Track:
        """Gives a track as it is after an edit that concerns no other."""
        if edit.action == "split":
            return self._split(track, edit.frame)
        if edit.action == "draw":
            return self._extended(track, edit)

        needs_box_here = edit.action == "move" or not edit.whole_track
        if needs_box_here and edit.frame not in track:
            raise EvmillError("That track has no box in this frame.")
        if edit.action != "delete":
            return self._with_changed_boxes(track, edit)
        if edit.whole_track:
            return {}
        return {frame: shown for frame, shown in track.items() if frame != edit.frame}

    def _with_changed_boxes(self, track: Track, edit: Edit) -> Track:
        """Applies an edit to one box or to all. Only those that the person saw become `corrected`."""
        frames = list(track) if edit.whole_track else [edit.frame]
        checked_frames = {edit.frame}
        if edit.action == "accept":
            checked_frames.update(edit.seen)

        changed = dict(track)
        for frame in frames:
            shown = track[frame]
            if edit.action == "reclass" and edit.label is not None:
                shown = replace(shown, label=edit.label)
            elif edit.action == "moving" and edit.moving is not None:
                shown = replace(shown, stated_moving=edit.moving)
            elif edit.action == "move":
                shown = self._moved(shown, track[edit.frame].box, self._drawn_box(edit))
            elif edit.action != "accept":
                raise EvmillError(f"`{edit.action}` lacks its value.")
            changed[frame] = _checked(shown) if frame in checked_frames else shown
        return changed

    def _moved(self, shown: ShownBox, old: Box, new: Box) -> ShownBox:
        """Changes a box as another was changed from `old` to `new`, in proportion to its size."""
        box = np.array(shown.box)
        scale = np.tile(box[2:] / old[2:], 2)  # the ratios of width and height, for (x, y, w, h)
        moved = self.fitted(rounded(box + np.subtract(new, old) * scale))
        if moved is None:
            return shown
        confidence = min(shown.confidence, _FILLED_CONFIDENCE)
        return replace(shown, box=moved, source="interpolated", confidence=confidence)

    def _new_track(self, edit: Edit) -> Track:
        """Makes a track of a drawn box and the path along which it was followed, and fills the path's gaps."""
        drawn = self._new_box(edit, _NEW_TRACK)
        track = {edit.frame: drawn}
        for frame, (box, score) in edit.path.items():
            if frame == edit.frame or frame not in self.times_us:
                continue
            if fitted := self.fitted(box):
                followed = replace(drawn, box=fitted, source="interpolated", confidence=score)
                track[frame] = _checked(followed) if frame in edit.seen else followed

        for start, end in pairwise(sorted(track)):
            track |= self._interpolated(track, start, end)
        return track

    def _extended(self, track: Track, edit: Edit) -> Track:
        """Adds a box to a track, and fills the frames between it and the track's nearest boxes."""
        if edit.frame in track:
            raise EvmillError("That track has a box in this frame already.")
        longer = track | {edit.frame: self._new_box(edit, _id_of(track))}
        for start, end in pairwise(sorted(longer)):
            if edit.frame in (start, end):
                longer |= self._interpolated(longer, start, end)
        return longer

    def _interpolated(self, track: Track, start: int, end: int) -> Track:
        """Gives boxes for the samples between two frames of a track, linear in time."""
        first = track[start]
        last = track[end]
        start_us = self.times_us[start]
        duration_us = self.times_us[end] - start_us
        between = self.frames[bisect_right(self.frames, start) : bisect_left(self.frames, end)]

        filled = {}
        for frame in between:
            share = (self.times_us[frame] - start_us) / duration_us
            blend = (1 - share) * np.array(first.box) + share * np.array(last.box)
            if box := self.fitted(rounded(blend)):
                filled[frame] = ShownBox(first.track, first.label, box, "interpolated", _FILLED_CONFIDENCE, apart=True)
        return filled

    def _split(self, track: Track, first_frame: int) -> Track:
        """Gives the boxes from `first_frame` on to a new track."""
        if not min(track) < first_frame <= max(track):
            raise EvmillError("A track is split before the frame on show, so it needs boxes before it and from it on.")

        review_id = self.new_review_id()
        split = dict(track)
        for frame, shown in track.items():
            if frame >= first_frame:
                split[frame] = replace(shown, track=_NEW_TRACK, review_id=review_id, apart=True, firm=False)
        return split

    def _new_box(self, edit: Edit, track_id: int) -> ShownBox:
        if edit.label is None:
            raise EvmillError("A new box needs a class.")
        return ShownBox(track_id, edit.label, self._drawn_box(edit), apart=True)

    def _drawn_box(self, edit: Edit) -> Box:
        """Gives an edit's box, cut to the picture, and refuses one that the dataset would drop."""
        box = None if edit.box is None else self.fitted(edit.box)
        if box is None:
            raise EvmillError("Not saved: that box is too thin, or lies where the dataset has no picture.")
        return box

    def _track(self, track_id: int | None) -> Track:
        """Gives a track's boxes, and refuses an edit that names no track with any."""
        track = {} if track_id is None else self.boxes.track(track_id)
        if not track:
            raise EvmillError("Choose a box first.")
        return track

    def _with_review_id(self, shown: ShownBox) -> ShownBox:
        """Gives a model's box the number that its track has in the corrections."""
        if shown.review_id is not None:
            return shown
        return replace(shown, review_id=self._review_id_of(shown.track))

    def _review_id_of(self, track_id: int) -> int:
        """Gives a track's number in the corrections, or a new one if it has none yet."""
        known = self.boxes.review_id(track_id)
        return self.new_review_id() if known is None else known

    def _changed_frames(self, old: Track, new: Track) -> Frames:
        """Gives the frames in which a track has changed from `old` to `new`, each with all of its boxes."""
        changed = {frame: shown for frame, shown in new.items() if old.get(frame) != shown}
        if new:
            review_id = self._review_id_of(_id_of(new))
            for frame, shown in changed.items():
                if shown.review_id is None:
                    changed[frame] = replace(shown, review_id=review_id)
            changed |= _anchor(new | changed, review_id)

        deleted_frames = old.keys() - new.keys()
        frames = {}
        for frame in changed.keys() | deleted_frames:
            frames[frame] = [shown for shown in self.boxes.at(frame) if shown != old.get(frame)]
            if frame in changed:
                frames[frame].append(changed[frame])
        return frames


def _anchor(track: Track, review_id: int) -> Track:
    """Gives one more box to store under `review_id`, if the reviewed boxes would else lose the model's track's id.

    A reviewed track finds the model's track again through a box that took the place of one of that track's.
    """
    track_id = _id_of(track)
    staying = {frame: shown for frame, shown in track.items() if shown.track == track_id}
    reviewed = [shown for shown in staying.values() if shown.review_id == review_id]
    if not reviewed or any(map(_ties_to_model, reviewed)):
        return {}

    for frame, shown in staying.items():
        if _ties_to_model(shown):
            return {frame: replace(shown, review_id=review_id)}
    return {}


def _ties_to_model(shown: ShownBox) -> bool:
    """Tells whether a box, once stored, takes the id of the model's track whose box it replaces."""
    return bool(shown.was) and not shown.apart


def _joined(track: Track, other: Track) -> Track:
    """Gives a track together with the boxes of another, which take its id and its class."""
    shared_frames = track.keys() & other.keys()
    if shared_frames:
        raise EvmillError(f"Both tracks have a box in frame {min(shared_frames)}. Delete one, or split there, first.")

    first = track[min(track)]
    joined = dict(track)
    for frame, shown in other.items():
        joined[frame] = replace(shown, track=first.track, label=first.label, review_id=None, apart=True, firm=False)
    return joined


def _id_of(track: Track) -> int:
    """Gives the id of a track's first box. After a split, the later ones have another."""
    return track[min(track)].track


def _checked(shown: ShownBox) -> ShownBox:
    """Marks a box as one that a person has seen and found right."""
    return replace(shown, source="corrected", confidence=1.0)
