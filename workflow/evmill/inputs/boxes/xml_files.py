"""Reads labels in XML: Pascal VOC's file for each image, and CVAT's own formats for images and for video."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from evmill.arrays import Size
from evmill.config.yaml_file import read_text
from evmill.errors import EvmillError
from evmill.inputs.boxes.fields import is_set, role_of, split_attributes, stated_flag
from evmill.inputs.boxes.records import Box, BoxFile, FileBox, FileImage, ImageKey, image_name
from evmill.inputs.boxes.shapes import apply_rotation, box_around, box_from_corner

_MAX_BYTES = 1 << 29
"""A larger XML file is refused, since it is parsed whole and takes several times its size in memory."""
_DECLARATION_BYTES = 200
"""The XML declaration, which may name an encoding, is looked for in this many bytes at the start."""
_KNOWN_FIELDS = {
    *("moving", "track_id", "score", "ignore", "ignored"),
    *("iscrowd", "crowd", "rotation", "keyframe", "outside"),
}
"""The fields of a box that do not become attributes."""

_TextFields = dict[str, str | None]


def read_xml(path: Path) -> Element:
    """Parses an XML file. One that defines entities is refused, since those can expand without bound."""
    text = _decode(path).lstrip()
    if "<!ENTITY" in text:
        raise EvmillError(f"{path} defines XML entities, which no label file needs. Export it again.")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise EvmillError(f"{path}: not valid XML: {error}.") from None


def _decode(path: Path) -> str:
    """Gives a file's text, in the code page that it declares, or else as Unicode."""
    with path.open("rb") as file:
        head = file.read(_DECLARATION_BYTES)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", head)
    encoding = declared[1].decode() if declared else "utf-8"
    if encoding.lower().startswith("utf") or path.stat().st_size > _MAX_BYTES:
        return read_text(path, _MAX_BYTES)
    try:
        return path.read_bytes().decode(encoding)
    except (LookupError, UnicodeError):
        raise EvmillError(f"{path} is not in {encoding}, as it says. Save it as UTF-8.") from None


def read_voc(files: dict[Path, Element], found: BoxFile) -> None:
    """Fills `found` from parsed Pascal VOC files, whose corners count from `found.origin`.

    A file's own name tells its image, since its `filename` element often outlives a renaming.
    """
    unused: set[str] = set()
    for path, root in files.items():
        name = image_name(path.stem)
        if name in found.images:
            raise EvmillError(f"{path} and {found.images[name].place} label the same image. Remove one of them.")
        found.images[name] = FileImage(str(path), name, size=_size(root.find("size")))

        for number, entry in enumerate(root.findall("object"), 1):
            box = _voc_box(entry, found.origin)
            fields = _voc_fields(entry)
            label = _text(entry, "name")
            unused |= _add_box(found, FileBox(f"{path}, object {number}", name, -1, label, box), fields)
    found.leave_out_fields(unused)


def _voc_box(entry: Element, origin: int) -> Box:
    """Gives the box of an `object` element."""
    left = float(_text(entry, "bndbox/xmin"))
    top = float(_text(entry, "bndbox/ymin"))
    right = float(_text(entry, "bndbox/xmax"))
    bottom = float(_text(entry, "bndbox/ymax"))
    # Where the first pixel is 1, both corners are pixels of the box.
    width = right - left + origin
    height = bottom - top + origin
    return box_from_corner((left, top, width, height), origin)


def _voc_fields(entry: Element) -> _TextFields:
    """Gives the flags of an `object` element, and the attributes that CVAT adds to it."""
    fields = {key: entry.findtext(key) for key in ("difficult", "truncated", "occluded")}
    for attribute in entry.findall("attributes/attribute"):
        fields[_text(attribute, "name")] = attribute.findtext("value")
    return fields


def read_cvat(files: dict[Path, Element], found: BoxFile) -> None:
    """Fills `found` from parsed CVAT files, each of which lists either images or tracks."""
    found.first_number = 0
    unused: set[str] = set()
    for path, root in files.items():
        if len(root.findall("meta/project/tasks/task")) > 1:
            raise EvmillError(f"{path} holds the tasks of a whole project. Export one task.")
        if root.find("image") is None:
            unused |= _add_cvat_tracks(found, path, root)
        else:
            unused |= _add_cvat_images(found, path, root)
    found.leave_out_fields(unused)


