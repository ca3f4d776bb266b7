"""Reads one side of a comparison, the truth or the result, from a project, a label file or a folder of them."""

from collections.abc import Collection, Iterable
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
from evmill.outputs.view_names import is_right

COLUMNS = ["frame", "track_id", "label", "x", "y", "w", "h", "confidence", "moving", "role", "area"]
_LABEL_FILES = ("gt/gt.txt", "truth/boxes.json", "boxes.json", "labels.json")
"""Where a sequence's folder may keep its labels. The first that exists is taken."""
_FOLDERS_OF_ONE_SEQUENCE = ("gt", "labels", "obj_train_data")


@dataclass(frozen=True)
class ScoredSequence:
    """Holds the true or the result boxes of one sequence."""

    boxes: pd.DataFrame
    """The table has `COLUMNS`, and its `frame` is a key of `images`."""
    images: dict[ImageKey, FileImage]
    labelled: set[ImageKey] | None
    """The images that were looked at, or None where the format cannot list an empty image."""
    file: BoxFile | None = None
    """The file that the boxes come from, or None for a project."""
    tags: dict[str, str] = field(default_factory=dict)
    chosen: set[ImageKey] | None = None
    """A project's samples in the scored split. No other frame is compared."""
    is_mot_submission: bool = False
    """True for MOT tracks that were submitted against a project, and have taken its frames."""

    @property
    def format(self) -> str:
        return self.file.format if self.file else "project"


def labels_in(tables: Iterable[pd.DataFrame]) -> set[str]:
    """Gives the classes that occur in these tables of boxes."""
    labels: set[str] = set()
    for table in tables:
        labels.update(table["label"])
    return labels


def with_lower_case_labels(boxes: pd.DataFrame) -> pd.DataFrame:
    """Puts the classes in lower case, in which the two sides are compared."""
    return boxes.assign(label=boxes["label"].astype(object).map(str.lower))


def dataset_sides(dataset: Dataset, split: str | None, right_views: Collection[str] = ()) -> dict[str, ScoredSequence]:
    """Gives each view that has samples in the split, by name. A right view must be among `right_views`."""
    sides = {}
    for view in dataset.views():
        if is_right(view.name) and view.name not in right_views:
            continue
        frames = view.frames["frame"]
        chosen = frames[view.splits == split] if split else frames
        if len(chosen):
            sides[view.name] = ScoredSequence(
                boxes=_project_boxes(view),
                images=_project_images(view),
                labelled=set(frames[view.frames["labelled"]]),
                tags=view.tags,
                chosen=set(chosen),
            )
    return sides


def sequence_files(path: Path, size: Size | None) -> dict[str, Path]:
    """Finds the label file or folder of each sequence at a path, by the sequence's name.

    A folder of text files has one MOT file a sequence, unless `size` says that it has YOLO's one file an image.
    """
    as_one_sequence = {path.stem: path}
    if _is_one_sequence(path):
        return as_one_sequence
    if in_subfolders := _files_in_subfolders(path):
        return in_subfolders
    if size:
        return as_one_sequence

    texts = sorted(path.glob("*.txt")) or sorted(path.glob("data/*.txt"))  # TrackEval keeps results in data/
    mot_files = {file.stem: file for file in texts if file.name not in LIST_NAMES and not is_junk(file.name)}
    return mot_files or as_one_sequence


def is_mot(path: Path) -> bool:
    """Tells by its name or layout whether a sequence's file or folder is in MOTChallenge's format."""
    if path.is_dir():
        return (path / "gt" / "gt.txt").is_file() or (path / "gt.txt").is_file()
    return path.suffix.lower() not in (".json", ".xml", ".npy")


def read_files(files: dict[str, Path], size: Size | None, as_written: bool, notes: Notes) -> dict[str, BoxFile]:
    """Reads each sequence's labels.

    Two MOT files are compared `as_written`: by their class numbers, and with their coordinates from one origin.
    """
    box_files = {}
    for name, path in files.items():
        if as_written:
            box_file = read_boxes(path, None, [], size, origin=1, keep_empty=True)
        else:
            box_file = read_boxes(path, None, None, size, origin=None, keep_empty=True)
        notes.merge(box_file.notes)
        box_files[name] = box_file
    return box_files


def file_sides(files: dict[str, BoxFile]) -> dict[str, ScoredSequence]:
    """Gives the sequences of label files, by name. Each video of a file is a sequence."""
    sides = {}
    for name, box_file in files.items():
        for video in box_file.parts or [""]:
            sides[video or name] = _file_side(box_file.only(video))
    return sides


def in_truths_ids(result: BoxFile, truth: BoxFile) -> BoxFile:
    """Gives COCO results with the images and classes of the COCO truth whose ids they use.

    A file that lists other images than the truth stays as it is.
    """
    true_keys = {str(image.id): key for key, image in truth.images.items()}
    is_bare_list = not result.lists_empty_images
    for image in result.images.values():
        key = true_keys.get(str(image.id))
        if is_bare_list:
            if key is None:
                raise EvmillError(f"{image.place} has the image id {image.id}, which {truth.path} lacks.")
        elif key is None or not _is_same(image, truth.images[key]):
            return result

    class_names = {} if result.categories else truth.categories
    boxes = []
    for box in result.boxes:
        key = true_keys[str(result.images[box.image].id)]
        boxes.append(box._replace(image=key, label=class_names.get(box.label, box.label)))
    return replace(result, boxes=boxes, images=truth.images, first_number=truth.first_number)


def _project_boxes(view: Sequence) -> pd.DataFrame:
    """Gives a view's boxes, followed by its regions to ignore as crowds."""
    boxes = view.boxes.assign(role="object")
    if len(view.ignored):
        crowds = view.ignored.assign(role="crowd", track_id=-1)
        boxes = pd.concat([boxes, crowds], ignore_index=True)
    return with_lower_case_labels(boxes).reindex(columns=COLUMNS)


def _project_images(view: Sequence) -> dict[ImageKey, FileImage]:
    """Describes a view's samples as a label file describes its images."""
    instants = zip(view.frames["frame"].tolist(), view.frames["t_us"].tolist(), strict=True)
    return {frame: FileImage(view.name, number=frame, t_us=t_us) for frame, t_us in instants}


def _is_one_sequence(path: Path) -> bool:
    """Tells whether a path is a file, a folder in a layout for one sequence, or a folder that evmill exported."""
    if not path.is_dir():
        return True
    if any((path / name).exists() for name in _FOLDERS_OF_ONE_SEQUENCE):
        return True
    return path.with_name(f"{path.name or '_'}.evmill.json").exists()


def _files_in_subfolders(path: Path) -> dict[str, Path]:
    """Finds the label file of each subfolder that has one, by the subfolder's name."""
    files = {}
    for folder in sorted(path.iterdir()):
        for name in _LABEL_FILES:
            if (folder / name).is_file():
                files[folder.name] = folder / name
                break
    return files


def _file_side(box_file: BoxFile) -> ScoredSequence:
    """Puts the boxes of a file of one sequence into a table."""
    rows = [
        (box.image, box.track_id, box.label.lower(), *box.box, box.confidence, box.moving, box.role, box.area)
        for box in box_file.boxes
    ]
    labelled = set(box_file.images) if box_file.lists_empty_images else None
    return ScoredSequence(pd.DataFrame(rows, columns=COLUMNS), box_file.images, labelled, box_file)


def _is_same(image: FileImage, other: FileImage) -> bool:
    """Tells whether two images have the same name, or the same number if the first has no name."""
    return image.name == other.name if image.name else image.number == other.number
