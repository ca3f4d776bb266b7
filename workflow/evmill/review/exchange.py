"""Takes a sequence out to a labelling tool, and brings the corrections back."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.sensors import StoredEvents
from evmill.artifacts.storage.tables import read_table
from evmill.config.params import load_params
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.box_files import FORMATS, read_boxes
from evmill.inputs.boxes.records import BoxFile, FileBox
from evmill.labels.classes import class_lookup
from evmill.labels.importing import numbering
from evmill.labels.importing.imported import classified, with_tracks
from evmill.labels.importing.numbering import REVIEW_NAME, Matches, Recorded
from evmill.labels.importing.pixels import at_size, is_outside, likely_view, view_sizes
from evmill.labels.importing.timing import at_samples
from evmill.layout import BUILD
from evmill.review.archives import read_archive
from evmill.review.raw_view import RawView
from evmill.review.review_export import REGION, ReviewExport, write_export
from evmill.review.store import built_sequence, store_review


def export_review(name: str, folder: Path, view: str | None) -> int:
    """Writes a sequence's raw images and boxes into an empty folder, and returns the number of images."""
    raw = RawView(_open_sequence(name), view)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EvmillError(f"{folder} is not empty. Name a new folder.")
    classes = list(dict.fromkeys([*load_params().labels.classes, *raw.sequence.classes]))
    return write_export(raw, classes, folder)


def import_review(
    name: str,
    path: Path,
    view: str | None,
    spans: str | None,
    kind: str | None,
    classes: list[str] | None,
    first_frame: int | None = None,
    notes: Notes | None = None,
) -> tuple[Path, int, int]:
    """Stores the boxes in a file as a sequence's corrections. Nothing is stored unless all is valid.

    `spans` names the reviewed frames, as in "0-99,120", and `kind` the file's format. Returns the file of corrections
    and the numbers of frames and boxes.
    """
    if kind not in (None, *FORMATS):
        raise EvmillError(f"--format is {kind}, but must be one of {', '.join(FORMATS)}.")
    sequence = _open_sequence(name)
    notes = notes or Notes()
    found = _read_box_file(path, kind, classes, sequence.calibration.base_camera.size)
    notes.merge(found.notes)
    recorded = _recorded_frames(sequence)
    found = numbering.own_part(found, name, recorded, notes)

    exported = None
    if first_frame is None and _may_be_our_export(found):
        exported = ReviewExport.load(name)
    raw, found.boxes = _in_raw_pixels(found, sequence, view or _stated_view(found, exported), notes)
    if exported and exported.view != raw.view:
        exported = None
    shown = _shown_frames(found, raw, exported, first_frame)

    if found.is_timed:
        boxes, reviewed = at_samples(found, recorded, None, None, notes)
    else:
        matches = _match_images(found, recorded, shown, first_frame, exported is not None, notes)
        boxes = [box._replace(image=matches[box.image]) for box in found.boxes]
        reviewed = numbering.covered_frames(found, matches, shown, "empty" if spans else None, notes)
    if spans is not None:
        reviewed = _frames_in(spans, shown)
    elif not len(reviewed):
        raise EvmillError(f"{path} holds no boxes. To mark frames as empty, name them with --frames.")

    entries = _entries_by_frame(found, boxes, reviewed, notes)
    target = store_review(sequence, raw.view, entries, exported.seen if exported else None)
    box_count = sum(map(len, entries.values()))
    return target, len(entries), box_count


def _open_sequence(name: str) -> Sequence:
    sequence = built_sequence(name)
    if sequence is None:
        raise EvmillError(f"The build has no sequence {name}. Check the name, and run `evmill build` first.")
    return sequence


def _recorded_frames(sequence: Sequence) -> Recorded:
    """Gathers what a file's images are matched with: the raw frames with their names, and the samples' times."""
    samples = sequence.frames["frame"].to_numpy()
    t_us = sequence.frames["t_us"].to_numpy()
    events_us = sequence.stored(StoredEvents).recorded_us if "events" in sequence.folders else None
    if sequence.calibration.frame_camera is None:
        return Recorded(samples, [], samples, t_us, None, events_us)

    listed = read_table(BUILD / "frames" / sequence.name / "frames.parquet")
    return Recorded(listed["frame"], list(listed["file"]), samples, t_us, None, events_us)