def _add_cvat_images(found: BoxFile, path: Path, root: Element) -> set[str]:
    """Adds the images of a file with their shapes, and gives the names of the fields that are not used."""
    unused: set[str] = set()
    for image in root.findall("image"):
        name = image_name(image.attrib["name"])
        size = int(image.attrib["width"]), int(image.attrib["height"])
        place = f"{path}, image {name}"
        found.images[name] = FileImage(place, name, int(image.attrib["id"]), size)
        for shape in image:
            unused |= _add_cvat_shape(found, place, name, shape, track=None)
    return unused


def _add_cvat_tracks(found: BoxFile, path: Path, root: Element) -> set[str]:
    """Adds the frames and tracks of a video's file, and gives the names of the fields that are not used."""
    size = _size(root.find("meta//original_size"))
    frames = _task_frames(root)
    found.lists_empty_images = frames is not None
    for frame in frames or ():
        found.images[frame] = FileImage(f"{path}, frame {frame}", number=frame, size=size)

    unused: set[str] = set()
    for track in root.findall("track"):
        for shape in track:
            if is_set(shape.get("outside")):
                continue
            frame = int(shape.attrib["frame"])
            place = f"{path}, track {track.attrib['id']}, frame {frame}"
            found.images.setdefault(frame, FileImage(place, number=frame, size=size))
            unused |= _add_cvat_shape(found, place, frame, shape, track)
    return unused


def _task_frames(root: Element) -> range | None:
    """Gives the frames of the video that were labelled in CVAT, if the file says."""
    first = root.findtext("meta/*/start_frame")
    last = root.findtext("meta/*/stop_frame")
    if not first or not last:
        return None
    frame_filter = root.findtext("meta/*/frame_filter") or ""
    step = frame_filter.partition("step=")[2] or "1"
    return range(int(first), int(last) + 1, int(step))


def _add_cvat_shape(found: BoxFile, place: str, image: ImageKey, shape: Element, track: Element | None) -> set[str]:
    """Adds a box or a polygon, and gives the names of the fields that are not used. A track has its shapes' class."""
    if shape.tag == "box":
        box = box_around(shape.attrib[key] for key in ("xtl", "ytl", "xbr", "ybr"))
    elif shape.tag == "polygon":
        box = box_around(shape.attrib["points"].replace(";", ",").split(","))
        found.notes.repair(found.path, 1, "outlines", "a polygon became the box around it")
    else:
        found.notes.drop(found.path, 1, "shapes", f"a {shape.tag} is no box")
        return set()

    fields = {key: shape.get(key) for key in ("rotation", "occluded")}
    for attribute in shape.findall("attribute"):
        fields[attribute.attrib["name"]] = attribute.text
    if track is None:
        track_id = -1
        label = shape.attrib["label"]
    else:
        track_id = found.track_number(track.attrib["id"])
        label = track.attrib["label"]
    return _add_box(found, FileBox(place, image, track_id, label, box), fields)


def _add_box(found: BoxFile, box: FileBox, fields: _TextFields) -> set[str]:
    """Adds a box with what its fields say, and gives the names of those that are not used."""
    upright = apply_rotation(found, box.box, fields)
    track_id = box.track_id
    if track_id < 0:
        track_id = found.track_number(fields.get("track_id"))
    attributes, unused = split_attributes(fields, _KNOWN_FIELDS)
    found.add(
        box._replace(
            box=upright,
            track_id=track_id,
            confidence=float(fields.get("score") or 1),
            moving=stated_flag(fields.get("moving")),
            role=role_of(fields, crowd_flags=("iscrowd", "crowd"), ignore_flags=("ignore", "ignored")),
            attributes=attributes,
        )
    )
    return unused


def _text(element: Element, key: str) -> str:
    """Gives the text of a child element. It raises KeyError if there is no such child."""
    text = element.findtext(key)
    if text is None:
        raise KeyError(key)
    return text.strip()


def _size(element: Element | None) -> Size | None:
    """Gives the size in an element's `width` and `height`, or None if either is missing or 0."""
    if element is None:
        return None
    width = int(float(element.findtext("width") or 0))
    height = int(float(element.findtext("height") or 0))
    return (width, height) if width and height else None
