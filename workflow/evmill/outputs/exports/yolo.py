"""Writes Ultralytics' layout: images and labels by sequence, a list of images for each split, and data.yaml."""

from pathlib import Path
from typing import Any

from evmill.config.yaml_file import write_mapping
from evmill.dataset.splits import SPLITS
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.labels.masks.coding import decode, polygon
from evmill.outputs.exports.box_fields import corner_points
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.view import BoxRow, ExportView, image_stem, write

_LEAST_OUTLINE_POINTS = 4
"""A mask whose outline has fewer points is written as its box."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes a view's images, and a label file for each whose labels are not withheld."""
    view.write_images(out / "images", view.images(view.labelled))
    for frame in view.frames["frame"][view.frames["labelled"]].tolist():
        write(out / "labels" / f"{image_stem(view.sequence.name, frame)}.txt", label_text(view, frame))

    instants = view.labelled[["frame", "t_us"]].to_numpy().tolist()
    companion = Companion("grid", view.size, view.sequence.classes, instants)
    write(companion_path(out / "labels"), companion.text())
    return view.summary()


def write_index(index: Index, out: Path) -> None:
    """Writes each split's list of images, and the data.yaml that names those lists and the classes."""
    lines_of_split: dict[str, list[str]] = {split: [] for split in SPLITS}
    for part in index.split_images():
        for frame in part.frames:
            name = image_stem(part.view, frame) + part.summary["suffix"]
            lines_of_split[part.split].append(f"./sequences/{part.view}/images/{name}\n")

    content: dict[str, Any] = {}
    for split, lines in lines_of_split.items():
        write(out / f"{split}.txt", "".join(lines))
        content[split] = f"{split}.txt"
    content["names"] = dict(enumerate(index.classes))
    comment = "Boxes that nobody reviewed or imported are model-labelled."
    write_mapping(out / "data.yaml", content, comment, inline=False)


def label_text(view: ExportView, frame: int) -> str:
    """Gives a line for each box of a frame: its class, then its centre and its size as shares of the image.

    If the view has masks, every line has an outline instead, since Ultralytics takes no mix. It derives the boxes.
    """
    width, height = view.size
    lines = []
    for box in view.boxes_by_frame[frame]:
        pairs = _outline(view, box) if view.masks else _centre_and_size(box)
        shares = " ".join(f"{x / width:.6f} {y / height:.6f}" for x, y in pairs)
        lines.append(f"{view.sequence.classes.index(box.label)} {shares}\n")
    return "".join(lines)


def _centre_and_size(box: BoxRow) -> list[tuple[float, float]]:
    centre = (box.left + box.w / 2, box.top + box.h / 2)
    return [centre, (box.w, box.h)]


def _outline(view: ExportView, box: BoxRow) -> Any:
    """Gives x and y of the points around an object's mask, or of its box's corners if it has no usable mask."""
    rle = view.masks.get((box.frame, box.track_id))
    if rle is not None:
        points = polygon(decode(rle, view.size))
        if len(points) >= _LEAST_OUTLINE_POINTS:
            return points
    return corner_points(box.left, box.top, box.w, box.h)
