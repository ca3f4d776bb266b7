"""ASAM OpenLABEL 1.0.0: one file for each sequence, beside its images."""

from pathlib import Path
from typing import Any

from evmill.dataset.reader import Dataset
from evmill.exports.view import Choice, View, provenance, views_with_splits, write
from evmill.storage.json_files import dump_json


def write_sequence(view: View, out: Path) -> None:
    view.write_images(out / "images")
    frames = {
        str(frame): {
            "frame_properties": {"timestamp": t_us, "streams": {"camera": {"uri": f"images/{view.image_name(frame)}"}}},
            "objects": {
                str(box.track_id): {"object_data": {"bbox": [_bbox(box)]}} for box in view.boxes_by_frame[frame]
            },
        }
        for frame, t_us in zip(view.labelled["frame"].tolist(), view.labelled["t_us"].tolist(), strict=True)
    }
    tracks = view.boxes.groupby("track_id").agg(label=("label", "first"), first=("frame", "min"), last=("frame", "max"))
    objects = {
        str(uid): {
            "name": f"{label}_{uid}",
            "type": label,
            "frame_intervals": [{"frame_start": first, "frame_end": last}],
        }
        for uid, label, first, last in tracks.itertuples()
    }
    camera = {
        "type": "camera",
        "description": f"{view.image_kind} images on the grid of the {view.sequence.calibration.grid_name}",
        "stream_properties": {"width_px": view.size[0], "height_px": view.size[1]},
    }
    comment = "Timestamps are microseconds. Each box says whether it is model-labelled, imported or reviewed."
    metadata = {"schema_version": "1.0.0", "name": view.sequence.name, "comment": comment}
    content = {"metadata": metadata, "streams": {"camera": camera}, "objects": objects, "frames": frames}
    write(out / "labels.json", dump_json({"openlabel": content}, None))


def write_index(dataset: Dataset, choice: Choice, out: Path) -> None:
    tables = [frames.assign(sequence=view.sequence.name) for view, frames in views_with_splits(dataset, choice)]
    rows = (table[["sequence", "frame", "split"]].to_csv(index=False, header=False) for table in tables)
    write(out / "splits.csv", "sequence,frame,split\n" + "".join(rows))


def centred(box: Any) -> list[float]:
    return [round(box.left + box.w / 2, 3), round(box.top + box.h / 2, 3), box.w, box.h]


def _bbox(box: Any) -> dict[str, Any]:
    attributes = {
        "num": {"confidence": round(box.confidence, 4)},
        "boolean": {"moving": bool(box.moving), "clipped": bool(box.clipped)},
        "text": {"source": box.source, "provenance": provenance(box.source)},
    }
    listed = {kind: [{"name": name, "val": val} for name, val in values.items()] for kind, values in attributes.items()}
    return {"name": "box", "val": centred(box), "attributes": listed}
