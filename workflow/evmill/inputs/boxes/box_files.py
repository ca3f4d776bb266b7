"""Reads boxes from other tools' files: tells the formats apart, and hands each to its reader."""

from pathlib import Path
from typing import Any

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes import class_tables, companion
from evmill.inputs.boxes.class_tables import Classes, class_table
from evmill.inputs.boxes.coco import read_coco
from evmill.inputs.boxes.mot import info_files, read_mot
from evmill.inputs.boxes.openlabel import read_openlabel
from evmill.inputs.boxes.records import EDGE, BoxFile, FileBox, frame_in_name, read_json_text
from evmill.inputs.boxes.timed import read_timed
from evmill.inputs.boxes.xml_files import read_cvat, read_voc, read_xml
from evmill.inputs.boxes.yolo import files_below, read_yolo

__all__ = ["EDGE", "FORMATS", "SUFFIXES", "frame_in_name", "label_files", "read_boxes"]

FORMATS = ("mot", "coco", "yolo", "openlabel", "npy", "voc", "cvat")
SUFFIXES = (".txt", ".json", ".xml", ".names", ".labels", ".yaml", ".yml", ".ini")
"""The suffixes of the files that a folder of labels may hold."""
_SINGLE_FILES = ("gt/gt.txt", "gt.txt", "object_detections/left/tracks.npy")
"""The places where a folder of MOTChallenge, CVAT or DSEC keeps its one file of boxes."""
_NO_LABELS = ("notes.json", "dataset_meta.json", *class_tables.FILE_NAMES)
"""The files that tools put beside their labels, and that hold no boxes."""
_DOCUMENT_FORMATS = {".json": ("coco", "openlabel"), ".xml": ("voc", "cvat")}

Documents = dict[Path, Any]
"""Parsed JSON or XML, by file."""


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
    """Reads a label file, or a folder of them. `kind` is one of `FORMATS`, or None to tell it from the files.

    `classes` names class numbers where the file does not. YOLO needs the image's `size`. `part` chooses one video,
    folder or camera, and `origin` is the coordinate of the image's edge in a MOT or VOC file. Boxes without an area
    are dropped, unless `keep_empty` keeps them for scoring.
    """
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    if kind in (None, "mot", "npy"):
        path = _single_file(path)
    if path.suffix.lower() in (".mat", ".zip"):
        raise EvmillError(
            f"{path}: labels are read from MOT, COCO, YOLO, OpenLABEL, VOC, CVAT and .npy files. Unpack or export one."
        )

    documents = _parse_documents(path, kind)
    unrelated = _remove_unrelated(path, documents)
    kind = kind or _detect_format(path, documents)
    if kind == "mot":
        found = read_mot(path, classes, origin)
    elif kind == "npy":
        found = read_timed(path, classes, size, time_unit)
    elif kind == "yolo":
        found = read_yolo(path, classes, size)
    else:
        found = BoxFile(kind, path, origin=origin or 0)
        _read_documents(found, documents, classes, part)

    for file in unrelated:
        found.notes.leave_out(path, f"file {file.relative_to(path)}", "it is in no format of labels")
    if part is not None and len(found.parts) > 1:
        if part not in found.parts:
            raise EvmillError(f"{path} has no part {part}, only {', '.join(found.parts[:10])}.")
        found = found.only(part)
    if not keep_empty:
        _drop_empty(found)
    return found


def label_files(path: Path) -> list[Path]:
    """Lists every file that `read_boxes` may open for this path. It reads none of them."""
    labels = _single_file(path)
    folder = labels if labels.is_dir() else labels.parent
    files = {labels, companion.companion_path(labels)}
    files.update(info_files(labels))
    files.update(class_tables.table_files(folder))
    if path.is_dir():
        files.update(files_below(path, SUFFIXES))

    if labels.is_dir():
        inner_folders = {file.parent for file in files if file.is_relative_to(path) and file != path}
        for inner in inner_folders:
            files.update(class_tables.table_files(inner))
    elif path.is_file():
        files.add(companion.companion_path(path.parent))
    return sorted(file for file in files if file.is_file())


