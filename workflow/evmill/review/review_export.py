"""Writes a sequence's raw images and boxes for a labelling tool, and remembers what went out."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from evmill.artifacts.labels import Labels
from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import SeenPicture
from evmill.inputs.boxes.records import EDGE
from evmill.inputs.frames import images
from evmill.json_files import dump_json, read_json
from evmill.labels.table import BOX, FRAME_BOX, join
from evmill.layout import STATE, write_atomically
from evmill.outputs.plain_text import as_lines
from evmill.review.raw_view import RawView
from evmill.threads import read_ahead

REGION = "ignored"
"""The class name that an export gives to an ignored region which has no class."""


@dataclass(frozen=True)
class ReviewExport:
    """Describes a sequence's last export. A MOT file that comes back names neither the camera nor the images."""

    view: str
    seen: dict[int, SeenPicture]
    """The picture of each frame, in the order of the images."""

    def save(self, name: str) -> None:
        """Stores this in the clone's state folder, as the last export of the named sequence."""
        seen = [[frame, picture.as_json()] for frame, picture in self.seen.items()]
        content = {"format_version": 1, "view": self.view, "seen": seen}
        write_atomically(_path(name), dump_json(content, None))

    @classmethod
    def load(cls, name: str) -> Self | None:
        """Reads a sequence's last export, or gives None if none can be read."""
        try:
            content = read_json(_path(name))
            seen = {frame: SeenPicture.from_json(picture) for frame, picture in content["seen"]}
            return cls(content["view"], seen)
        except (OSError, ValueError, KeyError, TypeError, EvmillError):
            return None


def _path(name: str) -> Path:
    return STATE / "handouts" / f"{name}.json"


def write_export(raw: RawView, classes: list[str], folder: Path) -> int:
    """Writes a view's images, and its boxes as MOT and as COCO files, and returns the number of images."""
    frames = raw.frames.tolist()
    boxes = _raw_boxes(raw)
    image_names = _write_images(raw, frames, folder / "img1")

    classes = list(dict.fromkeys([*classes, *boxes["label"]]))
    boxes["category"] = [classes.index(label) + 1 for label in boxes["label"]]
    _write_mot(boxes, frames, classes, folder)
    coco = _coco(raw, boxes, image_names, classes)
    (folder / "coco.json").write_text(dump_json(coco, None), encoding="utf-8")

    ReviewExport(raw.view, raw.seen(frames)).save(raw.sequence.name)
    return len(frames)


def _write_images(raw: RawView, frames: list[int], folder: Path) -> dict[int, str]:
    """Writes frames as JPEG or event images as PNG into a new folder, and returns the files' names by frame."""
    folder.mkdir(parents=True)
    suffix = "jpg" if raw.view == "frame" else "png"
    names = {frame: f"evmill_{raw.view}_{frame:06d}.{suffix}" for frame in frames}
    decoded = read_ahead(raw.images(frames), threads=2)
    for frame, image in zip(frames, decoded, strict=True):
        data = images.encode(image, "jpeg") if raw.view == "frame" else images.sparse_png(image)
        (folder / names[frame]).write_bytes(data)
    return names


def _write_mot(boxes: pd.DataFrame, frames: list[int], classes: list[str], folder: Path) -> None:
    """Writes the boxes and the classes into gt/, and the same two files into cvat.zip."""
    (folder / "gt").mkdir()
    with zipfile.ZipFile(folder / "cvat.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        texts = {"gt/gt.txt": _mot_text(boxes, frames), "gt/labels.txt": as_lines(classes)}
        for file, text in texts.items():
            (folder / file).write_text(text, encoding="utf-8")
            archive.writestr(file, text)


def _coco(raw: RawView, boxes: pd.DataFrame, image_names: dict[int, str], classes: list[str]) -> dict[str, Any]:
    """Gives the content of coco.json. An image's id is its frame's number."""
    width, height = raw.size
    image_entries = []
    for frame, name in image_names.items():
        image_entries.append({"id": frame, "frame": frame, "file_name": name, "width": width, "height": height})
    return {
        "info": {"description": f"{raw.sequence.name}: model-labelled boxes, to be reviewed", "evmill_view": raw.view},
        "categories": [{"id": number, "name": label} for number, label in enumerate(classes, 1)],
        "images": image_entries,
        "annotations": [_annotation(number, box) for number, box in enumerate(boxes.itertuples(), 1)],
    }


def _raw_boxes(raw: RawView) -> pd.DataFrame:
    """Gives the objects and the ignored regions in raw pixels, with 0 on the image's edge."""
    labels = raw.sequence.stored(Labels)  # before the splits withhold any, and without evmill's own doubts
    objects = pd.DataFrame(labels.boxes.read()).assign(is_region=False)
    if raw.view == "frame":
        objects[BOX] = objects[FRAME_BOX].to_numpy()
    else:
        objects[BOX] = raw.from_grid(objects[BOX].to_numpy())
    objects["track_id"] = objects.groupby(["track_id", "label"]).ngroup() + 1  # in CVAT a track has one class

    regions = pd.DataFrame(labels.ignored.read()) if labels.ignored.exists() else raw.sequence.ignored.iloc[:0]
    regions = regions.assign(is_region=True, moving=False, track_id=-1, label=regions["label"].replace("", REGION))
    regions[BOX] = raw.from_grid(regions[BOX].to_numpy(float))

    boxes = join([objects, regions]).dropna(subset=BOX)
    boxes[["x", "y"]] += EDGE
    return boxes.round(dict.fromkeys(BOX, 2))


def _mot_text(boxes: pd.DataFrame, frames: list[int]) -> str:
    """Gives the lines of gt.txt. CVAT counts a task's images from 1, and takes the coordinates as they are."""
    image_numbers = {frame: number for number, frame in enumerate(frames, 1)}
    lines = []
    for box in boxes.itertuples():
        coordinates = f"{box.x},{box.y},{box.w},{box.h}"
        is_object = int(not box.is_region)
        lines.append(f"{image_numbers[box.frame]},{box.track_id},{coordinates},{is_object},{box.category},1\n")
    return "".join(lines)


def _annotation(number: int, box: Any) -> dict[str, Any]:
    """Converts a row of boxes to a COCO annotation. CVAT joins a box to its track only if it is a keyframe."""
    attributes = {} if box.is_region else {"track_id": box.track_id, "keyframe": True, "moving": bool(box.moving)}
    return {
        "id": number,
        "image_id": box.frame,
        "category_id": box.category,
        "bbox": [box.x, box.y, box.w, box.h],
        "area": box.w * box.h,
        "iscrowd": int(box.is_region),
        "segmentation": [],
        "attributes": attributes,
    }
