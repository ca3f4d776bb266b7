"""COCO: one file for each split. Video and track fields follow the MOT-as-COCO files that ByteTrack reads."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evmill.dataset.reader import Dataset
from evmill.dataset.splits import SPLITS
from evmill.exports.view import Choice, View, provenance, views_with_splits, write
from evmill.storage.json_files import dump_json


class CocoFile:
    def __init__(self, classes: list[str]) -> None:
        self._classes, self._tracks = classes, dict[tuple[int, int], int]()
        self._content: dict[str, Any] = {
            "info": {"description": "Each annotation says whether it is model-labelled, imported or reviewed."},
            "categories": [{"id": number, "name": name} for number, name in enumerate(classes, 1)],
            **{key: [] for key in ("licenses", "videos", "images", "annotations")},
        }

    def add_video(self, view: View, name: str, frames: list[int], files: Iterable[str]) -> None:
        videos, images, annotations = (self._content[key] for key in ("videos", "images", "annotations"))
        videos.append({"id": len(videos) + 1, "file_name": name})
        for place, (frame, file) in enumerate(zip(frames, files, strict=True), 1):
            number = len(images) + 1
            neighbours = {"prev_image_id": number - 1 if place > 1 else -1}
            neighbours["next_image_id"] = number + 1 if place < len(frames) else -1
            image = {"id": number, "file_name": file, "width": view.size[0], "height": view.size[1], "frame": frame}
            images.append(image | {"video_id": len(videos), "frame_id": place} | neighbours)
            for box in view.boxes_by_frame[frame]:
                annotations.append(
                    {
                        "id": len(annotations) + 1,
                        "image_id": number,
                        "category_id": self._classes.index(box.label) + 1,
                        "bbox": [box.left, box.top, box.w, box.h],
                        "area": round(box.w * box.h, 2),
                        "iscrowd": 0,
                        "track_id": self._tracks.setdefault((len(videos), box.track_id), len(self._tracks) + 1),
                        "conf": round(box.confidence, 4),
                        "moving": bool(box.moving),
                        "provenance": provenance(box.source),
                    }
                )

    def text(self) -> str:
        return dump_json(self._content, None)


def write_sequence(view: View, out: Path) -> None:
    view.write_images(out / "images")


def write_index(dataset: Dataset, choice: Choice, out: Path) -> None:
    files = {split: CocoFile(dataset.classes) for split in SPLITS}
    for view, table in views_with_splits(dataset, choice):
        for split, part in table.groupby("split"):
            name, frames = view.sequence.name, part["frame"].tolist()
            files[split].add_video(
                view, name, frames, (f"sequences/{name}/images/{view.image_name(f)}" for f in frames)
            )
    for split, file in files.items():
        write(out / f"{split}.json", file.text())
