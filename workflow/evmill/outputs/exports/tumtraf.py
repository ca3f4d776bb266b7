"""The TUMTraf Event layout, with its dialect of OpenLABEL: one file an image, whole pixels, and no track ids."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from evmill.json_files import dump_json
from evmill.outputs.exports.openlabel import attributes, centred
from evmill.outputs.exports.view import ExportView, recoded, write

_KINDS = {"rgb": "rgb", "event_image": "eb_transformed", "fused": "rgb_eb_combined"}


def write_sequence(view: ExportView, out: Path) -> None:
    columns = view.sequence.image_table("triplets").columns
    for run in view.runs():
        folder, times_us = out / run.split, run.frames["t_us"].tolist()
        if run.split == "test":  # the test set is kept apart by lighting
            folder /= "".join(c if c.isalnum() else "_" for c in view.sequence.tags.get("time", "day"))
        stems = [f"{view.sequence.name}_{_date(t_us)}" for t_us in times_us]
        for column in (column for column in _KINDS if column in columns):
            for data, stem in zip(view.images(run.frames, column), stems, strict=True):
                write(folder / "images" / _KINDS[column] / f"{stem}.jpg", recoded(data, ".jpg"))
        for stem, frame, t_us in zip(stems, run.frames["frame"].tolist(), times_us, strict=True):
            boxes = view.boxes_by_frame[frame]
            for kind, chosen in (("rgb", boxes), ("eb", [box for box in boxes if box.moving])):
                write(folder / f"OPENLabel_labels_{kind}" / f"{stem}.json", _labels(view, frame, t_us, chosen))


def _date(t_us: int) -> str:
    return (datetime.fromtimestamp(0, UTC) + timedelta(microseconds=t_us)).strftime("%Y%m%d-%H%M%S.%f")


def _labels(view: ExportView, frame: int, t_us: int, boxes: list[Any]) -> str:
    """What the dialect has no place for stands among a box's attributes."""
    objects = {}
    for number, box in enumerate(boxes):
        listed = attributes(
            text={"sensor_id": "default_cam"},
            num={"track_id": box.track_id, "confidence": round(box.confidence, 4)},
            boolean={"moving": bool(box.moving)},
            vec={"exact": centred(box)},
        )
        bbox, kind = (
            {"name": "full_bbox", "val": list(map(round, centred(box))), "attributes": listed},
            box.label.upper(),
        )
        objects[str(number)] = {"object_data": {"name": f"{kind}_{box.track_id}", "type": kind, "bbox": [bbox]}}
    metadata = {"schema_version": "1.0.0", "name": view.sequence.name, "evmill_view": "grid"}
    metadata["comment"] = "Boxes that nobody reviewed or imported are model-labelled."
    frames = {str(frame): {"frame_properties": {"timestamp": t_us}, "objects": objects}}
    return dump_json({"openlabel": {"metadata": metadata, "frames": frames}}, None)
