"""COCO's JSON, with the fields that CVAT, Detectron2 and the video datasets add, or a bare list of results."""

import math
from pathlib import Path, PurePosixPath
from typing import Any

from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import ClassTable
from evmill.inputs.boxes.records import (
    DERIVED,
    Box,
    BoxFile,
    FileBox,
    FileImage,
    ImageKey,
    Role,
    around,
    from_corner,
    further_fields,
    image_name,
    is_set,
    stated_flag,
    turned,
)

_TRACK_KEYS = ("track_id", "instance_id", "tracking_id", "object_id")
_SCORE_KEYS = ("score", "conf", "confidence")
_KNOWN = {"id", "image_id", "video_id", "category_id", "bbox", "bbox_mode", "area", "attributes", "iscrowd", "ignore"}
_KNOWN |= {"ignored", "rotation", "outside", "keyframe", "moving", "provenance", *_TRACK_KEYS, *_SCORE_KEYS}


def read_coco(files: dict[Path, Any], found: BoxFile, table: ClassTable) -> None:
    """`table` names the categories of a file that lists none."""
    wholes = {path: {"annotations": item} if isinstance(item, list) else item for path, item in files.items()}
    keys = _add_images(wholes, found)
    unused: set[str] = set()
    for path, whole in wholes.items():
        names = {str(category["id"]): str(category["name"]) for category in whole.get("categories") or []}
        found.categories |= names
        found.lists_empty_images &= bool(whole.get("images"))
        for number, entry in enumerate(whole["annotations"], 1):
            place, image_id, category = f"{path}, annotation {number}", entry["image_id"], str(entry["category_id"])
            if (whole.get("images") and (path, str(image_id)) not in keys) or (names and category not in names):
                raise EvmillError(f"{place}: its image or category is not listed in the file.")
            image = keys.get((path, str(image_id)), image_id)
            if image not in found.images:
                found.images[image] = _bare_image(place, image_id)
            label = table.name(place, float(category)) if table.names and not names else names.get(category, category)
            fields = entry | _attributes(entry)
            attributes, others = further_fields(fields, _KNOWN | DERIVED)
            unused |= others
            _add_box(found, FileBox(place, image, -1, label, (0, 0, 0, 0), attributes=attributes), fields)
    found.leave_out_fields(unused)


def _add_images(wholes: dict[Path, Any], found: BoxFile) -> dict[tuple[Path, str], ImageKey]:
    """Returns each image's key, by its file and id."""
    entries = [(path, image) for path, whole in wholes.items() for image in whole.get("images") or []]
    images = [_image(path, image) for path, image in entries]
    plain = [_key(entry, image) for (_, entry), image in zip(entries, images, strict=True)]
    videos = {
        (path, video["id"]): str(video.get("name") or video.get("file_name") or video["id"])
        for path, whole in wholes.items()
        for video in whole.get("videos") or []
    }
    parts = [videos.get((path, entry.get("video_id")), str(entry.get("video_id", ""))) for path, entry in entries]
    if len(set(parts)) == 1 and len(set(plain)) < len(plain):
        parts = [str(PurePosixPath(entry.get("file_name", "").replace("\\", "/")).parent) for _, entry in entries]
    has_parts, keys = len(set(parts)) > 1, {}
    for (path, entry), image, key, part in zip(entries, images, plain, parts, strict=True):
        key = f"{part}/{key}" if has_parts else key
        if key in found.images:
            raise EvmillError(f"{image.place} and {found.images[key].place} are the same image. Remove one of them.")
        found.images[key] = image._replace(part=part if has_parts else "")
        keys[path, str(entry["id"])] = key
    if entries and all("frame" in entry for _, entry in entries):
        found.first_number = 0
    for whole in wholes.values():
        if isinstance(info := whole.get("info"), dict):
            found.view = info.get("evmill_view", found.view)
    return keys


def _image(path: Path, entry: dict[str, Any]) -> FileImage:
    name = image_name(entry["file_name"]) if entry.get("file_name") else None
    number = entry.get("frame", entry.get("frame_id"))
    if number is None and name is None:
        return _bare_image(f"{path}, image {entry['id']}", entry["id"])._replace(size=_size(entry))
    place = f"{path}, image {entry['id']}"
    return FileImage(
        place, name, None if number is None else int(number), _size(entry), entry.get("t_us"), "", entry["id"]
    )


def _size(entry: dict[str, Any]) -> tuple[int, int] | None:
    return (int(entry["width"]), int(entry["height"])) if entry.get("width") and entry.get("height") else None


def _bare_image(place: str, image_id: Any) -> FileImage:
    if isinstance(image_id, int):
        return FileImage(place, number=image_id, id=image_id)
    return FileImage(place, image_name(str(image_id)), id=image_id)


def _key(entry: dict[str, Any], image: FileImage) -> ImageKey:
    if "frame" in entry or image.name is None:
        return image.number or 0
    return image.name


def _attributes(entry: dict[str, Any]) -> dict[str, Any]:
    attributes = entry.get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def _add_box(found: BoxFile, entry: FileBox, fields: dict[str, Any]) -> None:
    if is_set(fields.get("outside")):
        found.notes.drop(found.path, 1, "boxes", "`outside` says that the object has left the image", quiet=True)
        return
    box = _box(found, entry.place, fields)
    if degrees := float(fields.get("rotation") or 0):
        box = turned(box, math.radians(degrees))
        found.notes.repair(found.path, 1, "boxes", "one with a `rotation` became the upright box around it")
    role: Role = "object"
    if is_set(fields.get("iscrowd")):
        role = "crowd"
    elif is_set(fields.get("ignore")) or is_set(fields.get("ignored")):
        role = "ignored"
    track = found.track_number(_first(fields, _TRACK_KEYS, None))
    score, area = float(_first(fields, _SCORE_KEYS, 1)), fields.get("area")
    moving = stated_flag(fields.get("moving"))
    entry = entry._replace(track_id=track, box=box, confidence=score, moving=moving, role=role)
    found.add(entry._replace(area=None if area is None else float(area)))


def _box(found: BoxFile, place: str, fields: dict[str, Any]) -> Box:
    outline = fields.get("segmentation")
    if outline and not fields.get("bbox"):
        found.notes.repair(found.path, 1, "outlines", "a segmentation became the box around it")
        if isinstance(outline, list):
            return around(value for polygon in outline for value in polygon)
        from pycocotools import mask

        packed = mask.frPyObjects(outline, *outline["size"]) if isinstance(outline["counts"], list) else outline
        return from_corner(mask.toBbox(packed))
    values, mode = fields["bbox"], str(fields.get("bbox_mode", 1))
    if len(values) != 4 or mode not in ("0", "1", "XYXY_ABS", "XYWH_ABS"):
        raise EvmillError(f"{place}: a COCO box is left, top, width and height in pixels, but this is {values}.")
    return around(values) if mode in ("0", "XYXY_ABS") else from_corner(values)


def _first(fields: dict[str, Any], keys: tuple[str, ...], default: Any) -> Any:
    return next((fields[key] for key in keys if fields.get(key) is not None), default)
