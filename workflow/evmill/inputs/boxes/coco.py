"""Reads COCO's JSON, with the fields that CVAT, Detectron2 and the video datasets add, or a bare list of results."""

from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import ClassTable
from evmill.inputs.boxes.fields import DERIVED_FIELDS, is_set, role_of, split_attributes, stated_flag
from evmill.inputs.boxes.records import Box, BoxFile, FileBox, FileImage, ImageKey, drain, image_name
from evmill.inputs.boxes.shapes import apply_rotation, box_around, box_from_corner

_TRACK_FIELDS = ("track_id", "instance_id", "tracking_id", "object_id")
_SCORE_FIELDS = ("score", "conf", "confidence")
_KNOWN_FIELDS = {
    *("id", "image_id", "video_id", "category_id", "bbox", "bbox_mode", "area", "attributes"),
    *("iscrowd", "ignore", "ignored", "rotation", "outside", "keyframe", "moving"),
    *_TRACK_FIELDS,
    *_SCORE_FIELDS,
    *DERIVED_FIELDS,
}
"""The fields of an annotation that do not become attributes."""
_CORNER_MODES = ("0", "XYXY_ABS")
"""Detectron2's values of `bbox_mode` for left, top, right and bottom."""
_SIZE_MODES = ("1", "XYWH_ABS")
"""Detectron2's values of `bbox_mode` for COCO's own left, top, width and height."""

_ImageKeys = dict[tuple[Path, str], ImageKey]
"""Each image's key in `BoxFile.images`, by its file and its id."""


class _ListedImage(NamedTuple):
    """One entry of a file's `images`."""

    path: Path
    entry: dict[str, Any]
    image: FileImage

    @property
    def key(self) -> ImageKey:
        """Its stated frame, or else its name, which tells it from the other images of its video."""
        if "frame" in self.entry or self.image.name is None:
            return self.image.number or 0
        return self.image.name

    @property
    def folder(self) -> str:
        file_name = self.entry.get("file_name", "").replace("\\", "/")
        return str(PurePosixPath(file_name).parent)


def read_coco(files: dict[Path, Any], found: BoxFile, table: ClassTable) -> None:
    """Fills `found` from parsed COCO files, and empties their lists of annotations to save memory.

    `table` names the categories of a file that lists none.
    """
    documents = {}
    for path, content in files.items():
        documents[path] = {"annotations": content} if isinstance(content, list) else content

    image_keys = _add_images(found, documents)
    for document in documents.values():
        info = document.get("info")
        if isinstance(info, dict):
            found.view = info.get("evmill_view", found.view)

    unused: set[str] = set()
    for path, document in documents.items():
        unused |= _add_annotations(found, path, document, image_keys, table)
    found.leave_out_fields(unused)


def _add_images(found: BoxFile, documents: dict[Path, Any]) -> _ImageKeys:
    """Adds the images that the files list, and gives their keys."""
    listed = []
    for path, document in documents.items():
        for entry in document.get("images") or []:
            listed.append(_ListedImage(path, entry, _read_image(path, entry)))
    if listed and all("frame" in item.entry for item in listed):
        found.first_number = 0

    parts = _parts_of(listed, documents)
    has_parts = len(set(parts)) > 1
    keys: _ImageKeys = {}
    for item, part in zip(listed, parts, strict=True):
        key = f"{part}/{item.key}" if has_parts else item.key
        if key in found.images:
            twin = found.images[key]
            raise EvmillError(f"{item.image.place} and {twin.place} are the same image. Remove one of them.")
        found.images[key] = item.image._replace(part=part if has_parts else "")
        keys[item.path, str(item.entry["id"])] = key
    return keys


def _parts_of(listed: list[_ListedImage], documents: dict[Path, Any]) -> list[str]:
    """Gives the name of each image's video. If there is one video and its names repeat, the folders take that role."""
    video_names = {}
    for path, document in documents.items():
        for video in document.get("videos") or []:
            video_id = video["id"]
            video_names[path, video_id] = str(video.get("name") or video.get("file_name") or video_id)

    parts = []
    for item in listed:
        unnamed = str(item.entry.get("video_id", ""))
        parts.append(video_names.get((item.path, item.entry.get("video_id")), unnamed))

    distinct_keys = {item.key for item in listed}
    if len(set(parts)) == 1 and len(distinct_keys) < len(listed):
        return [item.folder for item in listed]
    return parts


def _read_image(path: Path, entry: dict[str, Any]) -> FileImage:
    """Reads one entry of a file's `images`."""
    name = image_name(entry["file_name"]) if entry.get("file_name") else None
    number = entry.get("frame", entry.get("frame_id"))
    place = f"{path}, image {entry['id']}"
    if number is None and name is None:
        return _image_from_id(place, entry["id"])._replace(size=_image_size(entry))
    if number is not None:
        number = int(number)
    return FileImage(place, name, number, _image_size(entry), t_us=entry.get("t_us"), id=entry["id"])


