"""Pascal VOC's file for each image, and CVAT's own XML for images and for video."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from evmill.arrays import Size
from evmill.config.yaml_file import read_text
from evmill.errors import EvmillError
from evmill.inputs.boxes.records import (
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

_MAX_BYTES = 1 << 29
_KNOWN = {"moving", "track_id", "score", "ignore", "ignored", "iscrowd", "crowd", "rotation", "keyframe", "outside"}


def read_xml(path: Path) -> Element:
    text = _decoded(path).lstrip()
    if "<!ENTITY" in text:
        raise EvmillError(f"{path} defines XML entities, which no label file needs. Export it again.")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise EvmillError(f"{path}: not valid XML: {error}.") from None


def _decoded(path: Path) -> str:
    """A code page is taken where the file declares one."""
    with path.open("rb") as file:
        declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", file.read(200))
    if not declared or declared[1].lower().startswith(b"utf") or path.stat().st_size > _MAX_BYTES:
        return read_text(path, _MAX_BYTES)
    try:
        return path.read_bytes().decode(declared[1].decode())
    except (LookupError, UnicodeError):
        raise EvmillError(f"{path} is not in {declared[1].decode()}, as it says. Save it as UTF-8.") from None


def read_voc(files: dict[Path, Element], found: BoxFile) -> None:
    """A file's own name tells its image, since `filename` often outlives a renaming. Corners count from `origin`."""
    unused: set[str] = set()
    for path, root in files.items():
        name = image_name(path.stem)
        if name in found.images:
            raise EvmillError(f"{path} and {found.images[name].place} label the same image. Remove one of them.")
        found.images[name] = FileImage(str(path), name, size=_size(root.find("size")))
        for number, entry in enumerate(root.findall("object"), 1):
            left, top, right, bottom = (
                float(_text(entry, f"bndbox/{key}")) for key in ("xmin", "ymin", "xmax", "ymax")
            )
            # Where the first pixel is 1, both corners are pixels of the box.
            sides = right - left + found.origin, bottom - top + found.origin
            fields = {key: entry.findtext(key) for key in ("difficult", "truncated", "occluded")}
            fields |= {_text(item, "name"): item.findtext("value") for item in entry.findall("attributes/attribute")}
            box = FileBox(f"{path}, object {number}", name, -1, _text(entry, "name"), (0, 0, 0, 0))
            unused |= _add(found, box._replace(box=from_corner((left, top, *sides), found.origin)), fields)
    found.leave_out_fields(unused)


def read_cvat(files: dict[Path, Element], found: BoxFile) -> None:
    unused: set[str] = set()
    found.first_number = 0
    for path, root in files.items():
        if len(root.findall("meta/project/tasks/task")) > 1:
            raise EvmillError(f"{path} holds the tasks of a whole project. Export one task.")
        for image in root.findall("image"):
            name, size = image_name(image.attrib["name"]), (int(image.attrib["width"]), int(image.attrib["height"]))
            found.images[name] = FileImage(f"{path}, image {name}", name, int(image.attrib["id"]), size)
            for shape in image:
                unused |= _add_shape(found, f"{path}, image {name}", name, shape.attrib | {"id": ""}, shape)
        if root.find("image") is None:
            unused |= _read_tracks(path, root, found)
    found.leave_out_fields(unused)


def _read_tracks(path: Path, root: Element, found: BoxFile) -> set[str]:
    size, unused = _size(root.find("meta//original_size")), set()
    first, last = (root.findtext(f"meta/*/{key}") for key in ("start_frame", "stop_frame"))
    step = (root.findtext("meta/*/frame_filter") or "").partition("step=")[2] or "1"
    found.lists_empty_images = bool(first and last)
    if first and last:
        for frame in range(int(first), int(last) + 1, int(step)):
            found.images[frame] = FileImage(f"{path}, frame {frame}", number=frame, size=size)
    for track in root.findall("track"):
        for shape in track:
            if not is_set(shape.get("outside")):
                frame = int(shape.attrib["frame"])
                place = f"{path}, track {track.attrib['id']}, frame {frame}"
                found.images.setdefault(frame, FileImage(place, number=frame, size=size))
                unused |= _add_shape(found, place, frame, track.attrib, shape)
    return unused


def _add_shape(found: BoxFile, place: str, image: ImageKey, owner: dict[str, str], shape: Element) -> set[str]:
    if shape.tag == "box":
        box = around(shape.attrib[key] for key in ("xtl", "ytl", "xbr", "ybr"))
    elif shape.tag == "polygon":
        box = around(shape.attrib["points"].replace(";", ",").split(","))
        found.notes.repair(found.path, 1, "outlines", "a polygon became the box around it")
    else:
        found.notes.drop(found.path, 1, "shapes", f"a {shape.tag} is no box")
        return set()
    fields = {key: shape.get(key) for key in ("rotation", "occluded")}
    fields |= {item.attrib["name"]: item.text for item in shape.findall("attribute")}
    return _add(found, FileBox(place, image, found.track_number(owner["id"]), owner["label"], box), fields)


def _add(found: BoxFile, box: FileBox, fields: dict[str, str | None]) -> set[str]:
    """Returns the names of the fields that say something, and are not used."""
    if degrees := float(fields.get("rotation") or 0):
        box = box._replace(box=turned(box.box, math.radians(degrees)))
        found.notes.repair(found.path, 1, "boxes", "one with a `rotation` became the upright box around it")
    role: Role = "ignored" if is_set(fields.get("ignore")) or is_set(fields.get("ignored")) else "object"
    if is_set(fields.get("iscrowd")) or is_set(fields.get("crowd")):
        role = "crowd"
    track = box.track_id if box.track_id >= 0 else found.track_number(fields.get("track_id"))
    score, moving = float(fields.get("score") or 1), stated_flag(fields.get("moving"))
    attributes, unused = further_fields(fields, _KNOWN)
    found.add(box._replace(track_id=track, confidence=score, moving=moving, role=role, attributes=attributes))
    return unused


def _text(element: Element, key: str) -> str:
    if (text := element.findtext(key)) is None:
        raise KeyError(key)
    return text.strip()


def _size(element: Element | None) -> Size | None:
    if element is None:
        return None
    width, height = (int(float(element.findtext(key) or 0)) for key in ("width", "height"))
    return (width, height) if width and height else None
