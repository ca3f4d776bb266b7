"""The TUMTraf Event layout, with its dialect of OpenLABEL: one file an image, and no track ids."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from evmill.exports.openlabel import centred
from evmill.exports.view import View, recoded, write
from evmill.storage.json_files import dump_json

_KINDS = {"rgb": "rgb", "event_image": "eb_transformed", "fused": "rgb_eb_combined"}


def write_sequence(view: View, out: Path) -> None:
    columns = view.sequence.image_table("triplets").columns
    for run in view.runs():
        folder = out / run.split
        if run.split == "test":  # the test set is kept apart by lighting
            folder /= "".join(c if c.isalnum() else "_" for c in view.sequence.tags.get("time", "day"))
        stems = [f"{view.sequence.name}_{_date(t_us)}" for t_us in run.frames["t_us"].tolist()]
        for column in (column for column in _KINDS if column in columns):
            for stem, data in zip(stems, view.images(run.frames, column), strict=True):
                write(folder / "images" / _KINDS[column] / f"{stem}.jpg", recoded(data, ".jpg"))
        for stem, frame in zip(stems, run.frames["frame"].tolist(), strict=True):
            boxes = view.boxes_by_frame[frame]
            write(folder / "OPENLabel_labels_rgb" / f"{stem}.json", _labels(frame, boxes))
            write(folder / "OPENLabel_labels_eb" / f"{stem}.json", _labels(frame, [box for box in boxes if box.moving]))


def _date(t_us: int) -> str:
    return (datetime.fromtimestamp(0, UTC) + timedelta(microseconds=t_us)).strftime("%Y%m%d-%H%M%S.%f")


def _labels(frame: int, boxes: list[Any]) -> str:
    objects = {}
    for number, box in enumerate(boxes):
        sensor = {"text": [{"name": "sensor_id", "val": "default_cam"}]}
        x, y, width, height = map(round, centred(box))
        bbox = {"name": "full_bbox", "val": [x, y, width, height], "attributes": sensor}
        kind = box.label.upper()
        objects[str(number)] = {"object_data": {"name": f"{kind}_{box.track_id}", "type": kind, "bbox": [bbox]}}
    metadata = {"schema_version": "1.0.0", "comment": "Boxes that nobody reviewed or imported are model-labelled."}
    return dump_json({"openlabel": {"metadata": metadata, "frames": {str(frame): {"objects": objects}}}}, None)
