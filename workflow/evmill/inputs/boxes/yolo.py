"""Reads YOLO's text files, one for each image. A row is a class, and a box or an outline in fractions of the image."""

import os
from collections import Counter
from pathlib import Path
from typing import Literal, NamedTuple

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import LIST_NAMES, Classes, class_table
from evmill.inputs.boxes.companion import Companion, companion_path, read_companion
from evmill.inputs.boxes.fields import parse_numbers
from evmill.inputs.boxes.records import Box, BoxFile, FileBox, FileImage, frame_in_name, image_name
from evmill.inputs.boxes.shapes import box_around, box_from_centre
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.inputs.text.lines import TableLayout, lines_of
from evmill.layout import is_junk
from evmill.parts import natural_order

_SPACED = TableLayout(None)
_SPLIT_NAMES = ("train", "val", "valid", "test")
_MIN_FRACTION = -0.5
"""A coordinate may lie half an image before the edge. A lower value is taken for something other than a fraction."""
_MAX_FRACTION = 1.5
"""A coordinate may lie half an image past the edge. A higher value is taken for pixels, and refused."""

_ShapeKind = Literal["box", "outline", "keypoints"]


class _YoloRow(NamedTuple):
    """One line of a label file."""

    place: str
    image: str
    class_number: float
    values: list[float]
    """The numbers after the class."""
    ends_whole: bool
    """The last value is written as a whole number, as a track id is."""