def _read_box_file(path: Path, kind: str | None, classes: list[str] | None, size: Size) -> BoxFile:
    if path.suffix.lower() == ".zip" and path.is_file():
        return read_archive(path, kind, classes, size)
    return read_boxes(path, kind, classes, size)


def _numbers_by_position(found: BoxFile) -> bool:
    """Tells whether a file names each image by its position in the tool's task, as CVAT's MOT and video files do."""
    if found.format == "mot":
        return found.origin == 0
    has_names = any(image.name for image in found.images.values())
    return found.format == "cvat" and not has_names


def _view_in_names(found: BoxFile) -> str | None:
    """Gives the view in the first image name that is one of `review export`, or None if there is no such name."""
    for image in found.images.values():
        if match := REVIEW_NAME.fullmatch(image.name or ""):
            return match["view"]
    return None


def _may_be_our_export(found: BoxFile) -> bool:
    """Tells whether a file's images may be those that `review export` wrote."""
    return _numbers_by_position(found) or _view_in_names(found) is not None


def _stated_view(found: BoxFile, exported: ReviewExport | None) -> str | None:
    """Gives the view that a file's image names say, or else that of the last export, or None."""
    if view := _view_in_names(found):
        return view
    return exported.view if exported else None


def _in_raw_pixels(found: BoxFile, sequence: Sequence, view: str | None, notes: Notes) -> tuple[RawView, list[FileBox]]:
    """Gives the camera that a file's boxes belong to, and the boxes in its pixels. Without `view` it is guessed.

    An export of the dataset is on the grid, and is taken back to a camera.
    """
    sizes = view_sizes(sequence.calibration)
    drawn_in = view or likely_view(found, sizes, notes)
    is_guessed_grid = view is None and drawn_in == "grid"
    raw = RawView(sequence, None if is_guessed_grid else drawn_in)

    size = sizes[drawn_in]
    boxes = at_size(found, size, None, notes)
    for box in boxes:
        if is_outside(box, size):
            raise EvmillError(f"{box.place}: the box lies outside the {size[0]}x{size[1]} image. Check --view.")

    if drawn_in == "grid" and boxes:
        raw_boxes = raw.from_grid(np.array([box.box for box in boxes])).tolist()
        boxes = [box._replace(box=tuple(raw_box)) for box, raw_box in zip(boxes, raw_boxes, strict=True)]
    return raw, boxes


def _shown_frames(found: BoxFile, raw: RawView, exported: ReviewExport | None, first_frame: int | None) -> Array:
    """Gives the frames that the labelling tool may have shown, in order."""
    is_by_position = first_frame is None and _numbers_by_position(found)
    frames = raw.frames if is_by_position else raw.pictures.frames  # stops if the raw frames are not here
    return np.array(list(exported.seen)) if exported else frames


def _match_images(
    found: BoxFile, recorded: Recorded, shown: Array, first_frame: int | None, is_remembered: bool, notes: Notes
) -> Matches:
    """Gives the frame of each of a file's images. `is_remembered` says that `shown` is that of the last export.

    It stops at an image that is no frame of the recording, or that has boxes and is none of `shown`.
    """
    is_by_position = first_frame is None and _numbers_by_position(found)
    if is_by_position and found.images and min(map(int, found.images)) >= 0:
        if not is_remembered:
            _warn_of_unsure_positions(found, recorded, shown, notes)
        matches = {key: int(shown[int(key)]) for key in found.images if int(key) < len(shown)}
        valid_numbers = np.arange(len(shown))
    else:
        matches = numbering.match_images(found, recorded, first_frame, notes)
        valid_numbers = shown
        if first_frame is None:
            _warn_of_unsure_names(found, recorded, matches, notes)

    shown_frames = set(shown.tolist())
    images_with_boxes = {box.image for box in found.boxes}
    for key in found.images:
        frame = matches.get(key)
        if frame not in shown_frames and (key in images_with_boxes or frame not in recorded.frames):
            raise numbering.no_such_frame(found, key, valid_numbers)
    return matches


