"""YOLO's text files, one an image: a class, and a box or an outline in fractions of the image."""

import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import LIST_NAMES, Classes, class_table
from evmill.inputs.boxes.companion import companion_path, read_companion
from evmill.inputs.boxes.records import (
    Box,
    BoxFile,
    FileBox,
    FileImage,
    around,
    frame_in_name,
    from_centre,
    image_name,
    numbers_in,
)
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.inputs.text.lines import TableLayout, lines_of
from evmill.layout import is_junk
from evmill.parts import natural_order

_PLAIN = TableLayout(None)


class _Row(NamedTuple):
    place: str
    image: str
    kind: float
    values: list[float]
    ends_whole: bool


def files_below(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """In natural order, a folder's own files before those of its subfolders."""
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = natural_order([name for name in folders if not is_junk(name)])
        names = [name for name in names if name.lower().endswith(suffixes) and not is_junk(name)]
        found += [Path(parent, name) for name in natural_order(names)]
    return found


def read_yolo(path: Path, classes: Classes, size: Size | None) -> BoxFile:
    folder = path if path.is_dir() else path.parent
    companion = read_companion(folder / "labels" if (folder / "labels").is_dir() else folder)
    size = size or (companion.size if companion else None)
    if size is None:
        raise EvmillError(f"{path}: YOLO boxes are fractions of the image, whose size is not known here. Give --size.")
    found = BoxFile("yolo", path, is_relative=True, view=companion.view if companion else None)
    files, listed = _label_files(found)
    times_us = dict(companion.images) if companion else {}
    names = {file: image_name(file.stem) for file in files}
    exported = {file.parent for file in files if companion_path(file.parent).is_file()}
    has_parts = len(set(names.values())) < len(names) or len(exported) > 1
    rows = []
    for file, name in names.items():
        part = "/".join(step for step in file.parent.relative_to(folder).parts if step != "labels") if has_parts else ""
        key = f"{part}/{name}" if part else name
        if key in found.images:
            raise EvmillError(f"{file} and {found.images[key].place} label the same image. Remove one of them.")
        found.images[key] = FileImage(
            str(file), name, size=size, t_us=times_us.get(frame_in_name(name) or 0), part=part
        )
        rows += _rows(file, key)
    if not has_parts:  # a listed image without a file is background
        for name, place in listed.items():
            found.images.setdefault(name, FileImage(place, name, size=size))
    table = class_table(companion.classes if companion and classes is None else classes, folder)
    if classes is None and not table.names:
        table = class_table(None, files[0].parent)
    found.categories = table.names
    keypoints = table.settings.get("kpt_shape") or class_table(None, folder).settings.get("kpt_shape")
    _add_boxes(found, rows, [table.name(row.place, row.kind) for row in rows], size, keypoints)
    return found


def _label_files(found: BoxFile) -> tuple[list[Path], dict[str, str]]:
    """The files of boxes, and the images that lists such as train.txt name, each with its list."""
    path, listed = found.path, dict[str, str]()
    if not path.is_dir():
        return [path], {}
    files = [file for file in files_below(path, (".txt",)) if file.name not in LIST_NAMES]
    has_inner = any(_is_in_label_folder(file.relative_to(path)) for file in files)
    kept = []
    for file in files:
        is_apart = has_inner and not _is_in_label_folder(file.relative_to(path))
        images = _listed_images(file) if is_apart or file.stem in ("train", "val", "valid", "test") else []
        if images:
            listed |= dict.fromkeys(images, str(file))
        elif is_apart or file.name.lower().startswith(("readme", "license")):
            found.notes.leave_out(path, f"file {file.relative_to(path)}", "it is no file of boxes", quiet=True)
        else:
            kept.append(file)
    if not kept:
        raise EvmillError(f"{path} holds no label files.")
    return kept, listed


def _is_in_label_folder(file: Path) -> bool:
    return any(name == "labels" or (name.startswith("obj_") and name.endswith("_data")) for name in file.parts[:-1])


def _listed_images(file: Path) -> list[str]:
    lines = [line.strip() for line in lines_of(file) if line.strip()]
    return list(map(image_name, lines)) if all(Path(line).suffix.lower() in IMAGE_SUFFIXES for line in lines) else []


def _rows(file: Path, image: str) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines_of(file), 1):
        cells = _PLAIN.cells(line)
        if len(cells) < 5:
            cells = max(cells, TableLayout(";").cells(line), TableLayout(",").cells(line), key=len)
        if cells:
            place = f"{file}, line {number}"
            kind, *values = numbers_in(place, cells)
            rows.append(_Row(place, image, kind, values, cells[-1].isdecimal()))
    return rows


def _add_boxes(found: BoxFile, rows: list[_Row], labels: list[str], size: Size, keypoints: list[int] | None) -> None:
    """After its shape a row may have a score, and then a track id, which only the whole set can tell from a score."""
    has_tracks = all(row.ends_whole and len(row.values) > 4 for row in rows) and any(row.values[-1] > 1 for row in rows)
    shapes = Counter[str]()
    for row, label in zip(rows, labels, strict=True):
        values = list(row.values)
        # Six values could be a triangle too, but one whose last corner lies on the image's edge.
        is_tracked = has_tracks or (len(values) == 6 and row.ends_whole)
        track = int(values.pop()) if is_tracked else -1
        box, rest, shape = _shape(row.place, values, size, keypoints)
        shapes[shape] += 1
        found.add(FileBox(row.place, row.image, track, label, box, rest[0] if rest else 1.0))
    found.notes.repair(found.path, shapes["outline"], "outlines", "a polygon or turned box became the box around it")
    if shapes["keypoints"]:
        found.leave_out_fields(["keypoints"])


def _shape(place: str, values: list[float], size: Size, keypoints: list[int] | None) -> tuple[Box, list[float], str]:
    """The box, the values that follow the shape, and the kind of shape."""
    flags = values[6::3]
    if keypoints:
        kind, end = "keypoints", 4 + keypoints[0] * keypoints[1]
    elif 2 in flags and set(flags) <= {0, 1, 2}:
        kind, end = "keypoints", 4 + 3 * len(flags)
    elif len(values) >= 6:
        kind, end = "outline", len(values) // 2 * 2
    else:
        kind, end = "box", 4
    fractions, rest = values[: end if kind == "outline" else 4], values[end:]
    if len(fractions) < 4 or any(value < -0.5 or value > 1.5 for value in fractions + rest):
        raise EvmillError(f"{place}: a YOLO row is class, centre x, centre y, width, height, as fractions.")
    pixels = [value * size[i % 2] for i, value in enumerate(fractions)]
    return around(pixels) if kind == "outline" else from_centre(pixels), rest, kind
