"""Reads ASAM OpenLABEL files.

The standard keeps a class with its object. TUMTraf keeps it in each frame, and has no track ids.
"""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.fields import DERIVED_FIELDS, role_of, split_attributes, stated_flag
from evmill.inputs.boxes.records import Box, BoxFile, FileBox, FileImage, ImageKey, image_name
from evmill.inputs.boxes.shapes import box_around, box_from_centre
from evmill.inputs.sniff import IMAGE_SUFFIXES

DONT_CARE = "DontCare"
"""The type of an object whose shapes are regions to ignore. A `class` value may limit a region to one class."""
_SHAPE_KINDS = ("bbox", "rbbox", "poly2d")
_VALUE_KINDS = ("num", "text", "boolean", "vec")
_KNOWN_FIELDS = {
    *("confidence", "score", "moving", "track_id", "crowd", "iscrowd", "ignore", "exact", "sensor_id", "class"),
    *DERIVED_FIELDS,
}
"""The values of an object that do not become attributes."""


class _LabelShape(NamedTuple):
    """One shape of an object."""

    kind: str
    """One of `_SHAPE_KINDS`."""
    content: dict[str, Any]


class _ObjectInFrame(NamedTuple):
    """One object's entry in one frame."""

    place: str
    image: ImageKey
    uid: str
    data: dict[str, Any]
    """Its `object_data` in this frame."""


def read_openlabel(files: dict[Path, Any], found: BoxFile, camera: str | None) -> None:
    """Fills `found` from parsed files. If several cameras have boxes, those of `camera` are read, or of the first."""
    roots = {path: content["openlabel"] for path, content in files.items()}
    camera = _choose_camera(found, list(roots.values()), camera)

    exported_sequences = set()
    for root in roots.values():
        if "evmill_view" in root.get("metadata", {}):
            exported_sequences.add(root["metadata"].get("name"))

    unused: set[str] = set()
    for path, root in roots.items():
        part = root["metadata"]["name"] if len(exported_sequences) > 1 else ""
        unused |= _add_file(found, path, root, camera, part)
    found.leave_out_fields(unused)


def _choose_camera(found: BoxFile, roots: list[dict[str, Any]], wanted: str | None) -> str | None:
    """Gives the camera whose boxes are read, and notes the others. It is None if no shape names a camera."""
    counts = Counter[str]()
    for root in roots:
        for frame in root.get("frames", {}).values():
            for entry in frame.get("objects", {}).values():
                counts.update(_cameras_of(entry))
    if not counts:
        return None
    if wanted is not None and wanted not in counts:
        raise EvmillError(f"{found.path} has boxes in {', '.join(counts)}, and none in {wanted}.")

    camera = wanted if wanted in counts else next(iter(counts))
    for other in sorted(set(counts) - {camera}):
        why = f"those of {camera} are read; choose with `part`"
        found.notes.leave_out(found.path, f"the boxes of {other}", why, counts[other])
    return camera


def _cameras_of(entry: dict[str, Any]) -> list[str]:
    """Gives the camera of each shape of an object that names one."""
    shapes = _shapes(entry.get("object_data", {}))
    return [shape.content["coordinate_system"] for shape in shapes if "coordinate_system" in shape.content]


def _add_file(found: BoxFile, path: Path, root: dict[str, Any], camera: str | None, part: str) -> set[str]:
    """Adds the frames of one file with their boxes, and gives the names of the fields that are not used."""
    objects = root.get("objects", {})
    frames = root.get("frames", {})
    found.view = root.get("metadata", {}).get("evmill_view", found.view)
    size = _image_size(root, camera)
    is_one_image = found.path.is_dir() and len(frames) == 1
    # Another tool's file for each image may call every frame 0.
    has_frame_numbers = bool(found.view) or not is_one_image
    found.first_number = 0 if has_frame_numbers else None

    unused: set[str] = set()
    for number, frame in frames.items():
        properties = frame.get("frame_properties", {})
        name = image_name(path.stem) if is_one_image else _image_name_in(properties, camera)
        key: ImageKey = name if name and is_one_image else int(number)
        if part:
            key = f"{part}/{key}"
        found.images[key] = FileImage(
            f"{path}, frame {number}",
            name,
            number=int(number) if has_frame_numbers else None,
            size=size,
            t_us=properties.get("timestamp") if found.view else None,
            part=part,
        )
        for uid, entry in frame.get("objects", {}).items():
            place = f"{path}, frame {number}, object {uid}"
            in_frame = _ObjectInFrame(place, key, uid, entry.get("object_data", {}))
            unused |= _add_object(found, in_frame, objects, camera)

    frameless = [entry for entry in objects.values() if _shapes(entry.get("object_data", {}))]
    found.notes.drop(found.path, len(frameless), "boxes", "an object's box outside `frames` belongs to no image")
    return unused


