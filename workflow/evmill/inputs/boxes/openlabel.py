"""ASAM OpenLABEL. The standard keeps a class with its object. TUMTraf keeps it in each frame, and has no track ids."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.records import (
    DERIVED,
    Box,
    BoxFile,
    FileBox,
    FileImage,
    ImageKey,
    Role,
    around,
    from_centre,
    further_fields,
    image_name,
    is_set,
    stated_flag,
)
from evmill.inputs.sniff import IMAGE_SUFFIXES

DONT_CARE = "DontCare"
_SHAPES = ("bbox", "rbbox", "poly2d")
_VALUES = ("num", "text", "boolean", "vec")
_KNOWN = {"confidence", "score", "moving", "track_id", "crowd", "iscrowd", "ignore", "exact", "sensor_id"}
_KNOWN |= {"class"}  # of a region


def read_openlabel(files: dict[Path, Any], found: BoxFile, camera: str | None) -> None:
    """Of boxes in several cameras, those of `camera` are read, or else those of the first."""
    roots = {path: content["openlabel"] for path, content in files.items()}
    cameras = Counter(
        shape["coordinate_system"]
        for root in roots.values()
        for frame in root.get("frames", {}).values()
        for entry in frame.get("objects", {}).values()
        for _, shape in _shapes(entry.get("object_data", {}))
        if "coordinate_system" in shape
    )
    if cameras and camera is not None and camera not in cameras:
        raise EvmillError(f"{found.path} has boxes in {', '.join(cameras)}, and none in {camera}.")
    camera = camera if camera in cameras else next(iter(cameras), None)
    for other in sorted(set(cameras) - {camera}):
        why = f"those of {camera} are read; choose with `part`"
        found.notes.leave_out(found.path, f"the boxes of {other}", why, cameras[other])
    ours = {root["metadata"].get("name") for root in roots.values() if "evmill_view" in root.get("metadata", {})}
    unused: set[str] = set()
    for path, root in roots.items():
        part = root["metadata"]["name"] if len(ours) > 1 else ""
        unused |= _read_file(path, root, found, camera, part, is_one_of_many=found.path.is_dir())
    found.leave_out_fields(unused)


def _read_file(
    path: Path, root: dict[str, Any], found: BoxFile, camera: str | None, part: str, is_one_of_many: bool
) -> set[str]:
    """Returns the names of what it does not use."""
    objects, frames, metadata = root.get("objects", {}), root.get("frames", {}), root.get("metadata", {})
    found.view = metadata.get("evmill_view", found.view)
    size, unused = _size(root, camera), set()
    is_named = is_one_of_many and len(frames) == 1
    found.first_number = 0 if found.view or not is_named else None
    for number, frame in frames.items():
        properties = frame.get("frame_properties", {})
        name = image_name(path.stem) if is_named else _image_in(properties, camera)
        plain: ImageKey = name if name and is_named else int(number)
        key = f"{part}/{plain}" if part else plain
        t_us = properties.get("timestamp") if found.view else None
        # A file for each image may call every frame 0.
        stated = None if is_named and not found.view else int(number)
        found.images[key] = FileImage(f"{path}, frame {number}", name, stated, size, t_us, part)
        for uid, entry in frame.get("objects", {}).items():
            place = f"{path}, frame {number}, object {uid}"
            unused |= _add_object(found, place, key, uid, objects, entry.get("object_data", {}), camera)
    fixed = sum(bool(list(_shapes(entry.get("object_data", {})))) for entry in objects.values())
    found.notes.drop(found.path, fixed, "boxes", "an object's box outside `frames` belongs to no image")
    return unused


def _add_object(
    found: BoxFile, place: str, image: ImageKey, uid: str, objects: Any, data: dict[str, Any], camera: str | None
) -> set[str]:
    unused = set(data) - {"name", "type", *_SHAPES, *_VALUES}
    shapes = [(kind, shape) for kind, shape in _shapes(data) if shape.get("coordinate_system", camera) == camera]
    if not shapes:
        return unused
    label = str(data["type"] if "type" in data else objects[uid]["type"])
    is_region = label.lower().replace("_", "") == DONT_CARE.lower()
    if not is_region:
        unused |= {str(shape.get("name", kind)) for kind, shape in shapes[1:]}
        shapes = shapes[:1]
    for kind, shape in shapes:
        fields = _values(objects.get(uid, {}).get("object_data", {})) | _values(data)
        fields |= _values(shape.get("attributes", {}))
        attributes, others = further_fields(fields, _KNOWN | DERIVED)
        unused |= others
        box = _box(found, kind, shape, fields.get("exact"))
        if box is None:
            continue
        role: Role = "ignored" if is_set(fields.get("ignore")) else "object"
        if is_region or is_set(fields.get("crowd")) or is_set(fields.get("iscrowd")):
            role = "crowd"
        track = -1 if is_region else found.track_number(fields.get("track_id", uid if uid in objects else None))
        score, moving = float(fields.get("confidence", fields.get("score", 1))), stated_flag(fields.get("moving"))
        name = str(fields.get("class", "")) if is_region else label
        found.add(FileBox(place, image, track, name, box, score, moving, role, attributes=attributes))
    return unused


def _box(found: BoxFile, kind: str, shape: dict[str, Any], exact: list[float] | None) -> Box | None:
    values = shape["val"]
    if kind == "bbox":
        # evmill adds the exact values to TUMTraf's whole ones. They hold until somebody moves the box.
        return from_centre(exact if exact and list(map(round, exact)) == values else values)
    if kind == "poly2d" and shape.get("mode", "MODE_POLY2D_ABSOLUTE") != "MODE_POLY2D_ABSOLUTE":
        found.notes.drop(found.path, 1, "outlines", f"the mode {shape['mode']} is not read")
        return None
    found.notes.repair(found.path, 1, "outlines", f"each {kind} became the upright box around it")
    return from_centre(values[:4], float(values[4])) if kind == "rbbox" else around(values)


def _shapes(data: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for kind in _SHAPES:
        yield from ((kind, shape) for shape in data.get(kind, []))


def _values(holder: dict[str, Any]) -> dict[str, Any]:
    return {entry.get("name", kind): entry["val"] for kind in _VALUES for entry in holder.get(kind, [])}


def _stream(streams: dict[str, Any], camera: str | None) -> dict[str, Any]:
    cameras = [stream for stream in streams.values() if stream.get("type", "camera") == "camera"]
    return streams.get(camera or "") or (cameras[0] if len(cameras) == 1 else {})


def _size(root: dict[str, Any], camera: str | None) -> Size | None:
    properties = _stream(root.get("streams", {}), camera).get("stream_properties", {})
    for holder in (properties, *properties.values()):
        if isinstance(holder, dict) and holder.get("width_px") and holder.get("height_px"):
            return int(holder["width_px"]), int(holder["height_px"])
    return None


def _image_in(properties: dict[str, Any], camera: str | None) -> str | None:
    uri = _stream(properties.get("streams", {}), camera).get("uri", "")
    return image_name(uri) if Path(uri).suffix.lower() in IMAGE_SUFFIXES else None