def _single_file(path: Path) -> Path:
    """Gives the one file of boxes in a folder that has a benchmark's layout. Any other path stays as it is."""
    for name in _SINGLE_FILES:
        if (path / name).is_file():
            return path / name
    return path


def _parse_documents(path: Path, kind: str | None) -> Documents:
    """Parses the JSON files that may hold the labels, or else the XML files. Other formats give nothing."""
    for suffix, kinds in _DOCUMENT_FORMATS.items():
        if kind not in (None, *kinds):
            continue
        parse = read_json_text if suffix == ".json" else read_xml
        if path.is_dir():
            files = _documents_in(path, suffix)
            if files:
                return {file: parse(file) for file in files}
        elif kind is not None or path.suffix.lower() == suffix:
            return {path: parse(path)}
    return {}


def _documents_in(folder: Path, suffix: str) -> list[Path]:
    """Lists a folder's own files with a suffix, or else those in its `annotations`, where tools pack them.

    Files in other subfolders count only if there is no text file, which would be YOLO's.
    """
    below = [file for file in files_below(folder, (suffix,)) if _may_hold_labels(file)]
    own = [file for file in below if file.parent == folder]
    if own:
        return own
    packed = [file for file in below if file.relative_to(folder).parts[0].lower() == "annotations"]
    if packed:
        return packed
    return [] if files_below(folder, (".txt",)) else below


def _may_hold_labels(file: Path) -> bool:
    return file.name not in _NO_LABELS and not file.name.endswith(companion.SUFFIX)


def _remove_unrelated(path: Path, documents: Documents) -> list[Path]:
    """Lists a folder's JSON files that hold no labels, and removes them from `documents`.

    If the folder has nothing else to read, they stay, so that the error can name one.
    """
    if not path.is_dir():
        return []
    unrelated = [file for file, content in documents.items() if _is_unrelated_json(content)]
    if not unrelated:
        return []
    if len(unrelated) < len(documents) or files_below(path, (".txt",)):
        for file in unrelated:
            del documents[file]
    return unrelated


def _is_unrelated_json(content: Any) -> bool:
    """Tells whether a document is a JSON object that is neither COCO nor OpenLABEL."""
    return isinstance(content, dict) and "openlabel" not in content and "annotations" not in content


def _detect_format(path: Path, documents: Documents) -> str:
    """Tells the format from the first document, or from the path if there is none."""
    if not documents:
        if path.is_dir():
            return "yolo"
        return "npy" if path.suffix.lower() == ".npy" else "mot"

    file, content = next(iter(documents.items()))
    if file.suffix.lower() == ".xml":
        if content.tag == "annotation":
            return "voc"
        if content.tag == "annotations":
            return "cvat"
        raise EvmillError(f"{file} is XML, but neither Pascal VOC's nor CVAT's. Export one of those.")
    if _is_unrelated_json(content):
        raise EvmillError(f"{file} is JSON, but has neither COCO's `annotations` nor `openlabel`. Export one of those.")
    if isinstance(content, dict) and "openlabel" in content:
        return "openlabel"
    return "coco"


def _read_documents(found: BoxFile, documents: Documents, classes: Classes, part: str | None) -> None:
    """Fills `found` from parsed JSON or XML. A missing key or a value of a wrong type becomes an error for the user."""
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
        message = f"{found.path} is no valid {found.format} file: {cause}."
        if found.boxes:
            message += f" The last box that could be read is at {found.boxes[-1].place}."
        raise EvmillError(message) from None


def _drop_empty(found: BoxFile) -> None:
    """Drops the boxes without an area. If most have none, the columns are not what they seem, which is an error."""
    empty = [box for box in found.boxes if not _has_area(box)]
    if not empty:
        return
    first = empty[0]
    if len(empty) > len(found.boxes) / 2:
        raise EvmillError(f"{first.place}: a box needs a width and a height above 0, but is {first.box}.")
    found.boxes = [box for box in found.boxes if _has_area(box)]
    found.notes.drop(found.path, len(empty), "boxes", f"width or height is not above 0, first at {first.place}")


def _has_area(box: FileBox) -> bool:
    _, _, width, height = box.box
    return width > 0 and height > 0