def _add_object(found: BoxFile, in_frame: _ObjectInFrame, objects: Any, camera: str | None) -> set[str]:
    """Adds an object's first shape, or all shapes of a region, and gives the names of what is not used.

    `objects` holds what the file says of each object outside its frames.
    """
    place, image, uid, data = in_frame
    unused = set(data) - {"name", "type", *_SHAPE_KINDS, *_VALUE_KINDS}
    shapes = [shape for shape in _shapes(data) if shape.content.get("coordinate_system", camera) == camera]
    if not shapes:
        return unused

    label = str(data["type"] if "type" in data else objects[uid]["type"])
    is_region = label.lower().replace("_", "") == DONT_CARE.lower()
    if not is_region:
        unused |= {str(shape.content.get("name", shape.kind)) for shape in shapes[1:]}
        shapes = shapes[:1]

    lasting_data = objects.get(uid, {}).get("object_data", {})
    for shape in shapes:
        fields = _values(lasting_data) | _values(data) | _values(shape.content.get("attributes", {}))
        attributes, unkept = split_attributes(fields, _KNOWN_FIELDS)
        unused |= unkept
        box = _read_box(found, shape, fields.get("exact"))
        if box is None:
            continue

        score = float(fields.get("confidence", fields.get("score", 1)))
        entry = FileBox(place, image, -1, label, box, score, stated_flag(fields.get("moving")), attributes=attributes)
        if is_region:
            found.add(entry._replace(label=str(fields.get("class", "")), role="crowd"))
        else:
            track = fields.get("track_id", uid if uid in objects else None)
            role = role_of(fields, crowd_flags=("crowd", "iscrowd"), ignore_flags=("ignore",))
            found.add(entry._replace(track_id=found.track_number(track), role=role))
    return unused


def _read_box(found: BoxFile, shape: _LabelShape, exact: list[float] | None) -> Box | None:
    """Gives the upright box of a shape, or None for an outline in a mode that is not read."""
    kind, content = shape
    values = content["val"]
    if kind == "bbox":
        # evmill adds the exact values to TUMTraf's whole ones. They hold until somebody moves the box.
        if exact and list(map(round, exact)) == values:
            return box_from_centre(exact)
        return box_from_centre(values)

    if kind == "poly2d" and content.get("mode", "MODE_POLY2D_ABSOLUTE") != "MODE_POLY2D_ABSOLUTE":
        found.notes.drop(found.path, 1, "outlines", f"the mode {content['mode']} is not read")
        return None
    found.notes.repair(found.path, 1, "outlines", f"each {kind} became the upright box around it")
    if kind == "rbbox":
        return box_from_centre(values[:4], turn_rad=float(values[4]))
    return box_around(values)


def _shapes(data: dict[str, Any]) -> list[_LabelShape]:
    """Lists the shapes in an `object_data`, boxes first."""
    shapes = []
    for kind in _SHAPE_KINDS:
        shapes += [_LabelShape(kind, content) for content in data.get(kind, [])]
    return shapes


def _values(holder: dict[str, Any]) -> dict[str, Any]:
    """Gives the values in an `object_data`, or in a shape's `attributes`, by name."""
    values = {}
    for kind in _VALUE_KINDS:
        for entry in holder.get(kind, []):
            name = entry.get("name", kind)
            values[name] = entry["val"]
    return values


def _camera_stream(streams: dict[str, Any], camera: str | None) -> dict[str, Any]:
    """Gives the stream that has the camera's name, or else the only camera's stream, or else an empty one."""
    cameras = [stream for stream in streams.values() if stream.get("type", "camera") == "camera"]
    named = streams.get(camera or "")
    if named:
        return named
    return cameras[0] if len(cameras) == 1 else {}


def _image_size(root: dict[str, Any], camera: str | None) -> Size | None:
    """Gives the size in a camera's `stream_properties`, or one level down, where its intrinsics are."""
    properties = _camera_stream(root.get("streams", {}), camera).get("stream_properties", {})
    for holder in (properties, *properties.values()):
        if isinstance(holder, dict) and holder.get("width_px") and holder.get("height_px"):
            return int(holder["width_px"]), int(holder["height_px"])
    return None


def _image_name_in(frame_properties: dict[str, Any], camera: str | None) -> str | None:
    """Gives the name of a frame's image, if the camera's stream points to an image file."""
    uri = _camera_stream(frame_properties.get("streams", {}), camera).get("uri", "")
    return image_name(uri) if Path(uri).suffix.lower() in IMAGE_SUFFIXES else None
