"""Reads MOTChallenge's files.

A row is frame, id, left, top, width and height, and then perhaps a flag or score, a class and a visibility.
"""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import Classes, ClassTable, class_table
from evmill.inputs.boxes.companion import Companion, read_companion
from evmill.inputs.boxes.mot_rows import MotRows, read_mot_rows
from evmill.inputs.boxes.records import BoxFile, FileBox, FileImage
from evmill.inputs.boxes.shapes import box_from_corner
from evmill.inputs.text.lines import lines_of

_MAX_SEQUENCE_LENGTH = 10**7
"""A seqinfo.ini that states more frames is not believed, since each frame would get a record in memory."""
_FRAME_NUMBER_LIMIT = 1e9
"""Frame numbers lie below this. A larger one is refused, since it is more likely a time."""


def read_mot(path: Path, classes: Classes, origin: int | None) -> BoxFile:
    """Reads one file. `origin` is the coordinate of the image's edge, or None to tell it from the files beside it."""
    info = sequence_info(path)
    companion = read_companion(path)
    found = BoxFile("mot", path, first_number=1, lists_empty_images=False)
    rows = read_mot_rows(found)
    found.origin = _likely_origin(found) if origin is None else origin
    size = _add_stated_frames(found, info, companion)

    table = _class_table(found, classes, companion, rows.classes)
    found.categories = table.names
    track_classes = companion.track_classes if companion and classes is None else {}
    _add_boxes(found, rows, size, table, track_classes)
    return found


def info_files(path: Path) -> list[Path]:
    """Lists the seqinfo.ini files of a label file, nearest first. A benchmark keeps one above gt/ and det/."""
    folders = [path.parent]
    if path.parent.name in ("gt", "det") and path.stem == path.parent.name:
        folders.append(path.parent.parent)
    files = [folder / "seqinfo.ini" for folder in folders]
    return [file for file in files if file.is_file()]


def sequence_info(path: Path) -> dict[str, str]:
    """Reads the seqinfo.ini of a label file, with its keys in lower case. It gives nothing if there is none."""
    files = info_files(path)
    if not files:
        return {}
    info = {}
    for line in lines_of(files[0]):
        key, _, value = line.partition("=")
        info[key.strip().lower()] = value.strip().strip("\"'")
    return info


def benchmark_of(path: Path) -> str | None:
    """Gives `MOT16`, `MOT17` or `MOT20`, if the sequence's name or the end of the file's path says so."""
    sequence_name = sequence_info(path).get("name", "")
    for name in [sequence_name, *reversed(path.parts[-3:])]:
        match = re.match(r"(MOT(16|17|20))-", name)
        if match:
            return match[1]
    return None


def _likely_origin(found: BoxFile) -> int:
    """Gives the coordinate of the image's edge: MOTChallenge's 1, or 0 in a file that CVAT wrote."""
    path = found.path
    is_from_cvat = path.name == "gt.txt" and path.with_name("labels.txt").is_file() and not info_files(path)
    if not is_from_cvat:
        return 1
    found.notes.remark(f"{path} has labels.txt beside it, as CVAT writes it, so 0 is taken as the image's edge.")
    return 0


def _add_stated_frames(found: BoxFile, info: dict[str, str], companion: Companion | None) -> Size | None:
    """Adds the frames that the companion file or seqinfo.ini says are labelled, and gives their size."""
    if companion:
        found.view = companion.view
        found.lists_empty_images = True
        for number, t_us in companion.images:
            found.images[number - 1] = FileImage(str(found.path), number=number, size=companion.size, t_us=t_us)
        return companion.size

    stated = {key: int(value) for key, value in info.items() if value.isdecimal()}
    size = None
    if "imwidth" in stated and "imheight" in stated:
        size = stated["imwidth"], stated["imheight"]
    length = stated.get("seqlength", 0)
    if 0 < length <= _MAX_SEQUENCE_LENGTH:
        place = str(info_files(found.path)[0])
        for number in range(1, length + 1):
            found.images[number - 1] = FileImage(place, number=number, size=size)
    return size


def _class_table(found: BoxFile, classes: Classes, companion: Companion | None, class_numbers: Array) -> ClassTable:
    """Gives the names of the class numbers. They count from 1, unless the file has a class 0."""
    folder = found.path.parent
    if classes is None and companion:
        classes = companion.classes
    table = class_table(classes, folder)
    if classes is None and not table.names and benchmark_of(found.path):
        table = class_table("motchallenge", folder)

    if table.names and not table.is_numbered and (class_numbers == 0).any():
        found.notes.holds(f"{found.path} has a class 0, so its classes are counted from 0 and not from 1.")
        return table.counted_from(0)
    return table.counted_from(1)


def _add_boxes(
    found: BoxFile, rows: MotRows, size: Size | None, table: ClassTable, track_classes: dict[str, str]
) -> None:
    """Adds a box for each row, and an image for each frame that has none yet."""
    default_label = _default_label(found, table, rows.classes)
    has_flags = _are_flags(found.path, rows.scores)
    has_visibility = len(np.unique(rows.visibilities)) > 1
    for line_number, values in zip(rows.line_numbers, rows.values, strict=True):
        place = f"{found.path}, line {line_number}"
        frame, track, *box, score, class_number, visibility = values.tolist()
        if not (0 <= frame < _FRAME_NUMBER_LIMIT and frame.is_integer() and track.is_integer()):
            raise EvmillError(f"{place}: frame {frame:g}, id {track:g}; both must be whole, and frames count from 1.")

        is_ignored = has_flags and score == 0
        if is_ignored and table.names and class_number not in table.names:
            label = ""
        elif class_number == -1:
            label = default_label
        else:
            label = track_classes.get(f"{track:.0f}") or table.name(place, class_number)

        attributes = {}
        if has_visibility and 0 <= visibility <= 1:
            attributes = _occlusion_attribute(round(1 - visibility, 3))

        image = int(frame) - 1
        if image not in found.images:
            found.images[image] = FileImage(place, number=int(frame), size=size)
        found.add(
            FileBox(
                place,
                image,
                track_id=max(int(track), -1),
                label=label,
                box=box_from_corner(box, found.origin),
                confidence=1.0 if score in (-1, 1) else score,
                role="ignored" if is_ignored else "object",
                attributes=attributes,
            )
        )


@lru_cache(maxsize=1024)
def _occlusion_attribute(share: float) -> dict[str, float]:
    """Gives the attributes of a box that is hidden by this share. To save memory, all such boxes get one mapping."""
    return {"occlusion": share}


def _are_flags(path: Path, scores: Array) -> bool:
    """Tells whether the seventh column holds flags, where 0 marks a box to ignore. Among scores, 0 is only low."""
    if not np.isin(scores, (-1, 0, 1)).all():
        return False
    return bool(scores.any()) or path.stem == "gt"


def _default_label(found: BoxFile, table: ClassTable, class_numbers: Array) -> str:
    """Gives the class of a row that has -1 for it, as all of MOT15's do."""
    if (class_numbers != -1).any():
        return "-1"
    if len(table.names) == 1:
        return next(iter(table.names.values()))

    path = found.path
    has_mot15_layout = path.parts[-2:] == ("gt", "gt.txt") and (path.parent.parent / "img1").is_dir()
    if has_mot15_layout and not table.names:
        found.notes.holds(f"{path} has no classes, like MOT15, whose boxes are all pedestrians.")
        return "pedestrian"
    return "-1"
