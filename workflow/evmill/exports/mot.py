"""MOTChallenge trees as TrackEval reads them, and TUMTraf EMOT's JSON beside them.

TrackEval scores class 1 alone, so `all-<split>` pools the classes, and each class has a tree of its own.
"""

from pathlib import Path

from evmill.dataset.reader import Dataset
from evmill.dataset.splits import SPLITS
from evmill.exports.coco import CocoFile
from evmill.exports.view import Choice, Run, View, write
from evmill.formats.boxes.records import MOT_EDGE


def write_sequence(view: View, out: Path) -> None:
    for run in view.runs():
        name, frames = _name(view, run), run.frames["frame"].tolist()
        for number, data in enumerate(view.images(run.frames), 1):
            write(out / f"all-{run.split}" / name / "img1" / view.image_name(number), data)
        boxes = [(number, box) for number, frame in enumerate(frames, 1) for box in view.boxes_by_frame[frame]]
        rate_hz = 1e6 / run.frames["t_us"].diff().median() if len(frames) > 1 else 1
        info = {"name": name, "imDir": "img1", "frameRate": round(rate_hz), "seqLength": len(frames)}
        info |= {"imWidth": view.size[0], "imHeight": view.size[1], "imExt": view.suffix}
        for label in (None, *sorted({box.label for _, box in boxes})):
            folder = out / f"{'all' if label is None else 'only_' + _plain(label)}-{run.split}" / name
            # The seventh value is no score: TrackEval ignores a box unless it is 1.
            rows = (
                f"{number},{box.track_id},{box.x + MOT_EDGE:.2f},{box.y + MOT_EDGE:.2f},{box.w:.2f},{box.h:.2f},1,1,1\n"
                for number, box in boxes
                if label in (None, box.label)
            )
            write(folder / "gt" / "gt.txt", "".join(rows))
            write(folder / "seqinfo.ini", "[Sequence]\n" + "".join(f"{key}={value}\n" for key, value in info.items()))


def write_index(dataset: Dataset, choice: Choice, out: Path) -> None:
    for tree in sorted(out.iterdir()):
        # TrackEval skips the first line, and reads the others as CSV.
        names = (f'"{path.name}"' if "," in path.name else path.name for path in sorted(tree.iterdir()))
        write(out / "seqmaps" / f"{tree.name}.txt", "name\n" + "".join(f"{name}\n" for name in names))
    files = {split: CocoFile(dataset.classes) for split in SPLITS}
    for view in (View(sequence, choice) for sequence in dataset.views()):
        for run in view.runs() if view.is_possible else []:
            name, frames = _name(view, run), run.frames["frame"].tolist()
            images = (f"all-{run.split}/{name}/img1/{view.image_name(i + 1)}" for i in range(len(frames)))
            files[run.split].add_video(view, name, frames, images)
    for split, file in files.items():
        write(out / "annotations" / f"{split}.json", file.text())


def _name(view: View, run: Run) -> str:
    return run.name + "@right" * (view.side == "right")


def _plain(label: str) -> str:
    return "".join(character if character.isalnum() else "_" for character in label)
