"""Ultralytics' layout: images and labels by sequence, a list of images for each split, and data.yaml."""

from pathlib import Path
from typing import Any

from evmill.config.yaml_file import write_mapping
from evmill.dataset.splits import SPLITS
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.labels.masks.coding import decode, polygon
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.view import ExportView, image_stem, write


def write_sequence(view: ExportView, out: Path) -> Summary:
    view.write_images(out / "images", view.images(view.labelled))
    for frame in view.frames["frame"][view.frames["labelled"]].tolist():
        write(out / "labels" / f"{image_stem(view.sequence.name, frame)}.txt", label_text(view, frame))
    instants = view.labelled[["frame", "t_us"]].to_numpy().tolist()
    write(companion_path(out / "labels"), Companion("grid", view.size, view.sequence.classes, instants).text())
    return view.summary()


def label_text(view: ExportView, frame: int) -> str:
    """With masks, every row is an outline, since Ultralytics takes no mix. It gets its boxes from those."""
    rows = []
    for box in view.boxes_by_frame[frame]:
        points = _outline(view, box) if view.masks else [(box.left + box.w / 2, box.top + box.h / 2), (box.w, box.h)]
        shares = (f"{x / view.size[0]:.6f} {y / view.size[1]:.6f}" for x, y in points)
        rows.append(f"{view.sequence.classes.index(box.label)} {' '.join(shares)}\n")
    return "".join(rows)


def _outline(view: ExportView, box: Any) -> Any:
    rle = view.masks.get((box.frame, box.track_id))
    if rle is not None and len(points := polygon(decode(rle, view.size))) > 3:
        return points
    right, bottom = box.left + box.w, box.top + box.h
    return [(box.left, box.top), (right, box.top), (right, bottom), (box.left, bottom)]


def write_index(index: Index, out: Path) -> None:
    lines: dict[str, list[str]] = {split: [] for split in SPLITS}
    for name, summary, split, places in index.split_images():
        frames, suffix = summary["frames"], summary["suffix"]
        lines[split] += [f"./sequences/{name}/images/{image_stem(name, frames[place])}{suffix}\n" for place in places]
    for split, listed in lines.items():
        write(out / f"{split}.txt", "".join(listed))
    content = {**{split: f"{split}.txt" for split in SPLITS}, "names": dict(enumerate(index.classes))}
    write_mapping(
        out / "data.yaml", content, "Boxes that nobody reviewed or imported are model-labelled.", inline=False
    )
