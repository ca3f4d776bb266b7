"""Writes ASAM OpenLABEL 1.0.0: one file for each sequence, beside its whole images and a mask of what was labelled."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evmill.geometry.cuboids import rotation_of
from evmill.inputs.boxes.openlabel import DONT_CARE
from evmill.json_files import dump_json
from evmill.outputs.exports.blanking import mask_png
from evmill.outputs.exports.box_fields import attributes_of, provenance
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.view import BoxRow, ExportView, write

_REGIONS_UID = "-1"
"""All regions to ignore belong to the one object with this id."""
_MASK = "mask.png"

Uids = dict[tuple[int, str], str]
"""The id of the object for each track and class."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes a view's images, its labels.json, and a mask if a part of the images was not labelled."""
    view.write_images(out / "images", view.stored_images(view.labelled))
    if view.unlabelled_area is not None:
        write(out / _MASK, mask_png(~view.unlabelled_area))

    uids = _uids(view)
    frames = {}
    for frame, t_us in zip(view.labelled["frame"].tolist(), view.labelled["t_us"].tolist(), strict=True):
        frames[str(frame)] = _frame_entry(view, frame, t_us, uids)

    content = {
        "metadata": _metadata(view),
        "streams": {"camera": _camera(view)},
        "objects": _objects(frames, uids),
        "frames": frames,
        "frame_intervals": _intervals(map(int, frames)),
    }
    if view.boxes_3d:
        content["coordinate_systems"] = {"camera": {"type": "sensor_cs", "parent": "", "children": []}}
    write(out / "labels.json", dump_json({"openlabel": content}, None))
    return view.summary()


def write_index(index: Index, out: Path) -> None:
    """Writes splits.csv, which has the split of each exported image."""
    rows = []
    for part in index.split_images():
        rows += [(part.view, frame, part.split) for frame in part.frames]

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("sequence", "frame", "split"))
    writer.writerows(sorted(rows))
    write(out / "splits.csv", text.getvalue())


def centred(box: BoxRow) -> list[float]:
    """Gives a box as OpenLABEL has it: x and y of its centre, its width and its height."""
    return [round(box.left + box.w / 2, 3), round(box.top + box.h / 2, 3), box.w, box.h]


def attributes(**by_type: dict[str, Any]) -> dict[str, Any]:
    """Lists named values as OpenLABEL's attributes. Each keyword is one of its types, such as `num` or `text`."""
    listed = {}
    for value_type, values in by_type.items():
        listed[value_type] = [{"name": name, "val": value} for name, value in values.items()]
    return listed


def _uids(view: ExportView) -> Uids:
    """Gives each track an object with the track's id.

    An object has one type, so each further class of a track is an object of its own. `track_id` joins them.
    """
    tracks_and_labels = zip(view.boxes["track_id"].tolist(), view.boxes["label"], strict=True)
    spare_id = max(view.boxes["track_id"], default=0) + 1
    seen_tracks = set()
    uids: Uids = {}
    for track, label in dict.fromkeys(tracks_and_labels):
        if track in seen_tracks:
            uids[track, label] = str(spare_id)
            spare_id += 1
        else:
            uids[track, label] = str(track)
            seen_tracks.add(track)
    return uids


def _frame_entry(view: ExportView, frame: int, t_us: int, uids: Uids) -> dict[str, Any]:
    """Describes a frame: its instant, its image, and the shapes of its objects and its regions to ignore."""
    objects = {}
    for box in view.boxes_by_frame[frame]:
        objects[uids[box.track_id, box.label]] = {"object_data": _shapes(view, box)}
    if regions := view.regions_by_frame[frame]:
        boxes = [_region(number, region) for number, region in enumerate(regions)]
        objects[_REGIONS_UID] = {"object_data": {"bbox": boxes}}

    streams = {"camera": {"uri": f"images/{view.image_name(frame)}"}}
    return {"frame_properties": {"timestamp": t_us, "streams": streams}, "objects": objects}


