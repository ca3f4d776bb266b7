"""Writes one COCO file for each split. Video and track fields follow the MOT-as-COCO files that ByteTrack reads."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from evmill.dataset.splits import SPLITS
from evmill.json_files import dump_json
from evmill.labels.masks.coding import area, as_coco
from evmill.outputs.exports.box_fields import attributes_of, corner_points, provenance
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.view import BoxRow, ExportView, image_stem, write

Annotation = dict[str, Any]
"""An entry of COCO's `annotations` without its ids, and with its class as `label`."""
ImageEntry = dict[str, Any]
"""An entry of COCO's `images` without its ids and its file, and with its annotations under `boxes`."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes a view's images. Their annotations go into the summary, since a split's file spans sequences."""
    view.write_images(out / "images", view.images(view.labelled, marks_regions=True))
    return view.summary() | {"images": image_entries(view, view.labelled)}


def write_index(index: Index, out: Path) -> None:
    """Writes each split's file, in which each view is a video."""
    files = {split: CocoFile(index.classes) for split in SPLITS}
    for part in index.split_images():
        entries = [part.summary["images"][position] for position in part.positions]
        suffix = part.summary["suffix"]
        paths = [f"sequences/{part.view}/images/{image_stem(part.view, frame)}{suffix}" for frame in part.frames]
        files[part.split].add_video(part.view, entries, paths)
    for split, file in files.items():
        write(out / f"{split}.json", file.text())


def image_entries(view: ExportView, frames: pd.DataFrame) -> list[ImageEntry]:
    """Describes these frames and their boxes, as far as that does not depend on other sequences."""
    width, height = view.size
    entries = []
    for frame, t_us in zip(frames["frame"].tolist(), frames["t_us"].tolist(), strict=True):
        annotations = _annotations(view, frame)
        entries.append({"width": width, "height": height, "frame": frame, "t_us": t_us, "boxes": annotations})
    return entries


class CocoFile:
    """Collects videos into one COCO file, and numbers their images, annotations and tracks from 1."""

    def __init__(self, classes: list[str]) -> None:
        self._classes = classes
        self._videos: list[dict[str, Any]] = []
        self._images: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []
        self._track_ids: dict[tuple[int, int], int] = {}
        """The file's id for each video's id and track."""

    def add_video(self, name: str, entries: list[ImageEntry], paths: Iterable[str]) -> None:
        """Adds a video's images, in the order of time, with the path of each one's file."""
        video_id = len(self._videos) + 1
        self._videos.append({"id": video_id, "file_name": name})

        for frame_id, (entry, path) in enumerate(zip(entries, paths, strict=True), 1):
            image_id = len(self._images) + 1
            image = {
                "id": image_id,
                "file_name": path,
                **entry,
                "video_id": video_id,
                "frame_id": frame_id,
                "prev_image_id": image_id - 1 if frame_id > 1 else -1,
                "next_image_id": image_id + 1 if frame_id < len(entries) else -1,
            }
            del image["boxes"]
            self._images.append(image)
            for annotation in entry["boxes"]:
                self._add_annotation(image_id, video_id, annotation)

    def text(self) -> str:
        """Gives the file as JSON."""
        description = "Each annotation says whether it is model-labelled, imported or reviewed."
        content = {
            "info": {"description": description, "evmill_view": "grid"},
            "categories": [{"id": number, "name": name} for number, name in enumerate(self._classes, 1)],
            "licenses": [],
            "videos": self._videos,
            "images": self._images,
            "annotations": self._annotations,
        }
        return dump_json(content, None)

    def _add_annotation(self, image_id: int, video_id: int, annotation: Annotation) -> None:
        """Adds a box with its ids. COCO has no crowd of every class, so such a region is added once for each."""
        fields = dict(annotation)
        label = fields.pop("label")
        if not fields["iscrowd"]:
            track = (video_id, fields["track_id"])
            fields["track_id"] = self._track_ids.setdefault(track, len(self._track_ids) + 1)

        labels = [label] if label in self._classes else self._classes
        for name in labels:
            ids = {"id": len(self._annotations) + 1, "image_id": image_id, "category_id": self._classes.index(name) + 1}
            self._annotations.append(ids | fields)


def _annotations(view: ExportView, frame: int) -> list[Annotation]:
    """Gives a frame's objects, and then its regions to ignore as crowds."""
    annotations = [_object(view, box) for box in view.boxes_by_frame[frame]]
    for region in view.regions_by_frame[frame]:
        annotations.append(_plain_box(region, is_crowd=True) | {"track_id": -1})

    if view.masks:  # pycocotools scores masks only if every annotation has one
        for annotation in annotations:
            if "segmentation" not in annotation:
                annotation["segmentation"] = [_as_polygon(annotation["bbox"])]
    return annotations


def _plain_box(box: BoxRow, is_crowd: bool) -> Annotation:
    """Gives the fields that an object and a crowd both have."""
    return {
        "bbox": [box.left, box.top, box.w, box.h],
        "area": round(box.w * box.h, 2),
        "iscrowd": int(is_crowd),
        "label": box.label,
    }


def _object(view: ExportView, box: BoxRow) -> Annotation:
    """Describes an object. One with a mask has that mask's area."""
    annotation = _plain_box(box, is_crowd=False)
    rle = view.masks.get((box.frame, box.track_id))
    if rle is not None:
        annotation["segmentation"] = as_coco(rle, view.size)
        annotation["area"] = area(rle, view.size)
    return annotation | {
        "track_id": box.track_id,
        "conf": round(box.confidence, 4),
        "moving": bool(box.moving),
        "provenance": provenance(box.source),
        "attributes": attributes_of(box),
    }


def _as_polygon(bbox: list[float]) -> list[float]:
    """Gives a box as COCO's polygon, which lists x and y of each corner in turn."""
    polygon = []
    for x, y in corner_points(*bbox):
        polygon += [round(x, 2), round(y, 2)]
    return polygon
