"""Finds the sample of each correction, and names those that have none."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from evmill.arrays import Array
from evmill.artifacts.sensors import RawFrames, StoredEvents
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.corrections_file import Correction, parse_corrections, short_digest
from evmill.labels.reviewing.instants import EventPictures, FramePictures, Pictures, describe, place_corrections

_MOST_NAMED = 3


@dataclass(frozen=True)
class Review:
    by_frame: dict[int, Correction] = field(default_factory=dict)
    unfit: list[str] = field(default_factory=list)
    file_digest: str | None = None


def read_reviewed(
    path: Path,
    data: bytes,
    samples: dict[str, Array],
    frames: RawFrames | None,
    events: StoredEvents | None,
    lookup: Mapping[str, str],
    notes: Notes,
) -> Review:
    def pictures_of(view: str) -> Pictures | None:
        if view == "frame" and frames:
            reader = frames.open(masked=False)
            return FramePictures(reader.frames.frame, reader.frames.t_us, reader.frames.files, reader.read)
        if view == "event" and events:
            return EventPictures(
                samples["frame"], samples["t_us"], events.size, events.open().window, events.mask.read()
            )
        return None

    placed, present = place_corrections(parse_corrections(data, path), pictures_of), set(samples["frame"].tolist())
    unfit = [describe(correction, reason) for correction, reason in placed.unfit]
    unfit += [describe(entry, "it is no sample") for frame, entry in placed.by_frame.items() if frame not in present]
    if unfit:
        more = f"; and {len(unfit) - _MOST_NAMED:,} more" if len(unfit) > _MOST_NAMED else ""
        notes.omitted(
            f"{path}: {len(unfit):,} reviewed frames fit no sample of this build, and are not applied: "
            f"{'; '.join(unfit[:_MOST_NAMED])}{more}. They stay in the file. Undo the change to the recording or its "
            "settings, or review those instants again and delete their lines."
        )
    if loose := sum(correction.seen is None for correction in placed.by_frame.values()):
        notes.remark(f"{path}: {loose:,} reviewed frames are known only by number. `evmill migrate` ties them down.")
    by_frame = {frame: _classed(path, entry, lookup) for frame, entry in placed.by_frame.items() if frame in present}
    return Review(by_frame, unfit, short_digest(data))


def _classed(path: Path, correction: Correction, lookup: Mapping[str, str]) -> Correction:
    for box in correction.boxes:
        if box.label.lower() not in lookup and not box.ignored:
            raise EvmillError(
                f"{path}, frame {correction.frame}: the class {box.label} is none of "
                f"{', '.join(dict.fromkeys(lookup.values()))}. Add it to `labels.classes` in params.yaml."
            )
    boxes = [replace(box, label=lookup.get(box.label.lower(), "")) for box in correction.boxes]
    return replace(correction, boxes=tuple(boxes))
