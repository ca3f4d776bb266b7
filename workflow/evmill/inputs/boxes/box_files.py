"""Boxes in other tools' files: tells the formats apart, and hands each to its reader."""

from pathlib import Path
from typing import Any

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes import class_tables, companion
from evmill.inputs.boxes.class_tables import Classes, class_table
from evmill.inputs.boxes.coco import read_coco
from evmill.inputs.boxes.mot import info_files, read_mot
from evmill.inputs.boxes.openlabel import read_openlabel
from evmill.inputs.boxes.records import EDGE, BoxFile, frame_in_name, read_json_text
from evmill.inputs.boxes.timed import read_timed
from evmill.inputs.boxes.xml_files import read_cvat, read_voc, read_xml
from evmill.inputs.boxes.yolo import files_below, read_yolo

__all__ = ["EDGE", "FORMATS", "SUFFIXES", "frame_in_name", "label_files", "read_boxes"]

FORMATS = ("mot", "coco", "yolo", "openlabel", "npy", "voc", "cvat")
SUFFIXES = (".txt", ".json", ".xml", ".names", ".labels", ".yaml", ".yml", ".ini")
"""Of the files that a folder of labels may hold."""
_SINGLE_FILES = ("gt/gt.txt", "gt.txt", "object_detections/left/tracks.npy")
_NO_LABELS = ("notes.json", "dataset_meta.json", *class_tables.FILE_NAMES)


def read_boxes(
    path: Path,
    kind: str | None = None,
    classes: Classes = None,
    size: Size | None = None,
    *,
    part: str | None = None,
    origin: int | None = None,
    time_unit: str | None = None,
    keep_empty: bool = False,
) -> BoxFile:
    """`classes` names class numbers where the file does not. YOLO needs the image's `size`.

    `part` chooses one video, folder or camera, and `origin` is the coordinate of the image's edge in a MOT or VOC file.
    Boxes without an area are dropped, unless they are to be kept for scoring.
    """
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    if kind in (None, "mot", "npy"):
        path = _single_file(path)
    if path.suffix.lower() in (".mat", ".zip"):
        raise EvmillError(
            f"{path}: labels are read from MOT, COCO, YOLO, OpenLABEL, VOC, CVAT and .npy files. Unpack or export one."
        )
    documents = _documents(path, kind)
    others = [file for file, content in documents.items() if _is_other(content)] if path.is_dir() else []
    if len(others) < len(documents) or (others and files_below(path, (".txt",))):
        documents = {file: content for file, content in documents.items() if file not in others}
    kind = kind or _kind(path, documents)
    if kind == "mot":
        found = read_mot(path, classes, origin)
    elif kind == "npy":
        found = read_timed(path, classes, size, time_unit)
    elif kind == "yolo":
        found = read_yolo(path, classes, size)
    else:
        found = BoxFile(kind, path, origin=origin or 0)
        _read_documents(found, documents, classes, part)
    for file in others:
        found.notes.leave_out(path, f"file {file.relative_to(path)}", "it is in no format of labels")
    if part is not None and len(found.parts) > 1:
        if part not in found.parts:
            raise EvmillError(f"{path} has no part {part}, only {', '.join(found.parts[:10])}.")
        found = found.only(part)
    if not keep_empty:
        _drop_empty(found)
    return found


def label_files(path: Path) -> list[Path]:
    """Every file that `read_boxes` may open for this path. It reads none of them."""
    single = _single_file(path)
    found = {single, companion.companion_path(single), *info_files(single)}
    found |= set(class_tables.table_files(single if single.is_dir() else single.parent))
    if path.is_dir():
        found |= set(files_below(path, SUFFIXES))
    if single.is_dir():
        folders = {file.parent for file in found if file.is_relative_to(path) and file != path}
        found |= {file for folder in folders for file in class_tables.table_files(folder)}
    elif path.is_file():
        found.add(companion.companion_path(path.parent))
    return sorted(file for file in found if file.is_file())


def _single_file(path: Path) -> Path:
    return next((path / name for name in _SINGLE_FILES if (path / name).is_file()), path)


def _documents(path: Path, kind: str | None) -> dict[Path, Any]:
    """The parsed JSON or XML files: a folder's own, or those in its `annotations`, as tools pack them."""
    readers = {".json": (read_json_text, ("coco", "openlabel")), ".xml": (read_xml, ("voc", "cvat"))}
    for suffix, (read, kinds) in readers.items():
        if not path.is_dir() and (kind in kinds or (kind is None and path.suffix.lower() == suffix)):
            return {path: read(path)}
        if path.is_dir() and kind in (None, *kinds):
            below = [file for file in files_below(path, (suffix,)) if _may_hold_labels(file)]
            near = [file for file in below if file.parent == path]
            packed = [file for file in below if file.relative_to(path).parts[0].lower() == "annotations"]
            if files := near or packed or ([] if files_below(path, (".txt",)) else below):
                return {file: read(file) for file in files}
    return {}


def _may_hold_labels(file: Path) -> bool:
    return file.name not in _NO_LABELS and not file.name.endswith(companion.SUFFIX)


def _is_other(content: Any) -> bool:
    """JSON of some other kind."""
    return isinstance(content, dict) and not {"openlabel", "annotations"} & set(content)


def _kind(path: Path, documents: dict[Path, Any]) -> str:
    if not documents:
        if path.is_dir():
            return "yolo"
        return "npy" if path.suffix.lower() == ".npy" else "mot"
    file, content = next(iter(documents.items()))
    if file.suffix.lower() == ".xml":
        if content.tag not in ("annotation", "annotations"):
            raise EvmillError(f"{file} is XML, but neither Pascal VOC's nor CVAT's. Export one of those.")
        return "voc" if content.tag == "annotation" else "cvat"
    if _is_other(content):
        raise EvmillError(f"{file} is JSON, but has neither COCO's `annotations` nor `openlabel`. Export one of those.")
    return "openlabel" if isinstance(content, dict) and "openlabel" in content else "coco"


def _read_documents(found: BoxFile, documents: dict[Path, Any], classes: Classes, part: str | None) -> None:
    if not documents:
        raise EvmillError(f"{found.path} holds no {found.format} files.")
    try:
        if found.format == "coco":
            read_coco(documents, found, class_table(classes or [], found.path))
        elif found.format == "openlabel":
            read_openlabel(documents, found, part)
        elif found.format == "voc":
            read_voc(documents, found)
        else:
            read_cvat(documents, found)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
        after = f" The last box that could be read is at {found.boxes[-1].place}." if found.boxes else ""
        raise EvmillError(f"{found.path} is no valid {found.format} file: {cause}.{after}") from None


def _drop_empty(found: BoxFile) -> None:
    """When most have no area, the columns are not what they seem."""
    empty = [box for box in found.boxes if min(box.box[2:]) <= 0]
    if len(empty) > len(found.boxes) / 2:
        raise EvmillError(f"{empty[0].place}: a box needs a width and a height above 0, but is {empty[0].box}.")
    if empty:
        found.boxes = [box for box in found.boxes if min(box.box[2:]) > 0]
        found.notes.drop(found.path, len(empty), "boxes", f"width or height is not above 0, first at {empty[0].place}")
