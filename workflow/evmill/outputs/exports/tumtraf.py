"""Writes the TUMTraf Event layout, with its dialect of OpenLABEL: one file an image, whole pixels, and no track ids."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from evmill.json_files import dump_json
from evmill.outputs.exports.openlabel import attributes, centred
from evmill.outputs.exports.view import BoxRow, ExportView, Run, recoded, write
from evmill.outputs.plain_text import with_underscores

_IMAGE_FOLDERS = {"rgb": "rgb", "event_image": "eb_transformed", "fused": "rgb_eb_combined"}
"""TUMTraf's folder for each column of the triplets' table."""


def write_sequence(view: ExportView, out: Path) -> None:
    """Writes each labelled sample's images and labels into its split's folder."""
    for run in view.runs():
        folder = out / run.split
        if run.split == "test":  # the test set is kept apart by lighting
            folder /= with_underscores(view.sequence.tags.get("time", "day"))
        _write_images(view, run, folder / "images")
        _write_labels(view, run, folder)


def _write_images(view: ExportView, run: Run, folder: Path) -> None:
    """Writes each kind of image that the sequence has."""
    columns = view.sequence.image_table("triplets").columns
    stems = [_stem(view, t_us) for t_us in run.frames["t_us"].tolist()]
    for column, subfolder in _IMAGE_FOLDERS.items():
        if column in columns:
            for data, stem in zip(view.images(run.frames, column), stems, strict=True):
                write(folder / subfolder / f"{stem}.jpg", recoded(data, ".jpg"))


def _write_labels(view: ExportView, run: Run, folder: Path) -> None:
    """Writes two files for each sample: all boxes for the frames, and the moving ones for the events."""
    for frame, t_us in zip(run.frames["frame"].tolist(), run.frames["t_us"].tolist(), strict=True):
        name = f"{_stem(view, t_us)}.json"
        boxes = view.boxes_by_frame[frame]
        moving = [box for box in boxes if box.moving]
        write(folder / "OPENLabel_labels_rgb" / name, _label_text(view, frame, t_us, boxes))
        write(folder / "OPENLabel_labels_eb" / name, _label_text(view, frame, t_us, moving))


def _stem(view: ExportView, t_us: int) -> str:
    """Names a sample's files by its view, and by its instant as a date counted from 1970."""
    date = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=t_us)
    return f"{view.sequence.name}_{date:%Y%m%d-%H%M%S.%f}"


def _label_text(view: ExportView, frame: int, t_us: int, boxes: list[BoxRow]) -> str:
    """Gives the OpenLABEL file of one image."""
    metadata = {
        "schema_version": "1.0.0",
        "name": view.sequence.name,
        "evmill_view": "grid",
        "comment": "Boxes that nobody reviewed or imported are model-labelled.",
    }
    objects = {str(number): {"object_data": _object(box)} for number, box in enumerate(boxes)}
    frames = {str(frame): {"frame_properties": {"timestamp": t_us}, "objects": objects}}
    return dump_json({"openlabel": {"metadata": metadata, "frames": frames}}, None)


def _object(box: BoxRow) -> dict[str, Any]:
    """Describes a box in whole pixels. What the dialect has no place for stands among its attributes."""
    exact = centred(box)
    bbox = {
        "name": "full_bbox",
        "val": [round(value) for value in exact],
        "attributes": attributes(
            text={"sensor_id": "default_cam"},
            num={"track_id": box.track_id, "confidence": round(box.confidence, 4)},
            boolean={"moving": bool(box.moving)},
            vec={"exact": exact},
        ),
    }
    object_type = box.label.upper()
    return {"name": f"{object_type}_{box.track_id}", "type": object_type, "bbox": [bbox]}
