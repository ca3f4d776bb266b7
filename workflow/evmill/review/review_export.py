"""Writes a sequence's raw images and boxes for a labelling tool, and remembers what went out."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from evmill.artifacts.labels import Labels
from evmill.errors import EvmillError
from evmill.geometry.boxes import map_boxes
from evmill.inputs.boxes.corrections_file import SeenPicture
from evmill.inputs.boxes.records import EDGE
from evmill.inputs.frames import images
from evmill.json_files import dump_json, read_json
from evmill.labels.table import BOX, FRAME_BOX, join
from evmill.layout import STATE, write_atomically
from evmill.outputs.plain_text import as_lines
from evmill.review.raw_view import RawView

REGION = "ignored"
"""The class of a region that stands for any."""


@dataclass(frozen=True)
class ReviewExport:
    """A sequence's last export. A MOT file that comes back names neither the camera nor the images."""

    view: str
    seen: dict[int, SeenPicture]
    """By frame, in the order of the images."""

    def save(self, name: str) -> None:
        seen = [[frame, picture.as_json()] for frame, picture in self.seen.items()]
        write_atomically(_path(name), dump_json({"format_version": 1, "view": self.view, "seen": seen}, None))

    @classmethod
    def load(cls, name: str) -> Self | None:
        try:
            content = read_json(_path(name))
            return cls(content["view"], {frame: SeenPicture.from_json(picture) for frame, picture in content["seen"]})
        except (OSError, ValueError, KeyError, TypeError, EvmillError):
            return None


def _path(name: str) -> Path:
    return STATE / "handouts" / f"{name}.json"


def write_export(raw: RawView, classes: list[str], folder: Path) -> int:
    """Returns the number of images."""
    frames, boxes = raw.frames.tolist(), _raw_boxes(raw)
    names = [f"evmill_{raw.view}_{frame:06d}.{'jpg' if raw.view == 'frame' else 'png'}" for frame in frames]
    (folder / "img1").mkdir(parents=True)
    for name, image in zip(names, raw.images(frames), strict=True):
        data = images.encode(image, "jpeg") if raw.view == "frame" else images.sparse_png(image)
        (folder / "img1" / name).write_bytes(data)
    classes = list(dict.fromkeys([*classes, *boxes["label"]]))
    boxes["category"] = [classes.index(label) + 1 for label in boxes["label"]]
    (folder / "gt").mkdir()
    with zipfile.ZipFile(folder / "cvat.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file, text in {"gt/gt.txt": _mot_text(boxes, frames), "gt/labels.txt": as_lines(classes)}.items():
            (folder / file).write_text(text, encoding="utf-8")
            archive.writestr(file, text)
    size = {"width": raw.size[0], "height": raw.size[1]}
    content = {
        "info": {"description": f"{raw.sequence.name}: model-labelled boxes, to be reviewed", "evmill_view": raw.view},
        "categories": [{"id": number, "name": label} for number, label in enumerate(classes, 1)],
        "images": [{"id": f, "frame": f, "file_name": name} | size for f, name in zip(frames, names, strict=True)],
        "annotations": [_annotation(number, box) for number, box in enumerate(boxes.itertuples(), 1)],
    }
    (folder / "coco.json").write_text(dump_json(content, None), encoding="utf-8")
    ReviewExport(raw.view, raw.seen(frames)).save(raw.sequence.name)
    return len(frames)


def _raw_boxes(raw: RawView) -> pd.DataFrame:
    """Objects and ignored regions, with 0 on the raw image's edge. A change of class cuts a track, for CVAT."""
    sequence, calibration = raw.sequence, raw.sequence.calibration
    as_labelled = sequence.stored(Labels)  # before the splits withhold any, and without evmill's own doubts
    objects = pd.DataFrame(as_labelled.boxes.read()).assign(is_region=False)
    regions = pd.DataFrame(as_labelled.ignored.read()) if as_labelled.ignored.exists() else sequence.ignored.iloc[:0]
    regions = regions.assign(is_region=True, moving=False)
    if raw.view == "frame":
        objects[BOX] = objects[FRAME_BOX].to_numpy()
    else:
        objects[BOX] = map_boxes(calibration.grid_to_event, objects[BOX].to_numpy())
    to_raw = calibration.grid_to_frame if raw.view == "frame" else calibration.grid_to_event
    regions[BOX] = map_boxes(to_raw, regions[BOX].to_numpy(float))
    objects["track_id"] = objects.groupby(["track_id", "label"]).ngroup() + 1
    regions = regions.assign(track_id=-1, label=regions["label"].replace("", REGION))
    boxes = join([objects, regions]).dropna(subset=BOX)
    boxes[["x", "y"]] += EDGE
    return boxes.round(dict.fromkeys(BOX, 2))


def _mot_text(boxes: pd.DataFrame, frames: list[int]) -> str:
    """CVAT counts a task's images from 1, and takes the coordinates as they are."""
    places = {frame: place for place, frame in enumerate(frames, 1)}
    return "".join(
        f"{places[box.frame]},{box.track_id},{box.x},{box.y},{box.w},{box.h},"
        f"{int(not box.is_region)},{box.category},1\n"
        for box in boxes.itertuples()
    )


def _annotation(number: int, box: Any) -> dict[str, Any]:
    """CVAT joins a box to its track only if it is a keyframe."""
    attributes = {} if box.is_region else {"track_id": box.track_id, "keyframe": True, "moving": bool(box.moving)}
    entry = {"id": number, "image_id": box.frame, "category_id": box.category, "bbox": [box.x, box.y, box.w, box.h]}
    return entry | {"area": box.w * box.h, "iscrowd": int(box.is_region), "segmentation": [], "attributes": attributes}