def files_below(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Lists the files with these suffixes in natural order, a folder's own before those of its subfolders."""
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = natural_order([name for name in folders if not is_junk(name)])
        wanted = [name for name in names if name.lower().endswith(suffixes) and not is_junk(name)]
        files += [Path(parent, name) for name in natural_order(wanted)]
    return files


def read_yolo(path: Path, classes: Classes, size: Size | None) -> BoxFile:
    """Reads a folder of label files, or a single one. `size` is that of the images, unless a companion file has it."""
    folder = path if path.is_dir() else path.parent
    inner = folder / "labels"
    companion = read_companion(inner if inner.is_dir() else folder)
    if not size and companion:
        size = companion.size
    if size is None:
        raise EvmillError(f"{path}: YOLO boxes are fractions of the image, whose size is not known here. Give --size.")

    found = BoxFile("yolo", path, is_relative=True, view=companion.view if companion else None)
    files, listed_images = _find_files(found)
    has_parts = _has_parts(files)
    rows = _read_files(found, files, folder if has_parts else None, size, companion)
    if not has_parts:  # a listed image without a file is background
        for name, place in listed_images.items():
            found.images.setdefault(name, FileImage(place, name, size=size))

    table = class_table(companion.classes if companion and classes is None else classes, folder)
    if classes is None and not table.names:
        table = class_table(None, files[0].parent)
    found.categories = table.names
    keypoint_shape = table.settings.get("kpt_shape") or class_table(None, folder).settings.get("kpt_shape")
    labels = [table.name(row.place, row.class_number) for row in rows]
    _add_boxes(found, rows, labels, size, keypoint_shape)
    return found


def _find_files(found: BoxFile) -> tuple[list[Path], dict[str, str]]:
    """Gives the files of boxes, and the images that lists such as train.txt name, each with its list."""
    path = found.path
    if not path.is_dir():
        return [path], {}
    text_files = [file for file in files_below(path, (".txt",)) if file.name not in LIST_NAMES]
    has_label_folder = any(_is_in_label_folder(file.relative_to(path)) for file in text_files)

    box_files = []
    listed_images: dict[str, str] = {}
    for file in text_files:
        relative = file.relative_to(path)
        is_elsewhere = has_label_folder and not _is_in_label_folder(relative)
        images = _images_listed_in(file) if is_elsewhere or file.stem in _SPLIT_NAMES else []
        if images:
            listed_images |= dict.fromkeys(images, str(file))
        elif is_elsewhere or file.name.lower().startswith(("readme", "license")):
            found.notes.leave_out(path, f"file {relative}", "it is no file of boxes", quiet=True)
        else:
            box_files.append(file)
    if not box_files:
        raise EvmillError(f"{path} holds no label files.")
    return box_files, listed_images


def _is_in_label_folder(file: Path) -> bool:
    """Tells whether a file lies below Ultralytics' `labels`, or a Darknet folder such as `obj_train_data`."""
    for name in file.parts[:-1]:
        is_darknet = name.startswith("obj_") and name.endswith("_data")
        if name == "labels" or is_darknet:
            return True
    return False


def _images_listed_in(file: Path) -> list[str]:
    """Gives the names of the images in a file that has one image's path on each line. Any other file gives none."""
    lines = [line.strip() for line in lines_of(file) if line.strip()]
    if all(Path(line).suffix.lower() in IMAGE_SUFFIXES for line in lines):
        return [image_name(line) for line in lines]
    return []


def _has_parts(files: list[Path]) -> bool:
    """Tells whether the files are of several videos: their names repeat, or they lie in several of evmill's exports."""
    names = {image_name(file.stem) for file in files}
    folders = {file.parent for file in files}
    exports = [folder for folder in folders if companion_path(folder).is_file()]
    return len(names) < len(files) or len(exports) > 1


def _read_files(
    found: BoxFile, files: list[Path], parts_root: Path | None, size: Size, companion: Companion | None
) -> list[_YoloRow]:
    """Adds an image for each file, and gives all rows. With `parts_root`, each folder below it is a part."""
    times_us = dict(companion.images) if companion else {}
    rows = []
    for file in files:
        name = image_name(file.stem)
        part = ""
        if parts_root is not None:
            folders = file.parent.relative_to(parts_root).parts
            part = "/".join(folder for folder in folders if folder != "labels")
        key = f"{part}/{name}" if part else name
        if key in found.images:
            raise EvmillError(f"{file} and {found.images[key].place} label the same image. Remove one of them.")

        t_us = times_us.get(frame_in_name(name) or 0)
        found.images[key] = FileImage(str(file), name, size=size, t_us=t_us, part=part)
        rows += _read_rows(file, key)
    return rows


def _read_rows(file: Path, image: str) -> list[_YoloRow]:
    """Reads one file. Spaces part its values, or semicolons or commas where spaces give too few for a class and box."""
    rows = []
    for number, line in enumerate(lines_of(file), 1):
        cells = _SPACED.cells(line)
        if len(cells) < 5:
            cells = max(cells, TableLayout(";").cells(line), TableLayout(",").cells(line), key=len)
        if cells:
            place = f"{file}, line {number}"
            class_number, *values = parse_numbers(place, cells)
            rows.append(_YoloRow(place, image, class_number, values, ends_whole=cells[-1].isdecimal()))
    return rows


def _add_boxes(
    found: BoxFile, rows: list[_YoloRow], labels: list[str], size: Size, keypoint_shape: list[int] | None
) -> None:
    """Adds a box for each row. After its shape a row may have a score, and then a track id."""
    has_tracks = _end_in_track_ids(rows)
    kinds = Counter[_ShapeKind]()
    for row, label in zip(rows, labels, strict=True):
        values = list(row.values)
        track_id = -1
        # Six values could be a triangle too, but one whose last corner lies on the image's edge.
        if has_tracks or (len(values) == 6 and row.ends_whole):
            track_id = int(values.pop())

        kind, length = _shape_of(values, keypoint_shape)
        kinds[kind] += 1
        fractions = values[:length] if kind == "outline" else values[:4]
        after_shape = values[length:]
        if len(fractions) < 4 or any(map(_is_no_fraction, fractions + after_shape)):
            raise EvmillError(f"{row.place}: a YOLO row is class, centre x, centre y, width, height, as fractions.")
        score = after_shape[0] if after_shape else 1.0
        found.add(FileBox(row.place, row.image, track_id, label, _pixel_box(kind, fractions, size), score))

    found.notes.repair(found.path, kinds["outline"], "outlines", "a polygon or turned box became the box around it")
    if kinds["keypoints"]:
        found.leave_out_fields(["keypoints"])


def _end_in_track_ids(rows: list[_YoloRow]) -> bool:
    """Tells whether the rows' last values are track ids. Only the whole set can tell an id of 1 from a score."""
    all_end_whole = all(row.ends_whole and len(row.values) > 4 for row in rows)
    return all_end_whole and any(row.values[-1] > 1 for row in rows)


def _shape_of(values: list[float], keypoint_shape: list[int] | None) -> tuple[_ShapeKind, int]:
    """Gives the kind of a row's shape, and the number of values that it takes.

    Keypoints follow a box. `keypoint_shape` is Ultralytics' `kpt_shape`: their number, and the values of each.
    """
    if keypoint_shape:
        return "keypoints", 4 + keypoint_shape[0] * keypoint_shape[1]
    visibilities = values[6::3]  # a keypoint is x, y and a visibility of 0, 1 or 2
    if 2 in visibilities and set(visibilities) <= {0, 1, 2}:
        return "keypoints", 4 + 3 * len(visibilities)
    if len(values) >= 6:
        return "outline", len(values) // 2 * 2
    return "box", 4


def _is_no_fraction(value: float) -> bool:
    """Tells whether a value lies too far from the image. NaN does not, so that only its own box is dropped."""
    return value < _MIN_FRACTION or value > _MAX_FRACTION


def _pixel_box(kind: _ShapeKind, fractions: list[float], size: Size) -> Box:
    """Gives the box of a shape whose values are fractions of the image's width and height in turn."""
    pixels = [fraction * size[index % 2] for index, fraction in enumerate(fractions)]
    return box_around(pixels) if kind == "outline" else box_from_centre(pixels)
