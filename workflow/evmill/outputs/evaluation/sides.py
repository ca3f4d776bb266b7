"""One side of a comparison: the boxes of a project, a label file or a folder of them, by sequence."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from evmill.arrays import Size
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.box_files import read_boxes
from evmill.inputs.boxes.class_tables import LIST_NAMES
from evmill.inputs.boxes.records import BoxFile, FileImage, ImageKey
from evmill.layout import is_junk

COLUMNS = ["frame", "track_id", "label", "x", "y", "w", "h", "confidence", "moving", "role", "area"]
_LABEL_FILES = ("gt/gt.txt", "truth/boxes.json", "boxes.json", "labels.json")


@dataclass(frozen=True)
class ScoredSequence:
    """One sequence. In `boxes`, `frame` is a key of `images`."""

    boxes: pd.DataFrame
    images: dict[ImageKey, FileImage]
    labelled: set[ImageKey] | None
    """None where the format cannot list an empty image."""
    file: BoxFile | None = None
    tags: dict[str, str] = field(default_factory=dict)
    chosen: set[ImageKey] | None = None
    """A project's samples, which bound the comparison."""

    @property
    def format(self) -> str:
        return self.file.format if self.file else "project"


def dataset_sides(dataset: Dataset, split: str | None, names: Collection[str] = ()) -> dict[str, ScoredSequence]:
    """Gives each sequence that has samples in the split, and the right-hand views among `names`."""
    sides = {}
    for view in (view for view in dataset.views() if "@" not in view.name or view.name in names):
        frames = view.frames
        chosen = frames["frame"][view.splits == split] if split else frames["frame"]
        instants = zip(frames["frame"].tolist(), frames["t_us"].tolist(), strict=True)
        images: dict[ImageKey, FileImage] = {f: FileImage(view.name, number=f, t_us=t_us) for f, t_us in instants}
        labelled = set(frames["frame"][frames["labelled"]])
        if len(chosen):
            sides[view.name] = ScoredSequence(_project_boxes(view), images, labelled, None, view.tags, set(chosen))
    return sides


def _project_boxes(sequence: Sequence) -> pd.DataFrame:
    boxes = sequence.boxes.assign(role="object")
    if len(sequence.ignored):
        boxes = pd.concat(
            [boxes, sequence.ignored.assign(role="crowd", track_id=-1)],
            ignore_index=True,
        )
    return boxes.assign(label=boxes["label"].astype(object).map(str.lower)).reindex(columns=COLUMNS)


def sequence_files(path: Path, size: Size | None) -> dict[str, Path]:
    """A folder of text files is one MOT file a sequence, unless --size says that it is YOLO's one file an image."""
    is_one_sequence = any((path / name).exists() for name in ("gt", "labels", "obj_train_data"))
    if not path.is_dir() or is_one_sequence or path.with_name(f"{path.name or '_'}.evmill.json").exists():
        return {path.stem: path}
    folders = sorted(path.iterdir())
    inner = {
        folder.name: folder / name for folder in folders for name in _LABEL_FILES[::-1] if (folder / name).is_file()
    }
    if inner or size:
        return inner or {path.stem: path}
    texts = sorted(path.glob("*.txt")) or sorted(path.glob("data/*.txt"))  # TrackEval keeps results in data/
    texts = [file for file in texts if file.name not in LIST_NAMES and not is_junk(file.name)]
    return {file.stem: file for file in texts} or {path.stem: path}


def is_mot(path: Path) -> bool:
    if path.is_dir():
        return (path / "gt" / "gt.txt").is_file() or (path / "gt.txt").is_file()
    return path.suffix.lower() not in (".json", ".xml", ".npy")


def read_files(files: dict[str, Path], size: Size | None, as_written: bool, notes: Notes) -> dict[str, BoxFile]:
    """Two MOT files are compared as they are written: by class numbers, and from one origin."""
    found = {}
    for name, path in files.items():
        found[name] = read_boxes(
            path, None, [] if as_written else None, size, origin=1 if as_written else None, keep_empty=True
        )
        notes.merge(found[name].notes)
    return found


def file_sides(files: dict[str, BoxFile]) -> dict[str, ScoredSequence]:
    """Each video of a file is a sequence."""
    sides = {}
    for name, found in files.items():
        for part in found.parts or [""]:
            sides[part or name] = _side(found.only(part))
    return sides


def _side(found: BoxFile) -> ScoredSequence:
    rows = [
        (box.image, box.track_id, box.label.lower(), *box.box, box.confidence, box.moving, box.role, box.area)
        for box in found.boxes
    ]
    labelled = set(found.images) if found.lists_empty_images else None
    return ScoredSequence(pd.DataFrame(rows, columns=COLUMNS), found.images, labelled, found)


def in_truths_ids(result: BoxFile, truth: BoxFile) -> BoxFile:
    """A list of COCO results speaks in the truth's image and category ids. A file with other images stays as it is."""
    keys = {str(image.id): key for key, image in truth.images.items()}
    if not result.lists_empty_images:
        if unknown := [image for image in result.images.values() if str(image.id) not in keys]:
            raise EvmillError(f"{unknown[0].place} has the image id {unknown[0].id}, which {truth.path} lacks.")
    elif not all(_is_same(image, truth.images.get(keys.get(str(image.id), ""))) for image in result.images.values()):
        return result
    names = {} if result.categories else truth.categories
    boxes = [
        box._replace(image=keys[str(result.images[box.image].id)], label=names.get(box.label, box.label))
        for box in result.boxes
    ]
    return replace(result, boxes=boxes, images=truth.images, first_number=truth.first_number)


def _is_same(image: FileImage, other: FileImage | None) -> bool:
    if other is None:
        return False
    return image.name == other.name if image.name else image.number == other.number
