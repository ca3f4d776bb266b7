"""COCO: one file for each split. Video and track fields follow the MOT-as-COCO files that ByteTrack reads."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from evmill.dataset.splits import SPLITS
from evmill.json_files import dump_json
from evmill.labels.masks.coding import area, as_coco
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.view import ExportView, attributes_of, image_stem, provenance, write

Image = dict[str, Any]
"""An entry of COCO's `images` without ids and file, and under `boxes` its annotations without ids."""


def images_of(view: ExportView, frames: pd.DataFrame) -> list[Image]:
    size = {"width": view.size[0], "height": view.size[1]}
    return [
        size | {"frame": frame, "t_us": t_us, "boxes": _boxes(view, frame)}
        for frame, t_us in zip(frames["frame"].tolist(), frames["t_us"].tolist(), strict=True)
    ]


def _boxes(view: ExportView, frame: int) -> list[dict[str, Any]]:
    def shape(box: Any, is_crowd: int) -> dict[str, Any]:
        place = {"bbox": [box.left, box.top, box.w, box.h], "area": round(box.w * box.h, 2)}
        return place | {"iscrowd": is_crowd, "label": box.label}

    def outline(box: Any) -> dict[str, Any]:
        if (rle := view.masks.get((frame, box.track_id))) is None:
            return {}
        return {"segmentation": as_coco(rle, view.size), "area": area(rle, view.size)}

    objects = [
        shape(box, 0)
        | outline(box)
        | {"track_id": box.track_id, "conf": round(box.confidence, 4), "moving": bool(box.moving)}
        | {"provenance": provenance(box.source), "attributes": attributes_of(box)}
        for box in view.boxes_by_frame[frame]
    ]
    annotations = objects + [shape(region, 1) | {"track_id": -1} for region in view.regions_by_frame[frame]]
    for entry in annotations if view.masks else ():  # pycocotools scores masks only if every annotation has one
        left, top, width, height = entry["bbox"]
        corners = [left, top, left + width, top, left + width, top + height, left, top + height]
        entry.setdefault("segmentation", [[round(value, 2) for value in corners]])
    return annotations


class CocoFile:
    def __init__(self, classes: list[str]) -> None:
        self._classes, self._tracks = classes, dict[tuple[int, int], int]()
        description = "Each annotation says whether it is model-labelled, imported or reviewed."
        self._content: dict[str, Any] = {
            "info": {"description": description, "evmill_view": "grid"},
            "categories": [{"id": number, "name": name} for number, name in enumerate(classes, 1)],
            **{key: [] for key in ("licenses", "videos", "images", "annotations")},
        }

    def add_video(self, name: str, entries: list[Image], files: Iterable[str]) -> None:
        videos, images = self._content["videos"], self._content["images"]
        videos.append({"id": len(videos) + 1, "file_name": name})
        for place, (entry, file) in enumerate(zip(entries, files, strict=True), 1):
            number = len(images) + 1
            image = {"id": number, "file_name": file} | entry | {"video_id": len(videos), "frame_id": place}
            image["prev_image_id"] = number - 1 if place > 1 else -1
            image["next_image_id"] = number + 1 if place < len(entries) else -1
            del image["boxes"]
            for box in entry["boxes"]:
                self._add_box(number, len(videos), dict(box))
            images.append(image)

    def _add_box(self, image_id: int, video_id: int, box: dict[str, Any]) -> None:
        """COCO has no crowd of every class, so such a region is written once for each."""
        annotations, label = self._content["annotations"], box.pop("label")
        if not box["iscrowd"]:
            box["track_id"] = self._tracks.setdefault((video_id, box["track_id"]), len(self._tracks) + 1)
        for name in [label] if label in self._classes else self._classes:
            ids = {"id": len(annotations) + 1, "image_id": image_id, "category_id": self._classes.index(name) + 1}
            annotations.append(ids | box)

    def text(self) -> str:
        return dump_json(self._content, None)


def write_sequence(view: ExportView, out: Path) -> Summary:
    view.write_images(out / "images", view.images(view.labelled, marks_regions=True))
    return view.summary() | {"images": images_of(view, view.labelled)}


def write_index(index: Index, out: Path) -> None:
    files = {split: CocoFile(index.classes) for split in SPLITS}
    for name, summary, split, places in index.split_images():
        images = [summary["images"][place] for place in places]
        paths = (f"sequences/{name}/images/{image_stem(name, image['frame'])}{summary['suffix']}" for image in images)
        files[split].add_video(name, images, paths)
    for split, file in files.items():
        write(out / f"{split}.json", file.text())