def _warn_of_unsure_positions(found: BoxFile, recorded: Recorded, shown: Array, notes: Notes) -> None:
    """Warns where a file's numbers would mean other frames, had the tool's task held other images than an export's."""
    # CVAT numbers a MOT file by the images' names, where those are numbers.
    is_named_otherwise = found.format == "mot" and any(
        name.isdecimal() and int(name) != frame + 1 for name, frame in recorded.by_name.items()
    )
    if is_named_otherwise or shown[-1] != len(shown) - 1:
        notes.warn(
            f"{found.path}: its frames are taken as the images of `review export`, of which the first is frame "
            f"{shown[0]}. If the task held other images, give --first-frame."
        )


def _warn_of_unsure_names(found: BoxFile, recorded: Recorded, matches: Matches, notes: Notes) -> None:
    """Warns if the first image whose six digits are not its frame's number was matched as a raw file of that name."""
    for key, image in found.images.items():
        name = image.name or ""
        frame = matches.get(key)
        if not re.fullmatch(r"\d{6}", name) or int(name) == frame:
            continue
        if name in recorded.by_name:
            notes.warn(
                f"{found.path}: {name} is taken as the raw file of that name, which is frame {frame}. "
                "If the names are the frames' numbers, import it again with --first-frame 0."
            )
        return


def _entries_by_frame(
    found: BoxFile, boxes: list[FileBox], reviewed: Array, notes: Notes
) -> dict[int, list[dict[str, Any]]]:
    """Gives each reviewed frame its boxes, with the dataset's classes and with tracks, as `store_review` takes them."""
    lookup = class_lookup(list(load_params().labels.classes.items()))
    entries: dict[int, list[dict[str, Any]]] = {frame: [] for frame in reviewed.tolist()}
    if REGION not in lookup:  # CVAT forgets that a box was a crowd, but not its class
        boxes = [box._replace(role="crowd") if box.label == REGION else box for box in boxes]

    in_reviewed_frames = [box for box in boxes if box.image in entries]
    objects, regions = classified(found, in_reviewed_frames, lookup, notes)
    dropped_count = len(boxes) - len(objects) - len(regions)
    notes.drop(found.path, dropped_count, "boxes", "their frames are not among --frames")

    for box in [*with_tracks(found, objects, reviewed, notes), *regions]:
        entries[int(box.image)].append(_entry_of(box))
    return entries


def _entry_of(box: FileBox) -> dict[str, Any]:
    """Converts an object or an ignored region to its entry in the corrections."""
    entry = {"track_id": box.track_id, "label": box.label, "box": [round(value, 2) for value in box.box]}
    if box.role != "object":
        entry |= {"track_id": -1, "ignored": True}
    elif box.moving is not None:
        entry["moving"] = box.moving
    return entry


def _frames_in(spans: str, frames: Array) -> Array:
    """Gives those of the rising `frames` that a text such as "0-99,120" names."""
    is_chosen = np.zeros(len(frames), bool)
    for part in spans.split(","):
        first, last = _parse_span(part, frames)
        is_chosen |= (frames >= first) & (frames <= last)

    if not is_chosen.any():
        raise EvmillError(f"--frames names none of the frames, which run from {frames[0]} to {frames[-1]}.")
    return frames[is_chosen]


def _parse_span(text: str, frames: Array) -> tuple[int, int]:
    """Gives the first and the last frame of a text such as "0-99" or "120", and refuses one past the last frame."""
    if match := re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", text):
        first = int(match[1])
        last = int(match[2] or match[1])
        if first <= last <= frames[-1]:
            return first, last
    raise EvmillError(f"--frames has {text!r}. Give frames or ranges such as 0-99, from {frames[0]} to {frames[-1]}.")
