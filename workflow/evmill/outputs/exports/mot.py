"""Writes MOTChallenge's trees as TrackEval reads them, and TUMTraf EMOT's JSON beside them.

TrackEval scores class 1 alone, so `all-<split>` pools the classes, and each class has a tree of its own.
"""

from pathlib import Path

from evmill.dataset.splits import SPLITS
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.inputs.boxes.records import MOT_EDGE
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.outputs.exports.box_fields import track_classes
from evmill.outputs.exports.coco import CocoFile, image_entries
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.view import BoxRow, ExportView, Run, write
from evmill.outputs.plain_text import with_underscores
from evmill.outputs.view_names import RIGHT_SUFFIX

_TARGET = "1,1"
"""An object's flag and class. The flag is no score: TrackEval ignores a box unless it is 1."""
_DISTRACTOR = "0,8,1"
"""The flag, the class and the visibility of a region to ignore. Class 8 is MOTChallenge's distractor."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes each run's images and truth into the pooled tree, and its truth into each of its classes' trees."""
    runs = []
    for run in view.runs():
        name = run.name + RIGHT_SUFFIX if view.side == "right" else run.name
        pooled = out / f"all-{run.split}" / name
        for number, data in enumerate(view.images(run.frames, marks_regions=True), 1):
            write(pooled / "img1" / f"{number:06d}{view.suffix}", data)

        _write_truth(view, run, None, pooled)
        for label in sorted(set(view.boxes_in(run.frames)["label"])):
            _write_truth(view, run, label, out / f"only_{with_underscores(label)}-{run.split}" / name)
        runs.append({"name": name, "split": run.split, "images": image_entries(view, run.frames)})
    return {"runs": runs, "suffix": view.suffix}


def write_index(index: Index, out: Path) -> None:
    """Writes each tree's list of runs, and EMOT's COCO file for each split."""
    trees = sorted(path for path in out.iterdir() if path.is_dir())
    for tree in trees:
        write(out / "seqmaps" / f"{tree.name}.txt", _seqmap(tree))

    files = {split: CocoFile(index.classes) for split in SPLITS}
    for summary in index.summaries.values():
        for run in summary["runs"]:
            folder = f"all-{run['split']}/{run['name']}/img1"
            numbers = range(1, len(run["images"]) + 1)
            paths = [f"{folder}/{number:06d}{summary['suffix']}" for number in numbers]
            files[run["split"]].add_video(run["name"], run["images"], paths)
    for split, file in files.items():
        write(out / "annotations" / f"{split}.json", file.text())


def _seqmap(tree: Path) -> str:
    """Lists a tree's runs. TrackEval skips the first line, and reads the others as CSV."""
    lines = ["name\n"]
    for folder in sorted(tree.iterdir()):
        cell = f'"{folder.name}"' if "," in folder.name else folder.name
        lines.append(f"{cell}\n")
    return "".join(lines)


def _write_truth(view: ExportView, run: Run, label: str | None, folder: Path) -> None:
    """Writes a run's gt.txt for one class, or for all if `label` is None, and the files that describe it."""
    truth = folder / "gt" / "gt.txt"
    write(truth, _truth_text(view, run, label))
    write(folder / "seqinfo.ini", _sequence_info(view, run, folder.name))

    tracks = {} if label else track_classes(view.boxes_in(run.frames))
    instants = list(enumerate(run.frames["t_us"], 1))
    companion = Companion("grid", view.size, [label or CLASSLESS], instants, tracks)
    write(companion_path(truth), companion.text())


def _truth_text(view: ExportView, run: Run, label: str | None) -> str:
    """Gives a line for each object and each region to ignore. The regions get track ids that no object has."""
    first_spare_id = max(view.boxes["track_id"], default=0) + 1
    lines = []
    for number, frame in enumerate(run.frames["frame"].tolist(), 1):
        boxes = view.boxes_by_frame[frame]
        regions = view.regions_by_frame[frame]
        if label is not None:
            boxes = [box for box in boxes if box.label == label]
            regions = [region for region in regions if region.label in (label, "")]

        for box in boxes:
            visibility = 1 - box.occlusion
            lines.append(f"{number},{box.track_id},{_box_fields(box)},{_TARGET},{visibility:.3g}\n")
        for track_id, region in enumerate(regions, first_spare_id):
            lines.append(f"{number},{track_id},{_box_fields(region)},{_DISTRACTOR}\n")
    return "".join(lines)


def _box_fields(box: BoxRow) -> str:
    """Gives a box's left, top, width and height in MOTChallenge's pixels, which have 1 on the image's edge."""
    left = box.x + MOT_EDGE
    top = box.y + MOT_EDGE
    return f"{left:.2f},{top:.2f},{box.w:.2f},{box.h:.2f}"


def _sequence_info(view: ExportView, run: Run, name: str) -> str:
    """Gives the text of a run's seqinfo.ini."""
    rate_hz = 1e6 / run.frames["t_us"].diff().median() if len(run.frames) > 1 else 1
    width, height = view.size
    info = {
        "name": name,
        "imDir": "img1",
        "frameRate": max(round(rate_hz), 1),
        "seqLength": len(run.frames),
        "imWidth": width,
        "imHeight": height,
        "imExt": view.suffix,
    }
    return "[Sequence]\n" + "".join(f"{key}={value}\n" for key, value in info.items())
