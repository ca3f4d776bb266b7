"""Writes a sequence's corrections, each tied to the picture that was reviewed."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock

from evmill.dataset.opening import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import (
    Correction,
    ReviewedBox,
    SeenPicture,
    dump_corrections,
    file_digest,
    load_corrections,
)
from evmill.labels.reviewing.instants import Pictures, Placed, place_corrections
from evmill.layout import CORRECTIONS, STATE, write_atomically
from evmill.project.plan import Plan
from evmill.review.raw_view import RawView, has_view


class CorrectionStore:
    """Reads and writes the corrections of one built sequence."""

    def __init__(self, sequence: Sequence, plan: Plan | None = None) -> None:
        self.sequence = sequence
        self.path = CORRECTIONS / f"{sequence.name}.json"
        self.view = cache(lambda view: RawView(sequence, view, plan))
        """Gives the `RawView` of `frame` or `event`, each opened only once."""

    @property
    def digest(self) -> str | None:
        return file_digest(self.path)

    def read(self) -> Placed:
        """Reads the stored corrections, and finds the frame that each belongs to now."""
        return self.place(load_corrections(self.path))

    def place(self, corrections: list[Correction]) -> Placed:
        """Finds the frame that each correction belongs to now, by the picture that it was made on."""
        return place_corrections(corrections, self._pictures)

    def tied(self, by_frame: Mapping[int, Correction]) -> dict[int, Correction]:
        """Ties each correction that does not know its picture yet to what the frame of that number shows now."""
        result = dict(by_frame)
        for view in {correction.view for correction in by_frame.values()}:
            untied = [frame for frame, entry in by_frame.items() if entry.view == view and entry.seen is None]
            if not untied:
                continue
            for frame, picture in self.view(view).seen(untied).items():
                result[frame] = replace(by_frame[frame], seen=picture)
        return result

    def write(self, corrections: list[Correction]) -> None:
        """Replaces the file's corrections with these. With none, the file is deleted."""
        if corrections:
            write_atomically(self.path, dump_corrections(corrections))
        else:
            self.path.unlink(missing_ok=True)

    def _pictures(self, view: str) -> Pictures | None:
        return self.view(view).pictures if has_view(self.sequence, view) else None


@contextmanager
def locked() -> Iterator[None]:
    """Takes the lock that is held from reading a file of corrections until it is written."""
    STATE.mkdir(exist_ok=True)
    with FileLock(STATE / "corrections.lock"):
        yield


def store_review(
    sequence: Sequence,
    view: str,
    frames: Mapping[int, list[dict[str, Any]]],
    seen: Mapping[int, SeenPicture] | None = None,
) -> Path:
    """Stores frames that were reviewed whole, each box with track_id, label, box and perhaps moving.

    `seen` says what the frames showed when they were exported. Without it they are taken as they are now.
    """
    store = CorrectionStore(sequence)
    seen = seen or {}
    new = {}
    for frame, entries in frames.items():
        boxes = tuple(map(ReviewedBox.from_json, entries))
        new[frame] = Correction(frame, view, boxes, seen.get(frame))

    with locked():
        added = list(store.tied(new).values())
        kept = _not_replaced(store, added)
        store.write([*kept, *_with_ids_from(next_track_id(kept), added)])
    return store.path


def next_track_id(corrections: Iterable[Correction]) -> int:
    """Gives the track number after the highest in these corrections, or 0 if they have no box."""
    track_ids = []
    for correction in corrections:
        track_ids += [box.track_id for box in correction.boxes]
    return max(track_ids, default=-1) + 1


def anchor_corrections() -> list[str]:
    """Ties corrections that know only a frame number to what the present build shows there. Returns what to say."""
    notes = []
    for path in sorted(CORRECTIONS.glob("*.json")):
        with locked():
            untied = _count_untied(load_corrections(path))
            if not untied:
                continue
            try:
                left = _anchor(path.stem)
            except (EvmillError, OSError) as error:
                notes.append(f"{path} stays tied to frame numbers: {error}")
                continue

        notes.append(f"{path}: {untied - left:,} reviewed frames are now tied to their instants and pixels.")
        if left:
            notes.append(f"{path}: {left:,} name frames that the recording does not have, and stay as they are.")
    return notes


def built_sequence(name: str) -> Sequence | None:
    """Opens a sequence of the build by its name, which may end in @right, or gives None if there is none."""
    return next((sequence for sequence in open_dataset().views() if sequence.name == name), None)


def _not_replaced(store: CorrectionStore, added: list[Correction]) -> list[Correction]:
    """Lists the stored corrections that are neither of the frames nor of the pictures of the added ones."""
    earlier = store.read()
    added_frames = store.place(added).by_frame
    staying = {frame: correction for frame, correction in earlier.by_frame.items() if frame not in added_frames}
    kept = list(store.tied(staying).values())

    added_pictures = {correction.seen for correction in added if correction.seen}
    kept += [correction for correction, _ in earlier.unfit if correction.seen not in added_pictures]
    return kept


def _anchor(name: str) -> int:
    """Ties one sequence's corrections to their pictures, and returns how many could not be tied."""
    with warnings.catch_warnings(action="ignore"):  # of other sequences that failed to build
        sequence = built_sequence(name)
    if sequence is None:
        raise EvmillError(f"the build has no sequence {name}.")

    store = CorrectionStore(sequence)
    placed = store.read()
    corrections = list(store.tied(placed.by_frame).values())
    corrections += [correction for correction, _ in placed.unfit]
    store.write(corrections)
    return _count_untied(corrections)


def _count_untied(corrections: list[Correction]) -> int:
    return sum(correction.seen is None for correction in corrections)


def _with_ids_from(first: int, corrections: list[Correction]) -> Iterator[Correction]:
    """Yields the corrections with their tracks numbered from `first` on.

    Two reviews may use one id for different objects. The model's tracks tie together those that are the same.
    """
    old_ids = set()
    for correction in corrections:
        old_ids |= {box.track_id for box in correction.boxes if box.track_id >= 0}
    new_ids = {old_id: new_id for new_id, old_id in enumerate(sorted(old_ids), first)}

    for correction in corrections:
        boxes = [replace(box, track_id=new_ids.get(box.track_id, -1)) for box in correction.boxes]
        yield replace(correction, boxes=tuple(boxes))
