"""ASAM OpenLABEL 1.0.0: one file for each sequence, beside its whole images and the mask of what was labelled."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evmill.geometry.cuboids import rotation_of
from evmill.inputs.boxes.openlabel import DONT_CARE
from evmill.json_files import dump_json
from evmill.outputs.exports.blanking import mask_png
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.view import ExportView, attributes_of, provenance, write

_REGIONS_UID = "-1"


def write_sequence(view: ExportView, out: Path) -> Summary:
    view.write_images(out / "images", view.stored_images(view.labelled))
    uids, frames = _uids(view), {}
    for frame, t_us in zip(view.labelled["frame"].tolist(), view.labelled["t_us"].tolist(), strict=True):
        shapes = {uids[box.track_id, box.label]: _shapes(view, box) for box in view.boxes_by_frame[frame]}
        if regions := view.regions_by_frame[frame]:
            shapes[_REGIONS_UID] = {"bbox": [_region(number, region) for number, region in enumerate(regions)]}
        frames[str(frame)] = {
            "frame_properties": {"timestamp": t_us, "streams": {"camera": {"uri": f"images/{view.image_name(frame)}"}}},
            "objects": {uid: {"object_data": data} for uid, data in shapes.items()},
        }
    spans: dict[str, list[int]] = {}
    for frame, entry in frames.items():
        for uid in entry["objects"]:
            spans.setdefault(uid, []).append(int(frame))
    types = {uid: label for (_, label), uid in uids.items()} | {_REGIONS_UID: DONT_CARE}
    objects = {
        uid: {"name": f"{types[uid]}_{uid}", "type": types[uid], "frame_intervals": _intervals(numbers)}
        for uid, numbers in spans.items()
    }
    content = {"metadata": _metadata(view), "streams": {"camera": _camera(view, out)}, "objects": objects}
    content |= {"frames": frames, "frame_intervals": _intervals(map(int, frames))}
    if view.boxes_3d:
        content["coordinate_systems"] = {"camera": {"type": "sensor_cs", "parent": "", "children": []}}
    write(out / "labels.json", dump_json({"openlabel": content}, None))
    return view.summary()


def write_index(index: Index, out: Path) -> None:
    rows = [
        (name, summary["frames"][place], split)
        for name, summary, split, places in index.split_images()
        for place in places
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([("sequence", "frame", "split"), *sorted(rows)])
    write(out / "splits.csv", text.getvalue())


def centred(box: Any) -> list[float]:
    return [round(box.left + box.w / 2, 3), round(box.top + box.h / 2, 3), box.w, box.h]


def attributes(**kinds: dict[str, Any]) -> dict[str, Any]:
    return {kind: [{"name": name, "val": val} for name, val in values.items()] for kind, values in kinds.items()}


def _uids(view: ExportView) -> dict[tuple[int, str], str]:
    """An object has one type, so each further class of a track is an object of its own. `track_id` joins them."""
    uids: dict[tuple[int, str], str] = {}
    taken, last = set(), max(view.boxes["track_id"], default=0)
    for track, label in dict.fromkeys(zip(view.boxes["track_id"].tolist(), view.boxes["label"], strict=True)):
        if track in taken:
            last += 1
        uids[track, label] = str(last if track in taken else track)
        taken.add(track)
    return uids


def _intervals(frames: Iterable[int]) -> list[dict[str, int]]:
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


def _camera(view: ExportView, out: Path) -> dict[str, Any]:
    properties: dict[str, Any] = {"width_px": view.size[0], "height_px": view.size[1]}
    description = f"{view.image_kind} images on the grid of the {view.sequence.calibration.grid_name}"
    if view.unlabelled_area is not None:
        write(out / "mask.png", mask_png(~view.unlabelled_area))
        properties["labelled_mask"] = "mask.png"
        description += ". Where mask.png is black, nothing was labelled"
    return {"type": "camera", "description": description, "stream_properties": properties}


def _shapes(view: ExportView, box: Any) -> dict[str, Any]:
    values = attributes_of(box) | {"confidence": round(box.confidence, 4), "track_id": box.track_id}
    values |= {"moving": bool(box.moving), "clipped": bool(box.clipped)}
    values |= {"source": box.source, "provenance": provenance(box.source)}
    kinds: dict[str, dict[str, Any]] = {"num": {}, "boolean": {}, "text": {}}
    for name, value in values.items():
        kinds[{bool: "boolean", str: "text"}.get(type(value), "num")][name] = value
    shapes = {"bbox": [{"name": "box", "val": centred(box), "attributes": attributes(**kinds)}]}
    if cuboid := view.boxes_3d.get((box.frame, box.track_id)):
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_matrix(rotation_of(cuboid)).as_quat().round(6).tolist()
        numbers = [cuboid.x_m, cuboid.y_m, cuboid.z_m, *turn, cuboid.length_m, cuboid.width_m, cuboid.height_m]
        shapes["cuboid"] = [{"name": "cuboid", "val": numbers, "coordinate_system": "camera"}]
    return shapes


def _region(number: int, region: Any) -> dict[str, Any]:
    bbox = {"name": f"region{number}", "val": centred(region)}
    return bbox | {"attributes": attributes(text={"class": region.label})} if region.label else bbox
