"""Ultralytics' layout: images and labels by sequence, a list of images for each split, and data.yaml."""

from pathlib import Path

from evmill.config.yaml_file import write_mapping
from evmill.dataset.splits import SPLITS
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.view import View, write


def write_sequence(view: View, out: Path) -> Summary:
    view.write_images(out / "images", view.images(view.labelled))
    for frame in view.labelled["frame"].tolist():
        write(out / "labels" / f"{frame:06d}.txt", label_text(view, frame))
    instants = view.labelled[["frame", "t_us"]].to_numpy().tolist()
    write(companion_path(out / "labels"), Companion("grid", view.size, view.sequence.classes, instants).text())
    return view.summary()


def label_text(view: View, frame: int) -> str:
    (width, height), classes = view.size, view.sequence.classes
    return "".join(
        f"{classes.index(box.label)} {(box.left + box.w / 2) / width:.6f} {(box.top + box.h / 2) / height:.6f} "
        f"{box.w / width:.6f} {box.h / height:.6f}\n"
        for box in view.boxes_by_frame[frame]
    )


def write_index(index: Index, out: Path) -> None:
    lines: dict[str, list[str]] = {split: [] for split in SPLITS}
    for name, summary, split, places in index.split_images():
        frames, suffix = summary["frames"], summary["suffix"]
        lines[split] += [f"./sequences/{name}/images/{frames[place]:06d}{suffix}\n" for place in places]
    for split, listed in lines.items():
        write(out / f"{split}.txt", "".join(listed))
    content = {**{split: f"{split}.txt" for split in SPLITS}, "names": dict(enumerate(index.classes))}
    write_mapping(
        out / "data.yaml", content, "Boxes that nobody reviewed or imported are model-labelled.", inline=False
    )
