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
from evmill.labels.reviewing.instants import Placed, place_corrections
from evmill.layout import CORRECTIONS, STATE, write_atomically
from evmill.project.plan import Plan
from evmill.review.raw_view import RawView, has_view


class CorrectionStore:
    """The corrections of one built sequence."""

    def __init__(self, sequence: Sequence, plan: Plan | None = None) -> None:
        self.sequence = sequence
        self.path = CORRECTIONS / f"{sequence.name}.json"
        self.view = cache(lambda view: RawView(sequence, view, plan))

    @property
    def digest(self) -> str | None:
        return file_digest(self.path)

    def read(self) -> Placed:
        return self.place(load_corrections(self.path))

    def place(self, corrections: list[Correction]) -> Placed:
        return place_corrections(
            corrections, lambda view: self.view(view).pictures if has_view(self.sequence, view) else None
        )

    def tied(self, by_frame: Mapping[int, Correction]) -> dict[int, Correction]:
        """Those that do not know their picture yet take what the frame of that number shows now."""
        result = dict(by_frame)
        for view in {correction.view for correction in by_frame.values()}:
            loose = [frame for frame, entry in by_frame.items() if entry.view == view and entry.seen is None]
            if loose:
                result |= {frame: replace(by_frame[frame], seen=s) for frame, s in self.view(view).seen(loose).items()}
        return result

    def write(self, corrections: Iterable[Correction]) -> None:
        if corrections := list(corrections):
            write_atomically(self.path, dump_corrections(corrections))
        else:
            self.path.unlink(missing_ok=True)


@contextmanager
def locked() -> Iterator[None]:
    """Held from reading a file of corrections until it is written."""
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

    `seen` says what the frames showed when they were handed out. Without it they are taken as they are now.
    """
    store = CorrectionStore(sequence)
    new = {
        frame: Correction(frame, view, tuple(map(ReviewedBox.from_json, boxes)), (seen or {}).get(frame))
        for frame, boxes in frames.items()
    }
    with locked():
        added, earlier = list(store.tied(new).values()), store.read()
        covered = store.place(added).by_frame
        kept = [*store.tied({f: entry for f, entry in earlier.by_frame.items() if f not in covered}).values()]
        pictures = {correction.seen for correction in added if correction.seen}
        kept += [correction for correction, _ in earlier.unfit if correction.seen not in pictures]
        store.write([*kept, *_with_ids_from(next_track_id(kept), added)])
    return store.path


def next_track_id(corrections: Iterable[Correction]) -> int:
    return max((box.track_id + 1 for correction in corrections for box in correction.boxes), default=0)


def anchor_corrections() -> list[str]:
    """Ties corrections that know only a frame number to what the present build shows there. Returns what to say."""
    notes = []
    for path in sorted(CORRECTIONS.glob("*.json")):
        with locked():
            loose = sum(correction.seen is None for correction in load_corrections(path))
            if not loose:
                continue
            try:
                left = _anchor(path.stem)
            except (EvmillError, OSError) as error:
                notes.append(f"{path} stays tied to frame numbers: {error}")
                continue
        notes.append(f"{path}: {loose - left:,} reviewed frames are now tied to their instants and pixels.")
        if left:
            notes.append(f"{path}: {left:,} name frames that the recording does not have, and stay as they are.")
    return notes


def _anchor(name: str) -> int:
    with warnings.catch_warnings(action="ignore"):  # of other sequences that failed to build
        sequence = next((view for view in open_dataset().views() if view.name == name), None)
    if sequence is None:
        raise EvmillError(f"the build has no sequence {name}.")
    store = CorrectionStore(sequence)
    placed = store.read()
    corrections = [*store.tied(placed.by_frame).values(), *(correction for correction, _ in placed.unfit)]
    store.write(corrections)
    return sum(correction.seen is None for correction in corrections)


def _with_ids_from(first: int, corrections: list[Correction]) -> Iterator[Correction]:
    """Two reviews may use one id for different objects. The model's tracks tie together those that are the same."""
    given = sorted({box.track_id for correction in corrections for box in correction.boxes if box.track_id >= 0})
    numbers = {track_id: number for number, track_id in enumerate(given, first)}
    for correction in corrections:
        boxes = [replace(box, track_id=numbers.get(box.track_id, -1)) for box in correction.boxes]
        yield replace(correction, boxes=tuple(boxes))
