"""MOTChallenge trees as TrackEval reads them, and TUMTraf EMOT's JSON beside them.

TrackEval scores class 1 alone, so `all-<split>` pools the classes, and each class has a tree of its own.
"""

from pathlib import Path
from typing import Any

from evmill.dataset.splits import SPLITS
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.inputs.boxes.records import MOT_EDGE
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.outputs.exports.coco import CocoFile, images_of
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.view import ExportView, Run, track_classes, write

# The seventh value is no score: TrackEval ignores a box unless it is 1.
_TARGET, _DISTRACTOR = "1,1", "0,8,1"


def write_sequence(view: ExportView, out: Path) -> Summary:
    """A run stands in the tree of each of the dataset's classes that it has."""
    runs = []
    for run in view.runs():
        name = f"{run.name}@right" if view.side == "right" else run.name
        for number, data in enumerate(view.images(run.frames, marks_regions=True), 1):
            write(out / f"all-{run.split}" / name / "img1" / f"{number:06d}{view.suffix}", data)
        _write_truth(view, run, None, out / f"all-{run.split}" / name)
        for label in sorted(set(view.boxes["label"][view.boxes["frame"].isin(run.frames["frame"])])):
            _write_truth(view, run, label, out / f"only_{_plain(label)}-{run.split}" / name)
        runs.append({"name": name, "split": run.split, "images": images_of(view, run.frames)})
    return {"runs": runs, "suffix": view.suffix}


def write_index(index: Index, out: Path) -> None:
    for tree in sorted(path for path in out.iterdir() if path.is_dir()):
        # TrackEval skips the first line, and reads the others as CSV.
        names = (f'"{path.name}"' if "," in path.name else path.name for path in sorted(tree.iterdir()))
        write(out / "seqmaps" / f"{tree.name}.txt", "name\n" + "".join(f"{name}\n" for name in names))
    files = {split: CocoFile(index.classes) for split in SPLITS}
    for summary in index.summaries.values():
        for run in summary["runs"]:
            folder, numbers = f"all-{run['split']}/{run['name']}/img1", range(1, len(run["images"]) + 1)
            paths = (f"{folder}/{number:06d}{summary['suffix']}" for number in numbers)
            files[run["split"]].add_video(run["name"], run["images"], paths)
    for split, file in files.items():
        write(out / "annotations" / f"{split}.json", file.text())


def _write_truth(view: ExportView, run: Run, label: str | None, folder: Path) -> None:
    """Of one class, or of all."""
    frames, rows = run.frames["frame"].tolist(), []
    spare_id = max(view.boxes["track_id"], default=0) + 1
    for number, frame in enumerate(frames, 1):
        boxes = [box for box in view.boxes_by_frame[frame] if label in (None, box.label)]
        regions = [region for region in view.regions_by_frame[frame] if label is None or region.label in (label, "")]
        rows += [_row(number, box.track_id, box, f"{_TARGET},{1 - box.occlusion:.3g}") for box in boxes]
        rows += [_row(number, track, region, _DISTRACTOR) for track, region in enumerate(regions, spare_id)]
    write(folder / "gt" / "gt.txt", "".join(rows))
    rate_hz = 1e6 / run.frames["t_us"].diff().median() if len(frames) > 1 else 1
    info = {"name": folder.name, "imDir": "img1", "frameRate": max(round(rate_hz), 1), "seqLength": len(frames)}
    info |= {"imWidth": view.size[0], "imHeight": view.size[1], "imExt": view.suffix}
    write(folder / "seqinfo.ini", "[Sequence]\n" + "".join(f"{key}={value}\n" for key, value in info.items()))
    tracks = {} if label else track_classes(view.boxes[view.boxes["frame"].isin(frames)])
    companion = Companion("grid", view.size, [label or CLASSLESS], list(enumerate(run.frames["t_us"], 1)), tracks)
    write(companion_path(folder / "gt" / "gt.txt"), companion.text())


def _row(number: int, track: int, box: Any, ending: str) -> str:
    return f"{number},{track},{box.x + MOT_EDGE:.2f},{box.y + MOT_EDGE:.2f},{box.w:.2f},{box.h:.2f},{ending}\n"


def _plain(label: str) -> str:
    return "".join(character if character.isalnum() else "_" for character in label)
