"""Reads a sequence's corrections, finds the sample of each, and names those that have none."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from evmill.arrays import Array
from evmill.artifacts.sensors import RawFrames, StoredEvents
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.corrections_file import Correction, parse_corrections, short_digest
from evmill.labels.reviewing.instants import EventPictures, FramePictures, Pictures, describe_unfit, place_corrections

_MOST_NAMED = 3
"""The warning names this many of the corrections that fit no sample, and counts the rest."""


@dataclass(frozen=True)
class Review:
    """A sequence's corrections, as they apply to this build."""

    by_frame: dict[int, Correction] = field(default_factory=dict)
    unfit: list[str] = field(default_factory=list)
    """A description of each correction that fits no sample."""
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
    """Reads the bytes of a corrections file, and matches each entry to the picture that its reviewer saw.

    `lookup` gives the dataset's class for each name in lower case.
    """

    def pictures_of(view: str) -> Pictures | None:
        if view == "frame" and frames:
            reader = frames.open(masked=False)
            listed = reader.frames
            return FramePictures(listed.frame, listed.t_us, listed.files, reader.read)
        if view == "event" and events:
            window = events.open().window
            return EventPictures(samples["frame"], samples["t_us"], events.size, window, events.mask.read())
        return None

    placed = place_corrections(parse_corrections(data, path), pictures_of)
    unfit = [describe_unfit(correction, reason) for correction, reason in placed.unfit]
    sampled = set(samples["frame"].tolist())
    by_frame = {}
    for frame, correction in placed.by_frame.items():
        if frame in sampled:
            by_frame[frame] = _with_dataset_classes(path, correction, lookup)
        else:
            unfit.append(describe_unfit(correction, "it is no sample"))

    if unfit:
        notes.omitted(_unfit_warning(path, unfit))
    by_number = sum(correction.seen is None for correction in placed.by_frame.values())
    if by_number:
        notes.remark(
            f"{path}: {by_number:,} reviewed frames are known only by number. `evmill migrate` ties them down."
        )
    return Review(by_frame, unfit, short_digest(data))


def _unfit_warning(path: Path, unfit: list[str]) -> str:
    named = "; ".join(unfit[:_MOST_NAMED])
    if len(unfit) > _MOST_NAMED:
        named += f"; and {len(unfit) - _MOST_NAMED:,} more"
    return (
        f"{path}: {len(unfit):,} reviewed frames fit no sample of this build, and are not applied: "
        f"{named}. They stay in the file. Undo the change to the recording or its "
        "settings, or review those instants again and delete their lines."
    )


def _with_dataset_classes(path: Path, correction: Correction, lookup: Mapping[str, str]) -> Correction:
    """Renames a correction's classes to the dataset's, and refuses an unknown one except on a region to ignore."""
    boxes = []
    for box in correction.boxes:
        name = box.label.lower()
        if name not in lookup and not box.ignored:
            classes = ", ".join(dict.fromkeys(lookup.values()))
            raise EvmillError(
                f"{path}, frame {correction.frame}: the class {box.label} is none of "
                f"{classes}. Add it to `labels.classes` in params.yaml."
            )
        boxes.append(replace(box, label=lookup.get(name, "")))
    return replace(correction, boxes=tuple(boxes))
