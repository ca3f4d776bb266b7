"""What a reviewer can do to a sequence's boxes. An edit gives the frames as they would then be."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import Box
from evmill.review.boxes import Shown, ShownBoxes, Track, rounded

_Place = Annotated[float, Field(ge=-100_000, le=100_000)]
_Side = Annotated[float, Field(gt=0, le=100_000)]
_Box = tuple[_Place, _Place, _Side, _Side]
_FILLED_CONFIDENCE = 0.5
"""The score of a box that was filled in between two others."""

Frames = dict[int, list[Shown]]


class Edit(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    action: Literal[
        "accept_frame", "accept", "delete", "reclass", "moving", "move", "draw", "split", "join", "undo", "follow"
    ]
    frame: int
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
    path: dict[int, tuple[_Box, Annotated[float, Field(ge=0, le=1)]]] = {}
    """By frame, the boxes and scores through which a new object was followed."""
    moving: bool | None = None
    other: int | None = None
    """The track to join."""


@dataclass
class Editor:
    boxes: ShownBoxes
    frames: list[int]
    times_us: dict[int, int]
    """Of every sample."""
    new_number: Callable[[], int]
    """Gives a track number that no correction has."""
    fitted: Callable[[Box], Box | None]
    """Cuts a box to the picture. It gives None for one that the dataset would drop."""

    def apply(self, edit: Edit) -> Frames:
        if edit.action == "accept_frame":
            return {edit.frame: [_checked(self._numbered(shown)) for shown in self.boxes.at(edit.frame)]}
        if edit.action == "draw" and edit.track is None:
            return self._frames({}, self._new_track(edit))
        track = self._track(edit.track)
        if edit.action == "join":
            return self._joined(track, self._track(edit.other))
        if edit.action == "split":
            return self._frames(track, self._split(track, edit.frame))
        if edit.action == "draw":
            return self._frames(track, self._carried_on(track, edit))
        if edit.frame not in track and (edit.action == "move" or not edit.whole_track):
            raise EvmillError("That track has no box in this frame.")
        if edit.action == "delete":
            return self._frames(track, {} if edit.whole_track else _without(track, edit.frame))
        return self._frames(track, self._changed(track, edit))

    def _changed(self, track: Track, edit: Edit) -> Track:
        """Applies an edit to one box or to all. Only those that the person saw become `corrected`."""
        seen = {edit.frame, *edit.seen}
        changed = dict(track)
        for frame in track if edit.whole_track else [edit.frame]:
            shown = track[frame]
            if edit.action == "reclass" and edit.label is not None:
                shown = replace(shown, label=edit.label)
            elif edit.action == "moving" and edit.moving is not None:
                shown = replace(shown, stated_moving=edit.moving)
            elif edit.action == "move":
                shown = self._moved(shown, track[edit.frame].box, self._drawn(edit))
            elif edit.action != "accept":
                raise EvmillError(f"`{edit.action}` lacks its value.")
            is_vouched_for = frame == edit.frame or (edit.action == "accept" and frame in seen)
            changed[frame] = _checked(shown) if is_vouched_for else shown
        return changed

    def _moved(self, shown: Shown, old: Box, new: Box) -> Shown:
        """Changes a box as another was changed, in proportion to its size."""
        own = np.array(shown.box)
        box = self.fitted(rounded(own + np.subtract(new, old) * np.tile(own[2:] / old[2:], 2)))
        confidence = min(shown.confidence, _FILLED_CONFIDENCE)
        return shown if box is None else replace(shown, box=box, source="interpolated", confidence=confidence)

    def _new_track(self, edit: Edit) -> Track:
        drawn = self._new_box(edit, -1)
        track = {edit.frame: drawn}
        for frame, (box, score) in _without(edit.path, edit.frame).items():
            if frame in self.times_us and (fitted := self.fitted(box)):
                followed = replace(drawn, box=fitted, source="interpolated", confidence=score)
                track[frame] = _checked(followed) if frame in edit.seen else followed
        for start, end in pairwise(sorted(track)):
            track |= self._between(track, start, end)
        return track

    def _carried_on(self, track: Track, edit: Edit) -> Track:
        """Adds a box to a track, and fills the frames between it and the track's nearest boxes."""
        if edit.frame in track:
            raise EvmillError("That track has a box in this frame already.")
        longer = track | {edit.frame: self._new_box(edit, _id_of(track))}
        for start, end in pairwise(sorted(longer)):
            if edit.frame in (start, end):
                longer |= self._between(longer, start, end)
        return longer

    def _between(self, track: Track, start: int, end: int) -> Track:
        filled, first, last = {}, track[start], track[end]
        for frame in self.frames[bisect_right(self.frames, start) : bisect_left(self.frames, end)]:
            share = (self.times_us[frame] - self.times_us[start]) / (self.times_us[end] - self.times_us[start])
            if box := self.fitted(rounded((1 - share) * np.array(first.box) + share * np.array(last.box))):
                filled[frame] = Shown(first.track, first.label, box, "interpolated", _FILLED_CONFIDENCE, apart=True)
        return filled

    def _split(self, track: Track, first: int) -> Track:
        if not min(track) < first <= max(track):
            raise EvmillError("A track is split before the frame on show, so it needs boxes before it and from it on.")
        number = self.new_number()
        later: dict[str, Any] = {"track": -1, "review_id": number, "apart": True, "firm": False}
        return {frame: replace(shown, **later) if frame >= first else shown for frame, shown in track.items()}

    def _joined(self, track: Track, other: Track) -> Frames:
        if shared := sorted(track.keys() & other.keys()):
            raise EvmillError(f"Both tracks have a box in frame {shared[0]}. Delete one, or split there, first.")
        own: dict[str, Any] = {
            "track": _id_of(track),
            "label": track[min(track)].label,
            "review_id": None,
            "apart": True,
            "firm": False,
        }
        return self._frames(track | other, track | {frame: replace(shown, **own) for frame, shown in other.items()})

    def _new_box(self, edit: Edit, track_id: int) -> Shown:
        if edit.label is None:
            raise EvmillError("A new box needs a class.")
        return Shown(track_id, edit.label, self._drawn(edit), apart=True)

    def _drawn(self, edit: Edit) -> Box:
        if edit.box is None or (box := self.fitted(edit.box)) is None:
            raise EvmillError("Not saved: that box is too thin, or lies where the dataset has no picture.")
        return box

    def _track(self, track_id: int | None) -> Track:
        if track_id is None or not (track := self.boxes.track(track_id)):
            raise EvmillError("Choose a box first.")
        return track

    def _numbered(self, shown: Shown) -> Shown:
        """Gives a model's box the number that its track has in the corrections."""
        if shown.review_id is not None:
            return shown
        return replace(shown, review_id=self._number_of(shown.track))

    def _number_of(self, track_id: int) -> int:
        known = self.boxes.review_id(track_id)
        return self.new_number() if known is None else known

    def _frames(self, old: Track, new: Track) -> Frames:
        """Gives the frames in which a track has changed, each with all of its boxes."""
        changed = {frame: shown for frame, shown in new.items() if old.get(frame) != shown}
        staying = {frame: shown for frame, shown in new.items() if shown.track == _id_of(new)}
        number = self._number_of(_id_of(new)) if new else -1
        ours = [frame for frame, shown in staying.items() if shown.review_id == number or _lacks_number(frame, changed)]
        # A reviewed track finds the model's track again through a box that took the place of one of that track's.
        if ours and all(staying[frame].apart or not staying[frame].was for frame in ours):
            anchors = [frame for frame, shown in staying.items() if shown.was and not shown.apart]
            changed |= {frame: replace(staying[frame], review_id=number) for frame in anchors[:1]}
        frames = {}
        for frame in changed.keys() | (old.keys() - new.keys()):
            frames[frame] = [shown for shown in self.boxes.at(frame) if shown != old.get(frame)]
            if shown := changed.get(frame):
                frames[frame].append(replace(shown, review_id=number) if shown.review_id is None else shown)
        return frames


def _lacks_number(frame: int, changed: Track) -> bool:
    return frame in changed and changed[frame].review_id is None


def _id_of(track: Track) -> int:
    return track[min(track)].track


def _checked(shown: Shown) -> Shown:
    return replace(shown, source="corrected", confidence=1.0)


def _without(by_frame: dict[int, Any], frame: int) -> dict[int, Any]:
    return {other: value for other, value in by_frame.items() if other != frame}