def _image_size(entry: dict[str, Any]) -> Size | None:
    if entry.get("width") and entry.get("height"):
        return int(entry["width"]), int(entry["height"])
    return None


def _image_from_id(place: str, image_id: Any) -> FileImage:
    """Describes an image of which only the id is known. A whole id is taken as its number, any other as its name."""
    if isinstance(image_id, int):
        return FileImage(place, number=image_id, id=image_id)
    return FileImage(place, image_name(str(image_id)), id=image_id)


def _add_annotations(
    found: BoxFile, path: Path, document: dict[str, Any], image_keys: _ImageKeys, table: ClassTable
) -> set[str]:
    """Adds the boxes of one file, and gives the names of the fields that are not used."""
    names = {str(category["id"]): str(category["name"]) for category in document.get("categories") or []}
    lists_images = bool(document.get("images"))
    found.categories |= names
    found.lists_empty_images &= lists_images

    unused: set[str] = set()
    for number, entry in enumerate(_take_annotations(document), 1):
        place = f"{path}, annotation {number}"
        image_id = entry["image_id"]
        category = str(entry["category_id"])
        is_image_unlisted = lists_images and (path, str(image_id)) not in image_keys
        if is_image_unlisted or (names and category not in names):
            raise EvmillError(f"{place}: its image or category is not listed in the file.")

        image = image_keys.get((path, str(image_id)), image_id)
        if image not in found.images:
            found.images[image] = _image_from_id(place, image_id)
        label = names.get(category, category)
        if table.names and not names:
            label = table.name(place, float(category))
        unused |= _add_box(found, place, image, label, entry)
    return unused


def _take_annotations(document: dict[str, Any]) -> Iterable[Any]:
    """Gives a file's annotations, and lets go of each once it is read."""
    annotations = document["annotations"]
    return drain(annotations) if isinstance(annotations, list) else annotations


def _add_box(found: BoxFile, place: str, image: ImageKey, label: str, entry: dict[str, Any]) -> set[str]:
    """Adds the box of one annotation, and gives the names of the fields that are not used."""
    fields = entry
    if isinstance(entry.get("attributes"), dict):  # CVAT keeps its own fields there
        fields = entry | entry["attributes"]
    attributes, unused = split_attributes(fields, _KNOWN_FIELDS)
    if is_set(fields.get("outside")):
        found.notes.drop(found.path, 1, "boxes", "`outside` says that the object has left the image", quiet=True)
        return unused

    box = apply_rotation(found, _read_box(found, place, fields), fields)
    area = fields.get("area")
    found.add(
        FileBox(
            place,
            image,
            track_id=found.track_number(_first_stated(fields, _TRACK_FIELDS, None)),
            label=label,
            box=box,
            confidence=float(_first_stated(fields, _SCORE_FIELDS, 1.0)),
            moving=stated_flag(fields.get("moving")),
            role=role_of(fields, crowd_flags=("iscrowd",), ignore_flags=("ignore", "ignored")),
            area=None if area is None else float(area),
            attributes=attributes,
        )
    )
    return unused


def _read_box(found: BoxFile, place: str, fields: dict[str, Any]) -> Box:
    """Gives an annotation's `bbox`, or else the box around its segmentation."""
    segmentation = fields.get("segmentation")
    if segmentation and not fields.get("bbox"):
        found.notes.repair(found.path, 1, "outlines", "a segmentation became the box around it")
        return _segmentation_box(segmentation)

    values = fields["bbox"]
    mode = str(fields.get("bbox_mode", 1))
    if len(values) != 4 or mode not in _CORNER_MODES + _SIZE_MODES:
        raise EvmillError(f"{place}: a COCO box is left, top, width and height in pixels, but this is {values}.")
    return box_around(values) if mode in _CORNER_MODES else box_from_corner(values)


def _segmentation_box(segmentation: Any) -> Box:
    """Gives the box around a list of polygons, or around a mask in run lengths."""
    if isinstance(segmentation, list):
        points = []
        for polygon in segmentation:
            points.extend(polygon)
        return box_around(points)

    from pycocotools import mask

    if isinstance(segmentation["counts"], list):
        segmentation = mask.frPyObjects(segmentation, *segmentation["size"])
    return box_from_corner(mask.toBbox(segmentation))


def _first_stated(fields: dict[str, Any], names: tuple[str, ...], default: Any) -> Any:
    """Gives the value of the first of these fields that has one."""
    for name in names:
        if fields.get(name) is not None:
            return fields[name]
    return default