def _objects(frames: dict[str, dict[str, Any]], uids: Uids) -> dict[str, Any]:
    """Describes each object that these frames show, with its type and the frames that it is in."""
    frames_of: dict[str, list[int]] = {}
    for frame, entry in frames.items():
        for uid in entry["objects"]:
            frames_of.setdefault(uid, []).append(int(frame))

    type_of = {uid: label for (_, label), uid in uids.items()}
    type_of[_REGIONS_UID] = DONT_CARE
    return {
        uid: {"name": f"{type_of[uid]}_{uid}", "type": type_of[uid], "frame_intervals": _intervals(numbers)}
        for uid, numbers in frames_of.items()
    }


def _intervals(frames: Iterable[int]) -> list[dict[str, int]]:
    """Joins rising frame numbers into intervals, each of which includes its end."""
    intervals: list[dict[str, int]] = []
    for frame in frames:
        if intervals and intervals[-1]["frame_end"] == frame - 1:
            intervals[-1]["frame_end"] = frame
        else:
            intervals.append({"frame_start": frame, "frame_end": frame})
    return intervals


def _metadata(view: ExportView) -> dict[str, str]:
    comment = "Timestamps are microseconds. Each box says whether it is model-labelled, imported or reviewed."
    return {"schema_version": "1.0.0", "name": view.sequence.name, "comment": comment, "evmill_view": "grid"}


def _camera(view: ExportView) -> dict[str, Any]:
    """Describes the stream of images, and names its mask if it has one."""
    width, height = view.size
    properties: dict[str, Any] = {"width_px": width, "height_px": height}
    description = f"{view.image_kind} images on the grid of the {view.sequence.calibration.grid_name}"
    if view.unlabelled_area is not None:
        properties["labelled_mask"] = _MASK
        description += f". Where {_MASK} is black, nothing was labelled"
    return {"type": "camera", "description": description, "stream_properties": properties}


def _shapes(view: ExportView, box: BoxRow) -> dict[str, Any]:
    """Gives an object's box in one frame, and its 3D box if it has one."""
    shapes = {"bbox": [{"name": "box", "val": centred(box), "attributes": _box_attributes(box)}]}
    if cuboid := view.boxes_3d.get((box.frame, box.track_id)):
        shapes["cuboid"] = [{"name": "cuboid", "val": _cuboid_values(cuboid), "coordinate_system": "camera"}]
    return shapes


def _box_attributes(box: BoxRow) -> dict[str, Any]:
    """Lists all that is known of a box, sorted into OpenLABEL's types."""
    values = attributes_of(box) | {
        "confidence": round(box.confidence, 4),
        "track_id": box.track_id,
        "moving": bool(box.moving),
        "clipped": bool(box.clipped),
        "source": box.source,
        "provenance": provenance(box.source),
    }
    by_type: dict[str, dict[str, Any]] = {"num": {}, "boolean": {}, "text": {}}
    for name, value in values.items():
        if isinstance(value, bool):
            by_type["boolean"][name] = value
        elif isinstance(value, str):
            by_type["text"][name] = value
        else:
            by_type["num"][name] = value
    return attributes(**by_type)


def _cuboid_values(cuboid: Any) -> list[float]:
    """Gives a 3D box's centre in metres, its rotation as a quaternion x, y, z, w, and its size in metres."""
    from scipy.spatial.transform import Rotation

    quaternion = Rotation.from_matrix(rotation_of(cuboid)).as_quat().round(6).tolist()
    return [cuboid.x_m, cuboid.y_m, cuboid.z_m, *quaternion, cuboid.length_m, cuboid.width_m, cuboid.height_m]


def _region(number: int, region: BoxRow) -> dict[str, Any]:
    """Gives the box of a region to ignore, with its class unless it stands for every class."""
    bbox: dict[str, Any] = {"name": f"region{number}", "val": centred(region)}
    if region.label:
        bbox["attributes"] = attributes(text={"class": region.label})
    return bbox
