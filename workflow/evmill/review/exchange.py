"""Takes a sequence out to a labelling tool, and brings the corrections back."""

import re
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.sensors import StoredEvents
from evmill.artifacts.storage.tables import read_table
from evmill.config.params import load_params
from evmill.dataset.opening import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError, Notes
from evmill.geometry.boxes import map_boxes
from evmill.inputs.boxes.box_files import FORMATS, SUFFIXES, read_boxes
from evmill.inputs.boxes.records import BoxFile, FileBox
from evmill.labels.classes import class_lookup
from evmill.labels.importing import numbering
from evmill.labels.importing.imported import classified, with_tracks
from evmill.labels.importing.numbering import REVIEW_NAME, Matches, Recorded
from evmill.labels.importing.pixels import at_size, is_outside, likely_view, view_sizes
from evmill.labels.importing.timing import at_samples
from evmill.layout import BUILD
from evmill.review.raw_view import RawView
from evmill.review.review_export import REGION, ReviewExport, write_export
from evmill.review.store import store_review

_MAX_ARCHIVE_BYTES = 1 << 30


def export_review(name: str, folder: Path, view: str | None) -> int:
    """Returns the number of images."""
    raw = RawView(_open(name), view)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EvmillError(f"{folder} is not empty. Name a new folder.")
    return write_export(raw, list(dict.fromkeys([*load_params().labels.classes, *raw.sequence.classes])), folder)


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
    """Returns the file of corrections and the numbers of frames and boxes. Nothing is stored unless all is valid."""
    if kind not in (None, *FORMATS):
        raise EvmillError(f"--format is {kind}, but must be one of {', '.join(FORMATS)}.")
    sequence, notes = _open(name), notes or Notes()
    found = _read(path, kind, classes, sequence.calibration.base_camera.size)
    notes.merge(found.notes)
    recorded = _recorded(sequence)
    found = numbering.own_part(found, name, recorded, notes)
    exported = ReviewExport.load(name) if first_frame is None and _may_be_our_export(found) else None
    raw, found.boxes = _in_raw_pixels(found, sequence, view or _stated_view(found, exported), notes)
    exported = exported if exported and exported.view == raw.view else None
    shown = raw.frames if first_frame is None and _counts_places(found) else raw.pictures.frames
    if exported:
        shown = np.array(list(exported.seen))
    if found.is_timed:
        boxes, reviewed = at_samples(found, recorded, None, None, notes)
    else:
        matches = _matches(found, recorded, shown, first_frame, exported is not None, notes)
        boxes = [box._replace(image=matches[box.image]) for box in found.boxes]
        reviewed = numbering.covered_frames(found, matches, shown, "empty" if spans else None, notes)
    if spans is not None:
        reviewed = _frames_in(spans, shown)
    elif not len(reviewed):
        raise EvmillError(f"{path} holds no boxes. To mark frames as empty, name them with --frames.")
    entries = _entries(found, boxes, reviewed, notes)
    target = store_review(sequence, raw.view, entries, exported.seen if exported else None)
    return target, len(entries), sum(map(len, entries.values()))


def _open(name: str) -> Sequence:
    sequence = next((sequence for sequence in open_dataset().views() if sequence.name == name), None)
    if sequence is None:
        raise EvmillError(f"The build has no sequence {name}. Check the name, and run `evmill build` first.")
    return sequence


def _recorded(sequence: Sequence) -> Recorded:
    samples, t_us = sequence.frames["frame"].to_numpy(), sequence.frames["t_us"].to_numpy()
    events_us = sequence.stored(StoredEvents).recorded_us if "events" in sequence.folders else None
    if sequence.calibration.frame_camera is None:
        return Recorded(samples, [], samples, t_us, None, events_us)
    listed = read_table(BUILD / "frames" / sequence.name / "frames.parquet")
    return Recorded(listed["frame"], list(listed["file"]), samples, t_us, None, events_us)


def _read(path: Path, kind: str | None, classes: list[str] | None, size: Size) -> BoxFile:
    if path.suffix.lower() != ".zip" or not path.is_file():
        return read_boxes(path, kind, classes, size)
    with tempfile.TemporaryDirectory() as scratch:
        # Three folders down, the search for a class list stays inside what was unpacked.
        inner = Path(scratch, "a", "b", path.name)
        inner.mkdir(parents=True)
        try:
            with zipfile.ZipFile(path) as archive:
                members = [member for member in archive.infolist() if member.filename.lower().endswith(SUFFIXES)]
                if sum(member.file_size for member in members) > _MAX_ARCHIVE_BYTES:
                    raise EvmillError(f"{path} unpacks to over 1 GB of labels.")
                archive.extractall(inner, members)
            found = read_boxes(_packed_folder(inner), kind, classes, size)
        except zipfile.BadZipFile as error:
            raise EvmillError(f"{path}: {error}") from None
        except EvmillError as error:
            raise EvmillError(str(error).replace(str(inner), str(path))) from None
    return _moved(found, str(inner), str(path))


def _packed_folder(root: Path) -> Path:
    """A folder that was zipped whole lies one level down."""
    entries = [entry for entry in root.iterdir() if entry.name != "__MACOSX"]
    return entries[0] if len(entries) == 1 and (entries[0] / "gt").is_dir() else root


