"""Ultralytics' layout: images and labels by sequence, a list of images for each split, and data.yaml."""

from pathlib import Path

from evmill.dataset.reader import Dataset
from evmill.dataset.splits import SPLITS
from evmill.exports.view import Choice, View, views_with_splits, write
from evmill.formats.text.yaml_file import write_mapping


def write_sequence(view: View, out: Path) -> None:
    view.write_images(out / "images")
    for frame in view.labelled["frame"].tolist():
        write(out / "labels" / f"{frame:06d}.txt", label_text(view, frame))


def label_text(view: View, frame: int) -> str:
    (width, height), classes = view.size, view.sequence.classes
    return "".join(
        f"{classes.index(box.label)} {(box.left + box.w / 2) / width:.6f} {(box.top + box.h / 2) / height:.6f} "
        f"{box.w / width:.6f} {box.h / height:.6f}\n"
        for box in view.boxes_by_frame[frame]
    )


def write_index(dataset: Dataset, choice: Choice, out: Path) -> None:
    lines: dict[str, list[str]] = {split: [] for split in SPLITS}
    for view, frames in views_with_splits(dataset, choice):
        for frame, split in zip(frames["frame"].tolist(), frames["split"], strict=True):
            lines[split].append(f"./sequences/{view.sequence.name}/images/{view.image_name(frame)}\n")
    for split, listed in lines.items():
        write(out / f"{split}.txt", "".join(listed))
    content = {**{split: f"{split}.txt" for split in SPLITS}, "names": dict(enumerate(dataset.classes))}
    write_mapping(
        out / "data.yaml", content, "Boxes that nobody reviewed or imported are model-labelled.", inline=False
    )