def _moved(found: BoxFile, old: str, new: str) -> BoxFile:
    """Messages name the archive, and not the place where it was unpacked."""
    notes = Notes([text.replace(old, new) for text in found.notes.notices])
    boxes = [box._replace(place=box.place.replace(old, new)) for box in found.boxes]
    images = {key: image._replace(place=image.place.replace(old, new)) for key, image in found.images.items()}
    return replace(found, path=Path(str(found.path).replace(old, new)), boxes=boxes, images=images, notes=notes)


def _counts_places(found: BoxFile) -> bool:
    """CVAT's MOT and video files number the images of their task."""
    has_names = any(image.name for image in found.images.values())
    return (found.format == "mot" and found.origin == 0) or (found.format == "cvat" and not has_names)


def _may_be_our_export(found: BoxFile) -> bool:
    return _counts_places(found) or any(REVIEW_NAME.fullmatch(image.name or "") for image in found.images.values())


def _stated_view(found: BoxFile, exported: ReviewExport | None) -> str | None:
    names = (REVIEW_NAME.fullmatch(image.name or "") for image in found.images.values())
    return next((match["view"] for match in names if match), exported.view if exported else None)


def _in_raw_pixels(found: BoxFile, sequence: Sequence, view: str | None, notes: Notes) -> tuple[RawView, list[FileBox]]:
    """An export of the dataset is on the grid, and is taken back to a camera."""
    calibration, sizes = sequence.calibration, view_sizes(sequence.calibration)
    drawn_in = view or likely_view(found, sizes, notes)
    raw = RawView(sequence, None if view is None and drawn_in == "grid" else drawn_in)
    boxes, size = at_size(found, sizes[drawn_in], None, notes), sizes[drawn_in]
    if outside := next((box for box in boxes if is_outside(box, size)), None):
        raise EvmillError(f"{outside.place}: the box lies outside the {size[0]}x{size[1]} image. Check --view.")
    if drawn_in == "grid" and boxes:
        to_raw = calibration.grid_to_frame if raw.view == "frame" else calibration.grid_to_event
        places = map_boxes(to_raw, np.array([box.box for box in boxes])).tolist()
        boxes = [box._replace(box=tuple(place)) for box, place in zip(boxes, places, strict=True)]
    return raw, boxes


def _matches(
    found: BoxFile, recorded: Recorded, shown: Array, first_frame: int | None, is_remembered: bool, notes: Notes
) -> Matches:
    frames = set(shown.tolist())
    if first_frame is None and _counts_places(found) and found.images and min(map(int, found.images)) >= 0:
        # CVAT numbers a MOT file by the images' names, where those are numbers.
        is_named_otherwise = found.format == "mot" and any(
            name.isdecimal() and int(name) != frame + 1 for name, frame in recorded.by_name.items()
        )
        if not is_remembered and (is_named_otherwise or shown[-1] != len(shown) - 1):
            notes.warn(
                f"{found.path}: its frames are taken as the images of `review export`, of which the first is frame "
                f"{shown[0]}. If the task held other images, give --first-frame."
            )
        matches = {key: int(shown[int(key)]) for key in found.images if int(key) < len(shown)}
        numbers = np.arange(len(shown))
    else:
        matches, numbers = numbering.match_images(found, recorded, first_frame, notes), shown
        named = [(image.name or "", matches.get(key)) for key, image in found.images.items()]
        shifted = [(name, frame) for name, frame in named if re.fullmatch(r"\d{6}", name) and int(name) != frame]
        if first_frame is None and shifted and shifted[0][0] in recorded.by_name:
            notes.warn(
                f"{found.path}: {shifted[0][0]} is taken as the raw file of that name, which is frame {shifted[0][1]}. "
                "If the names are the frames' numbers, import it again with --first-frame 0."
            )
    boxed = {box.image for box in found.boxes}
    for key in found.images:
        if matches.get(key) not in frames and (key in boxed or matches.get(key) not in recorded.frames):
            raise numbering.no_such_frame(found, key, numbers)
    return matches


def _entries(found: BoxFile, boxes: list[FileBox], reviewed: Array, notes: Notes) -> dict[int, list[dict[str, Any]]]:
    lookup = class_lookup(list(load_params().labels.classes.items()))
    entries: dict[int, list[dict[str, Any]]] = {frame: [] for frame in reviewed.tolist()}
    # CVAT forgets that a box was a crowd, but not its class.
    boxes = [box._replace(role="crowd") if box.label == REGION and REGION not in lookup else box for box in boxes]
    objects, regions = classified(found, [box for box in boxes if box.image in entries], lookup, notes)
    notes.drop(found.path, len(boxes) - len(objects) - len(regions), "boxes", "their frames are not among --frames")
    for box in [*with_tracks(found, objects, reviewed, notes), *regions]:
        entry = {"track_id": box.track_id, "label": box.label, "box": [round(value, 2) for value in box.box]}
        if box.role != "object":
            entry |= {"track_id": -1, "ignored": True}
        elif box.moving is not None:
            entry["moving"] = box.moving
        entries[int(box.image)].append(entry)
    return entries


def _frames_in(spans: str, frames: Array) -> Array:
    chosen = np.zeros(len(frames), bool)
    for part in spans.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)
        if not match or not 0 <= int(match[1]) <= int(match[2] or match[1]) <= frames[-1]:
            raise EvmillError(
                f"--frames has {part!r}. Give frames or ranges such as 0-99, from {frames[0]} to {frames[-1]}."
            )
        chosen |= (frames >= int(match[1])) & (frames <= int(match[2] or match[1]))
    if not chosen.any():
        raise EvmillError(f"--frames names none of the frames, which run from {frames[0]} to {frames[-1]}.")
    return frames[chosen]
